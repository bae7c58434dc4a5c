//! sketchd's own query language.
//!
//! Text (`syntax`) or a form (`form`) becomes a tree of calls, which `language` checks into a `tree`.
//! The planner finds its series and tells each how coarse its windows may be (`plan`). Windows then
//! flow through the merging operators (`operator`, `rolling`) into a statistic (`statistic`, `measure`).
//! `evaluate` passes the `results` on through `pairing`, `across`, `select` and `alias`.

mod across;
mod alias;
mod arguments;
mod arithmetic;
mod coverage;
mod evaluate;
mod form;
mod grid;
mod grouping;
mod heatmap;
mod language;
mod measure;
mod operator;
mod options;
mod pairing;
mod plan;
mod results;
mod rolling;
mod select;
mod statistic;
mod syntax;
#[cfg(test)]
mod tests;
mod tree;
mod unit;
mod usage;
mod wide;
mod zone;

pub use evaluate::{evaluate, percentiles};
pub use form::{Form, is_pipeline};
pub use options::Options;
pub use usage::operators;
pub use zone::depends_on_zone;
