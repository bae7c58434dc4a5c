//! Series identity, windows, and the mergeable summary of each metric type.

pub mod archive;
mod batch;
pub mod delivery;
mod event;
mod huge_pages;
mod pattern;
mod prefetch;
mod priority;
mod random;
mod selector;
mod series;
mod series_table;
mod set;
mod summary;
mod time;
mod timer;
mod totals;
mod window;

pub use batch::{Batch, BatchWindow};
pub use delivery::{BatchId, NodeName};
pub use event::Event;
pub use huge_pages::{allow_huge_pages, defer_huge_pages};
pub use pattern::{Pattern, PatternError};
pub use prefetch::prefetch;
pub use priority::{Priority, lower_thread_priority};
pub use random::random;
pub use selector::{Selector, TagFilter, TagTest};
pub use series::{MetricType, SeriesBuilder, SeriesKey, SeriesRef, TAG_MARK};
pub use series_table::SeriesTable;
pub use set::Set;
pub use summary::{Counter, Gauge, Summary};
pub use time::{Clock, MICROS_PER_SECOND, TimeRange, align_down, align_up};
pub use timer::Timer;
pub use totals::Totals;
pub use window::{Window, merge_overlapping};
