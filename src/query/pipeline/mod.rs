//! sketchd's own query language.

mod coverage;
mod evaluate;
mod grid;
pub mod language;
mod operator;
mod plan;
mod statistic;
mod syntax;
#[cfg(test)]
mod tests;

pub use evaluate::Options;
pub use language::{GroupingKey, Moment, Query, Source};
pub use plan::Labelled;
