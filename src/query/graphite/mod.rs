//! Graphite's query language, over the names that statsd would have generated.
//!
//! A target is parsed (`target`) and evaluated from the outside in (`evaluate`, `call`, `functions`).
//! Its paths are matched against stored series (`pattern`, `tree`, `tags`), whose windows become the
//! points that statsd and Carbon would have kept (`fetch`, `flush_field`). `format` writes the reply.

mod aggregation;
mod call;
mod evaluate;
mod fetch;
mod flush_field;
mod format;
mod functions;
mod numbers;
mod pattern;
mod python_regex;
mod series;
mod state;
mod tags;
mod target;
mod template;
#[cfg(test)]
mod tests;
mod time;
mod tree;
mod view;
mod warnings;

use std::time::Duration;

use parking_lot::Mutex;

use super::steps::gcd;
use super::{QueryContext, QueryError as Error, Result};
use crate::base::{Seconds, TimeRange};
use crate::db::Db;
use crate::format::graphite::Reporting;
pub use evaluate::Render;
pub use format::{Body, Encoding};
pub use functions::describe_functions;
use series::Series;
pub use tags::Completion;
pub use time::Calendar;
pub use tree::Node;
use warnings::Warnings;

/// The limit before thinning, so that a year of one-second points is refused at once.
const MAX_POINTS_IN_SERIES: usize = 4_000_000;

/// Answers one request as graphite-web would.
pub struct Graphite<'a> {
    pub context: &'a QueryContext<'a>,
    settings: Reporting,
    warnings: Mutex<Warnings>,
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
            warnings: Mutex::default(),
            flush_interval: db.flush_interval(),
            now: db.clock().seconds(),
        }
    }

    /// The calendar of a request that may name a zone, and a time to take as the present.
    pub fn calendar(&self, zone: Option<&str>, now: Option<&str>) -> Result<Calendar> {
        let calendar = Calendar::new(self.now, zone)?;
        Calendar::new(calendar.moment(now.unwrap_or("now"))?, zone)
    }

    /// The time for which points may be kept.
    pub fn kept_range(&self) -> TimeRange {
        TimeRange { from: self.context.snapshot.min_time(), to: self.now }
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

/// The shortest step that both steps divide. `None` if it is longer than all time.
fn least_common_multiple(a: Seconds, b: Seconds) -> Option<Seconds> {
    (a / gcd(a, b)).checked_mul(b).filter(|&multiple| multiple <= TimeRange::ALL.to)
}
