//! Graphite's spellings of moments and intervals.

use jiff::Timestamp;
use jiff::civil::{DateTime, Time};
use jiff::tz::TimeZone;

use super::{Result, invalid};
use crate::base::{DAY, Epoch, HOUR, MINUTE, Seconds, TimeRange, WEEK};
use crate::query::parse_zone;

const MONTH: Seconds = 30 * DAY;
const YEAR: Seconds = 365 * DAY;

/// The seconds in the unit that `name` starts with.
pub fn unit(name: &str) -> Result<Seconds> {
    let units = [
        ("s", 1),
        ("min", MINUTE),
        ("h", HOUR),
        ("d", DAY),
        ("w", WEEK),
        ("mon", MONTH),
        ("y", YEAR),
    ];
    let found = units.into_iter().find(|(prefix, _)| name.starts_with(prefix));
    found.map(|(_, seconds)| seconds).ok_or_else(|| {
        invalid(format!("unknown unit of time {name:?}: use s, min, h, d, w, mon or y"))
    })
}

/// The seconds in text such as `5min`, `-1d` or `+1h30min`.
pub fn offset(text: &str) -> Result<Seconds> {
    let malformed = || invalid(format!("{text:?} is not an interval such as 5min or 1d"));
    let mut rest = text.strip_prefix(['+', '-']).unwrap_or(text).trim();
    let mut seconds = 0_i64;
    loop {
        let (count, tail) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit()).unwrap_or(0));
        let name;
        (name, rest) = tail.split_at(tail.find(|c: char| c.is_ascii_digit()).unwrap_or(tail.len()));
        let count: i64 = count.parse().map_err(|_| malformed())?;
        seconds = seconds.saturating_add(count.saturating_mul(unit(name.trim())?));
        if seconds > TimeRange::ALL.to {
            return Err(invalid(format!("the interval {text:?} is too long")));
        }
        if rest.is_empty() {
            return Ok(if text.starts_with('-') { -seconds } else { seconds });
        }
    }
}

/// The time of a request, and the zone in which its dates are meant.
#[derive(Clone, Debug)]
pub struct Calendar {
    now: Seconds,
    zone: TimeZone,
}

impl Calendar {
    /// In the named zone, or else in UTC.
    pub fn new(now: Seconds, zone: Option<&str>) -> Result<Self> {
        Ok(Self { now, zone: zone.map_or(Ok(TimeZone::UTC), parse_zone)? })
    }

    /// From a day ago until now, unless given. Graphite takes the ends in either order.
    pub fn range(&self, from: Option<&str>, until: Option<&str>) -> Result<TimeRange> {
        let (from, until) =
            (self.moment(from.unwrap_or("-1d"))?, self.moment(until.unwrap_or("now"))?);
        Ok(TimeRange { from: from.min(until), to: from.max(until) })
    }

    /// Reads epoch seconds, or a reference such as `now`, `20260105` or `10:00_20260105` and an offset.
    fn moment(&self, text: &str) -> Result<Seconds> {
        let plain = text.trim().to_ascii_lowercase().replace(['_', ' '], "");
        let (reference, shift) = plain.split_at(plain.find(['+', '-']).unwrap_or(plain.len()));
        let base = self.reference(reference).ok_or_else(|| {
            invalid(format!(
                "{text:?} is not a time: use epoch seconds, now, -1h or HH:MM_YYYYMMDD"
            ))
        })?;
        let shift = if shift.is_empty() { 0 } else { offset(shift)? };
        Ok(base.saturating_add(shift).clamp(TimeRange::ALL.from, TimeRange::ALL.to))
    }

    fn reference(&self, text: &str) -> Option<Seconds> {
        let today = self.civil(self.now)?.date();
        let civil = match text {
            "" | "now" => return Some(self.now),
            "today" | "midnight" => today.into(),
            "noon" => today.at(12, 0, 0, 0),
            "yesterday" => today.yesterday().ok()?.into(),
            "tomorrow" => today.tomorrow().ok()?.into(),
            _ if text.contains(':') => DateTime::strptime("%H:%M%Y%m%d", text).ok()?,
            _ => match DateTime::strptime("%Y%m%d%H", format!("{text}00")) {
                Ok(date) if text.len() == 8 && date.year() > 1900 => date,
                _ => {
                    let time: Seconds = text.parse().ok()?;
                    return Some(time / Epoch::OfRange.units_per_second(time as f64));
                }
            },
        };
        self.epoch(civil)
    }

    /// The start of the minute, hour, day, week, month or year that `time` is in.
    pub fn start_of(&self, unit: Seconds, time: Seconds) -> Seconds {
        let start = |civil: DateTime| {
            let date = civil.date();
            self.epoch(match unit {
                YEAR => date.first_of_year().into(),
                MONTH => date.first_of_month().into(),
                WEEK => {
                    date.tomorrow().ok()?.nth_weekday(-1, jiff::civil::Weekday::Monday).ok()?.into()
                }
                DAY => date.to_datetime(Time::midnight()),
                HOUR => date.at(civil.hour(), 0, 0, 0),
                MINUTE => date.at(civil.hour(), civil.minute(), 0, 0),
                _ => civil,
            })
        };
        self.civil(time).and_then(start).unwrap_or(time)
    }

    fn civil(&self, time: Seconds) -> Option<DateTime> {
        Some(self.zone.to_datetime(Timestamp::from_second(time).ok()?))
    }

    fn epoch(&self, civil: DateTime) -> Option<Seconds> {
        Some(self.zone.to_timestamp(civil).ok()?.as_second())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::START;

    #[test]
    fn reads_each_spelling_of_a_moment() {
        let now = START + 5000;
        let calendar = Calendar::new(now, None).unwrap();
        for (text, time) in [
            ("now", now),
            ("-15min", now - 900),
            ("now-1h30minutes", now - 5400),
            ("-1mon", now - 30 * DAY),
            ("-100y", 0),
            ("1767607199", 1_767_607_199),
            ("1767607199000", 1_767_607_199),
            ("20260105", START),
            ("10:30_20260106", START + DAY + 37_800),
            ("yesterday+2h", START - 22 * HOUR),
        ] {
            assert_eq!(calendar.moment(text).unwrap(), time, "{text}");
        }
        for text in ["-5m", "-h", "-5", "soon", "25:00_20260105", "-99999999999999999y"] {
            assert!(calendar.moment(text).is_err(), "{text}");
        }
    }

    #[test]
    fn days_start_in_the_zone_of_the_request() {
        let paris = Calendar::new(START, Some("Europe/Paris")).unwrap();
        assert_eq!(paris.moment("20260105").unwrap(), START - HOUR);
        assert_eq!(paris.start_of(WEEK, START + 3 * DAY), START - HOUR);
        assert_eq!(paris.start_of(WEEK, START), START - HOUR);
        let india = Calendar::new(START, Some("+05:30")).unwrap();
        assert_eq!(india.moment("20260105").unwrap(), START - 330 * MINUTE);
    }
}
