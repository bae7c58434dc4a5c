//! Times and durations as Prometheus's API writes them, and the steps of a query.

use std::time::Duration;

use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::{Result, invalid};
use crate::base::{Millis, Seconds, TimeRange};
use crate::query::error::quoted;

/// Prometheus's limit, which Grafana knows and keeps to.
const MAX_STEPS: i64 = 11_000;
/// No time is further from 1970, and no duration longer, so that sums of them cannot overflow.
const LONGEST: Millis = Millis(TimeRange::ALL.to * 1000);

/// The times at which a query is evaluated.
#[derive(Clone, Copy, Debug)]
pub struct Steps {
    pub(super) start: Millis,
    pub(super) end: Millis,
    /// `None` for an instant query.
    pub(super) step: Option<Millis>,
}

impl Steps {
    pub fn instant(time: Millis) -> Self {
        Self { start: time, end: time, step: None }
    }

    /// From `start` up to and including `end`.
    pub fn range(start: Millis, end: Millis, step: Millis) -> Result<Self> {
        if end < start {
            return Err(invalid("end is before start"));
        }
        if (end - start).0 / step.0.max(1) > MAX_STEPS {
            return Err(invalid(format!("the range has more than {MAX_STEPS} steps"))
                .advise("ask for a longer step"));
        }
        Ok(Self { start, end, step: Some(step) })
    }

    pub(super) fn times(self) -> Vec<Millis> {
        let step = self.step.map_or(1, |step| step.0.max(1));
        (self.start.0..=self.end.0).step_by(step as usize).map(Millis).collect()
    }
}

/// A time from epoch seconds, RFC 3339, or `now-1h` and its like. One beyond the year 9999 becomes that year.
pub fn parse_time(text: &str, now: Millis) -> Result<Millis> {
    if let Some(seconds) = text.trim().parse::<f64>().ok().filter(|seconds| seconds.is_finite()) {
        return Ok(from_seconds(seconds));
    }
    if let Ok(time) = text.parse::<Timestamp>() {
        return Ok(Millis(time.as_millisecond()));
    }
    let seconds = crate::query::parse_time(text, whole_seconds(now), &TimeZone::UTC)?;
    Ok(Millis(seconds * 1000))
}

/// A length of a millisecond or more, from seconds or from `1m30s` and its like.
pub fn parse_duration(text: &str) -> Result<Millis> {
    let with_units = || crate::base::parse_duration(text).ok().map(from_duration);
    let length = text.trim().parse().ok().map(from_seconds).or_else(with_units);
    length.filter(|length| length.0 > 0).ok_or_else(|| {
        invalid(format!("{} is not a duration", quoted(text)))
            .advise("use seconds above zero, or a length such as 30s or 5m")
    })
}

fn from_seconds(seconds: f64) -> Millis {
    Millis(((seconds * 1000.0).round() as i64).clamp(-LONGEST.0, LONGEST.0))
}

pub fn from_duration(duration: Duration) -> Millis {
    from_seconds(duration.as_secs_f64())
}

/// The second that `time` falls in.
pub fn whole_seconds(time: Millis) -> Seconds {
    time.0.div_euclid(1000)
}
