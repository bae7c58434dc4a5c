//! What the backends are given at a flush.

use std::time::Duration;

use super::Settings;
use super::flush_state::{Entry, FlushState};
use crate::base::Seconds;
use crate::format::graphite::{TimerPlan, TimerValues};
use crate::model::{Aggregate, SeriesRef};

/// One flush, as the backends see it.
pub struct Report<'a> {
    pub state: &'a FlushState,
    pub settings: &'a Settings,
    plan: TimerPlan,
    /// The epoch second that its points carry.
    pub timestamp: Seconds,
    /// The configured length of the interval.
    pub seconds: f64,
    /// How long its batches took to merge.
    pub merging: Duration,
}

impl<'a> Report<'a> {
    /// The report of an interval of `seconds` that ends at `timestamp`.
    pub fn new(
        state: &'a FlushState,
        settings: &'a Settings,
        timestamp: Seconds,
        seconds: f64,
    ) -> Self {
        let (plan, merging) = (settings.timer_plan(), Duration::ZERO);
        Self { state, settings, plan, timestamp, seconds, merging }
    }

    /// Visits the name and value of each statistic that a timer is reported with.
    pub fn timer_statistics(
        &self,
        series: SeriesRef<'_>,
        entry: &Entry,
        mut visit: impl FnMut(&str, f64),
    ) {
        let aggregate = entry.aggregate();
        let values = match &aggregate {
            Some(Aggregate::Timer(timer)) => TimerValues::new(timer),
            _ => TimerValues::IDLE,
        };
        let key = if self.plan.has_bins() { series.to_string() } else { String::new() };
        for (name, statistic) in self.plan.sent(&key) {
            if let Some(value) = values.value(statistic, self.seconds) {
                visit(name, value);
            }
        }
    }

    pub fn set_size(entry: &Entry) -> f64 {
        match entry.aggregate() {
            Some(Aggregate::Set(set)) => set.unique(),
            _ => 0.0,
        }
    }
}
