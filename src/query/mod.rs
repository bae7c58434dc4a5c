//! One engine, and the languages on it: `pipeline`, `graphite` and `promql`.
//!
//! The engine admits a query and gives it a `QueryContext`: a snapshot, a budget and spare cores.
//! Searching for series, names, tags and events is shared. A language parses, plans and names results.

mod answer;
mod budget;
pub mod diff;
mod engine;
mod error;
mod events;
mod first_texts;
mod format;
pub mod graphite;
mod inventory;
mod merged;
mod metadata;
mod panics;
mod parallel;
pub mod pipeline;
pub mod promql;
mod rendered;
mod search;
mod settings;
mod sliding;
mod spelling;
mod steps;
mod time;
mod warnings;

pub use answer::{Answer, Output, Point, Series, Unit};
pub use budget::{Budget, Reservation};
pub use engine::{Engine, QueryContext, QueryStatus};
pub use error::{QueryError, QueryFault, Result};
pub use events::EventQuery;
pub use format::{Format, JsonAnswer, JsonSeries, LazySeq, tags_of};
pub use inventory::Inventory;
pub use metadata::{Listing, SeriesFilter};
pub use panics::is_panic_caught;
pub use pipeline::{Options, depends_on_zone};
pub use rendered::Rendered;
pub use settings::Settings;
pub use steps::{Length, parse_length};
pub use time::{parse_duration, parse_range, parse_time, parse_zone, step_for};
pub use warnings::unknown_parameters;
