//! sketchd's own query language.
//!
//! Text (`syntax`) or a form (`form`) becomes a tree of calls, then a checked pipeline (`language`).
//! The planner finds its series and tells each how coarse its windows may be (`plan`). Windows then
//! flow through the merging operators (`operator`) into a statistic (`statistic`, `evaluate`).

mod coverage;
mod evaluate;
mod form;
mod grid;
pub(super) mod language;
mod operator;
mod options;
mod plan;
mod statistic;
mod syntax;
#[cfg(test)]
mod tests;
mod wide;

pub use evaluate::{evaluate, percentiles};
pub use form::{Form, is_pipeline};
pub use options::Options;
