//! Graphite's query language, over the names that statsd would have generated.
//!
//! A target is parsed (`target`) and evaluated from the outside in (`evaluate`, `call`, `functions`).
//! Its paths are matched against stored series (`pattern`, `tree`, `tags`), whose windows become the
//! points that statsd and Carbon would have kept (`fetch`, `figure`).

mod aggregation;
mod call;
mod evaluate;
mod fetch;
mod figure;
mod functions;
mod pattern;
mod series;
mod tags;
mod target;
#[cfg(test)]
mod tests;
mod time;
mod tree;
mod view;
mod warnings;

use std::collections::BTreeSet;
use std::time::Duration;

use parking_lot::Mutex;
use regex::Regex;

use super::steps::gcd;
use super::{QueryContext, QueryError as Error, Result};
use crate::base::{Seconds, TimeRange};
use crate::db::Db;
use crate::format::graphite::Reporting;
use crate::model;
pub use evaluate::Render;
pub use functions::describe_functions;
pub use series::Series;
pub use tags::Completion;
pub use time::Calendar;
pub use tree::Node;

/// The limit before thinning, so that a year of one-second points is refused at once.
const MAX_POINTS_IN_SERIES: usize = 4_000_000;

/// Answers one request as graphite-web would.
pub struct Graphite<'a> {
    pub context: &'a QueryContext<'a>,
    settings: Reporting,
    unmatched: Mutex<BTreeSet<String>>,
    flush_interval: Duration,
    /// The present, rounded down so that a window that ends now has closed.
    now: Seconds,
}

impl<'a> Graphite<'a> {
    /// Reads the data in `context`, named as `settings` would have it sent to Carbon.
    pub fn new(context: &'a QueryContext<'a>, db: &Db, settings: Reporting) -> Self {
        Self {
            context,
            settings,
            unmatched: Mutex::default(),
            flush_interval: db.flush_interval(),
            now: db.clock().seconds(),
        }
    }

    /// Accounts for `series` series of `points` points, before they are made.
    fn spend_on_points(&self, series: usize, points: usize) -> Result<()> {
        if points > MAX_POINTS_IN_SERIES {
            return Err(Error::too_large(format!(
                "a series would have more than {MAX_POINTS_IN_SERIES} points: \
                 ask for a longer interval or a shorter range"
            )));
        }
        self.spend((points * size_of::<f64>() + size_of::<Series>()).saturating_mul(series))
    }

    fn spend_on_names(&self, series: &Series) -> Result<()> {
        let tags: usize = series.tags.iter().map(|(key, value)| key.len() + value.len()).sum();
        self.spend(2 * series.name.len() + tags)
    }

    fn spend(&self, bytes: usize) -> Result<()> {
        self.context.budget.check()?;
        self.context.budget.hold(bytes)
    }
}

fn invalid(cause: impl Into<String>) -> Error {
    Error::invalid(cause)
}

fn compile_regex(source: &str) -> Result<Regex> {
    model::compile_regex(source)
        .map_err(|cause| invalid(format!("invalid regular expression: {cause}")))
}

/// The shortest step that both steps divide. `None` if it is longer than all time.
fn least_common_multiple(a: Seconds, b: Seconds) -> Option<Seconds> {
    (a / gcd(a, b)).checked_mul(b).filter(|&multiple| multiple <= TimeRange::ALL.to)
}
