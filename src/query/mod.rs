//! The query language, its planner and its operators.
//!
//! Text becomes a tree of calls (`syntax`), then a checked pipeline (`language`). The planner finds
//! its series and tells each how coarse its windows may be (`plan`). Windows then flow through the
//! merging operators (`stream`) into a statistic (`statistic`, `evaluate`).

mod answer;
mod budget;
mod engine;
mod error;
mod format;
pub mod graphite;
mod metadata;
mod panics;
mod parallel;
mod pipeline;
mod search;
mod selection;
mod spelling;
mod steps;
mod time;
mod warnings;
mod zone;

pub use answer::{Answer, Output, Point, Series};
pub use budget::{Budget, Reservation};
pub use engine::{Engine, QueryContext, QueryStatus, Settings};
pub use error::{Fault, QueryError};
pub use format::{Format, LazySeq, Rendered, tags_of};
pub use metadata::Listing;
pub use panics::is_panic_caught;
pub use pipeline::Options;
pub use steps::{Length, parse_length};
pub use time::{parse_duration, parse_range, parse_time, parse_zone, step_for};
pub use warnings::unknown_parameters;
pub use zone::depends_on_zone;
