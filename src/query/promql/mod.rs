//! PromQL, over the names and labels that statsd_exporter would have given.
//!
//! A query is parsed (`parse`) and evaluated for all its steps at once (`evaluate`, `binary`, `aggregate`,
//! `functions`, `over_time`, `histogram_functions`). A selector finds stored series through the mapping
//! (`matching`, `select`), whose windows are gathered between the steps' edges (`spans`, `scan`) and
//! become points (`read`). A timer's points stay sketches (`histogram`) until the reply is written (`reply`).

mod aggregate;
mod binary;
mod evaluate;
mod functions;
#[cfg(any(test, fuzzing))]
mod fuzz;
mod histogram;
mod histogram_functions;
mod labels;
mod listing;
mod matching;
mod over_time;
mod parse;
mod read;
mod reply;
mod samples;
mod scan;
mod select;
mod series;
mod spans;
mod statistic;
#[cfg(test)]
mod tests;
mod time;

mod warnings;

use std::collections::BTreeSet;

use parking_lot::Mutex;

use super::{Budget, QueryContext, QueryError, Reservation, Result};
use crate::base::Millis;
use crate::format::prometheus::Mapping;
#[cfg(any(test, fuzzing))]
pub use fuzz::fuzz;
pub use listing::Listing;
pub use time::{Steps, parse_duration, parse_time};

/// Answers one request as Prometheus would.
pub struct Promql<'a> {
    pub context: &'a QueryContext<'a>,
    /// The present, not rounded to a second.
    pub now: Millis,
    mapping: &'a Mapping,
    /// How many regular expressions have been parsed, and their memory.
    regexes: Mutex<(usize, Option<Reservation>)>,
    warnings: Mutex<BTreeSet<String>>,
    infos: Mutex<BTreeSet<String>>,
    /// The selectors that match no series at any time, each with the name that it asks for, if it has one.
    unmatched: Mutex<BTreeSet<(String, Option<String>)>>,
}

impl<'a> Promql<'a> {
    /// Reads the data in `context`, named as `mapping` says.
    pub fn new(context: &'a QueryContext<'a>, mapping: &'a Mapping) -> Self {
        let now = Millis((context.exact_now * 1000.0) as i64);
        let (regexes, warnings, infos, unmatched) = Default::default();
        Self { context, now, mapping, regexes, warnings, infos, unmatched }
    }

    fn budget(&self) -> &'a Budget {
        &self.context.budget
    }
}

fn invalid(cause: impl Into<String>) -> QueryError {
    QueryError::invalid(cause)
}
