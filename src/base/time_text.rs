//! Epoch times, time zones and durations as people write them. Every interface reads them here.

use std::time::Duration;

use jiff::fmt::temporal::DateTimeParser;
use jiff::tz::TimeZone;

use super::{Seconds, TimeRange};

pub const MINUTE: Seconds = 60;
pub const HOUR: Seconds = 60 * MINUTE;
/// The seconds in a day whose clocks do not change.
pub const DAY: Seconds = 24 * HOUR;
pub const WEEK: Seconds = 7 * DAY;

/// What an epoch time is for, which decides how large a number is still read as seconds.
#[derive(Clone, Copy)]
pub enum Epoch {
    /// When something happened: before the year 5138, so that milliseconds work from 1973.
    OfData,
    /// An end of a range, which may be the year 9999. Milliseconds work from 1978.
    OfRange,
}

impl Epoch {
    /// How many of the units of `time` make a second. Its size tells whether they are seconds,
    /// milliseconds, microseconds or nanoseconds.
    pub fn units_per_second(self, time: f64) -> i64 {
        let limit = match self {
            Self::OfData => 1e11,
            Self::OfRange => (TimeRange::ALL.to + 2 * DAY + 1) as f64,
        };
        let fits = |&units: &i64| time < limit * units as f64;
        [1, 1000, 1_000_000].into_iter().find(fits).unwrap_or(1_000_000_000)
    }
}

/// A zone from its IANA name, or from an offset such as `+05:30`. The error says what to write.
pub fn parse_zone(text: &str) -> Result<TimeZone, &'static str> {
    let parse = |text: &str| DateTimeParser::new().parse_time_zone(text);
    TimeZone::get(text)
        .or_else(|_| parse(text))
        // An unescaped `+` in a URL arrives as a space.
        .or_else(|_| parse(&text.replace(' ', "+")))
        .map_err(|_| r#"use a name such as "Europe/Paris" or an offset such as "+05:30""#)
}

/// A length with units, such as `500ms` or `1h30m`. A year is 365.25 days.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text.trim()).map_err(|error| format!("{text:?}: {error}"))
}

/// Writes `seconds` in the largest of `d`, `h`, `m` and `s` that divides them.
pub fn short_duration(seconds: Seconds) -> String {
    let units = [(DAY, 'd'), (HOUR, 'h'), (MINUTE, 'm')];
    let (size, unit) = units.into_iter().find(|(size, _)| seconds % size == 0).unwrap_or((1, 's'));
    format!("{}{unit}", seconds / size)
}
