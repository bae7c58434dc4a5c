//! Series identity, windows, and the mergeable aggregate of each metric type.

mod aggregate;
mod batch;
mod dialect;
mod event;
mod node;
mod pattern;
pub mod retention;
mod sample;
mod sanitize;
mod sanitizer;
mod selector;
mod series;
mod series_table;
mod set;
mod timer;
mod timer_merge;
mod totals;
mod unit;
mod window;

pub use retention::{Retention, TierPolicy};
pub use sample::{Fingerprint, Sample, Spelling, Value};

pub use aggregate::{Aggregate, Counter, Gauge};
pub use batch::{Batch, BatchWindow};
pub use dialect::Dialect;
pub use event::Event;
pub use node::{BatchId, NodeName};
pub use pattern::{Glob, Pattern, PatternError, compile_regex};
pub use sanitize::{is_javascript_space, is_sanitized_tag, sanitize_name, sanitize_tag};
pub use sanitizer::Sanitizer;
pub use selector::{Selector, TagFilter, TagTest, unescaped_mark};
pub use series::{MetricType, SeriesBuilder, SeriesKey, SeriesRef, TAG_MARK, decode_name};
pub use series_table::SeriesTable;
pub use set::Set;
pub use timer::Timer;
pub use timer_merge::TimerMerge;
pub use totals::{LARGEST_TOTAL, Totals};
pub use unit::Unit;
pub use window::{Window, merge_overlapping};
