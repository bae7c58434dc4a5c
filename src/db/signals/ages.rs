//! Reports how many sessions are open, and how old they are.
//!
//! A client sends a session's start time to the timer `NAME.start`, and the same number to `NAME.end`.

use std::time::Duration;

use super::output::Output;
use super::rule::SignalRule;
use crate::base::{Epoch, Micros, Millis};
use crate::estimator::{OpenSessions, RssShape, SessionLimits};
use crate::model::{SeriesKey, SeriesRef};

const TICK_MILLIS: i64 = 10;
/// Intervals of 22 minutes, in exact cells of 2.56 seconds, in 16 kB each.
const SHAPE: RssShape = RssShape { bits: 17, exact_bits: 9, subsets: 64 };
const MOST_DETAILED: usize = 8;
/// How far a client's clock may run ahead, and how late a start is still expected.
const LEEWAY_MILLIS: i64 = 600_000;

/// The series that `series` starts or ends sessions of, and whether it ends them.
pub fn subject_of(series: SeriesRef<'_>) -> Option<(SeriesKey, bool)> {
    let (name, last) = series.name().rsplit_once('.')?;
    matches!(last, "start" | "end")
        .then(|| (SeriesKey::new(series.kind, name, series.tags()), last == "end"))
}

/// Reads an epoch time in any unit. `None` for a number before 2001, which is a mere duration.
pub fn start_millis(value: f64) -> Option<i64> {
    (value >= 1e9).then(|| (value * (1e3 / Epoch::OfData.units_per_second(value) as f64)) as i64)
}

fn tick(millis: i64) -> u64 {
    (millis.max(0) / TICK_MILLIS) as u64
}

pub struct Ages {
    sessions: OpenSessions,
    max_age_millis: i64,
    /// Lines of this window that opened or closed nothing.
    ignored: u64,
}

impl Ages {
    pub fn new(max_age: Duration, min_open: u32) -> Self {
        let limits = SessionLimits {
            shape: SHAPE,
            sparse: i64::from(min_open / 100),
            most_detailed: MOST_DETAILED,
        };
        Self {
            sessions: OpenSessions::new(limits, 0),
            max_age_millis: max_age.as_millis() as i64,
            ignored: 0,
        }
    }

    pub fn has_open(&self) -> bool {
        self.sessions.count() > 0
    }

    pub fn observe(&mut self, value: f64, weight: f64, is_end: bool, now: Micros) {
        let Millis(now) = now.millis();
        let is_credible =
            |start: &i64| (now - self.max_age_millis..=now + LEEWAY_MILLIS).contains(start);
        // Starts and ends that are sampled at random would not pair up.
        let is_used = match start_millis(value).filter(|_| weight == 1.0) {
            Some(start) if is_end => self.sessions.end(tick(start)),
            Some(start) if is_credible(&start) => {
                self.sessions.start(tick(start));
                true
            }
            _ => false,
        };
        self.ignored += u64::from(!is_used);
    }

    pub fn report(&mut self, series: SeriesRef<'_>, rule: &SignalRule, output: &mut Output<'_>) {
        let now = output.window.to * 1_000;
        self.sessions.tidy(tick(now - self.max_age_millis), tick(now - LEEWAY_MILLIS));
        output.gauge(series, "open", self.sessions.count() as f64);
        let starts = rule.quantiles.iter().filter_map(|&q| self.sessions.start_at_age_quantile(q));
        output.percentiles(
            series,
            "age",
            &rule.labels,
            starts.map(|start| (now - start as i64 * TICK_MILLIS).max(0) as f64),
        );
        if self.ignored > 0 {
            output.counter(series, "ignored", std::mem::take(&mut self.ignored) as f64);
        }
    }
}
