//! The range, step, zone and filters that a request adds to its pipeline.

use jiff::tz::TimeZone;

use super::tree::Fetch;
use crate::base::{Seconds, TimeRange};
use crate::model::TagFilter;
use crate::query::Length;

/// What a request says besides its query.
#[derive(Clone, Debug)]
pub struct Options {
    /// The range of each `fetch` that has no times of its own.
    pub range: TimeRange,
    /// Steps of this length, unless the pipeline has its own `group` or `coalesce`.
    pub step: Option<Length>,
    /// The zone of the step, of times without an offset, and of each `group` without `tz`.
    pub zone: TimeZone,
    /// Tag filters that are added to every `fetch`.
    pub filters: Vec<TagFilter>,
}

impl Default for Options {
    fn default() -> Self {
        Self { range: TimeRange::ALL, step: None, zone: TimeZone::UTC, filters: Vec::new() }
    }
}

impl Options {
    /// The range that `fetch` reads under shifts of `shifted` in all. Its own times beat the request's.
    pub(super) fn range_of(&self, fetch: &Fetch<'_>, shifted: Seconds, now: Seconds) -> TimeRange {
        let from = fetch.from.unwrap_or(self.range.from);
        let mut to = fetch.to.unwrap_or(self.range.to);
        // A range with only a start ends now, or its shifted copy would run on to the present.
        if shifted > 0 && from > TimeRange::ALL.from && to == TimeRange::ALL.to {
            to = now;
        }
        TimeRange { from: from.saturating_sub(shifted), to: to.saturating_sub(shifted) }
            .intersect(TimeRange::ALL)
    }
}
