//! The query language, its planner and its operators.
//!
//! Text becomes a tree of calls (`syntax`), then a checked pipeline (`language`). The planner finds
//! its series and tells each how coarse its windows may be (`plan`). Windows then flow through the
//! merging operators (`stream`) into a statistic (`statistic`, `evaluate`).

mod answer;
mod buckets;
mod budget;
mod engine;
mod error;
mod evaluate;
mod format;
pub mod graphite;
mod language;
mod listing;
mod parallel;
mod plan;
mod selection;
mod statistic;
mod stream;
mod syntax;
#[cfg(test)]
mod tests;
mod time;

pub use answer::{Answer, Output, Point, Series};
pub use budget::{Budget, Reservation};
pub use engine::{Engine, Scope, Settings};
pub use error::{Fault, QueryError};
pub use evaluate::Options;
pub use format::{Each, Format, Rendered, tags_of};
pub use listing::Listing;

pub use time::{parse_duration, parse_range, parse_time, step_for};
