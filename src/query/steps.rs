//! Divides time into the steps of `group`, by the clocks of a time zone.

use std::fmt;

use jiff::Timestamp;
use jiff::civil::Date;
use jiff::tz::{Offset, TimeZone};

use super::error::quoted;
use super::{QueryError, Result, parse_duration};
use crate::base::{DAY, HOUR, Seconds, TimeRange, WEEK, align_down, short_duration};

/// 1970 began on a Thursday.
const FIRST_MONDAY: Seconds = 4 * DAY;
/// A twelfth of 365.25 days.
const MEAN_MONTH: Seconds = 2_629_800;

/// How long a step is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Length {
    /// A fixed length. Steps of whole weeks start on a Monday.
    Seconds(Seconds),
    /// Calendar months, counted from a January.
    Months(i64),
}

impl Length {
    /// The length in seconds. A month counts as its mean length.
    pub fn seconds(self) -> Seconds {
        match self {
            Self::Seconds(seconds) => seconds.max(1),
            Self::Months(months) => months * MEAN_MONTH,
        }
    }
}

impl fmt::Display for Length {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Seconds(seconds) => f.write_str(&short_duration(*seconds)),
            Self::Months(months) => write!(f, "{months}M"),
        }
    }
}

/// Steps that start when local clocks or calendars show a multiple of their length.
#[derive(Clone, Debug)]
pub struct Steps {
    pub length: Length,
    zone: TimeZone,
}

impl Steps {
    pub fn new(length: Length, zone: TimeZone) -> Self {
        Self { length, zone }
    }

    /// The step that holds `time`.
    pub fn around(&self, time: Seconds) -> TimeRange {
        // The calendar ends with the year 9999.
        if let Length::Months(months) = self.length
            && let Some(step) = self.months_around(time, months)
        {
            return step;
        }
        self.seconds_around(time, self.length.seconds())
    }

    fn months_around(&self, time: Seconds, months: i64) -> Option<TimeRange> {
        let today = self.zone.to_datetime(Timestamp::from_second(time).ok()?);
        let first = align_down(i64::from(today.year()) * 12 + i64::from(today.month() - 1), months);
        let start_of = |month: i64| {
            let date = Date::new((month / 12).try_into().ok()?, (month % 12 + 1) as i8, 1).ok()?;
            Some(self.zone.to_timestamp(date.into()).ok()?.as_second())
        };
        // Clocks that go back over midnight show the old month again after the new one began.
        let mut candidates = [first, first + months].into_iter().filter_map(|first| {
            Some(TimeRange { from: start_of(first)?, to: start_of(first + months)? })
        });
        candidates.find(|step| step.contains(time))
    }

    fn seconds_around(&self, time: Seconds, length: Seconds) -> TimeRange {
        let offset = self.offset_at(time);
        let origin = self.origin();
        let local = align_down(time + offset - origin, length) + origin;
        // The hour that repeats in autumn is a step each time. A longer step stretches instead.
        let by_offset = TimeRange { from: local - offset, to: local - offset + length };
        if length <= HOUR {
            return by_offset;
        }
        // A boundary that the clocks skip or repeat can put `time` in a neighbour.
        let mut candidates = [0, -1, 1].into_iter().filter_map(|index| {
            let start = local + index * length;
            Some(TimeRange { from: self.instant(start)?, to: self.instant(start + length)? })
        });
        candidates.find(|step| step.contains(time)).unwrap_or(by_offset)
    }

    /// The greatest number that divides every boundary near `range`.
    pub fn alignment(&self, range: TimeRange) -> Seconds {
        let length = self.length.seconds();
        let from = range.from - 2 * length - DAY;
        let later = Timestamp::from_second(from).into_iter().flat_map(|from| {
            (self.zone.following(from))
                .take_while(|change| change.timestamp().as_second() < range.to + length + WEEK)
                .flat_map(|change| {
                    [change.timestamp().as_second(), change.offset().seconds().into()]
                })
        });
        let unit = if matches!(self.length, Length::Months(_)) { DAY } else { length };
        later.chain([self.offset_at(from), self.origin()]).fold(unit, gcd)
    }

    fn origin(&self) -> Seconds {
        if self.length.seconds() % WEEK == 0 { FIRST_MONDAY } else { 0 }
    }

    fn offset_at(&self, time: Seconds) -> Seconds {
        Timestamp::from_second(time).map_or(0, |time| self.zone.to_offset(time).seconds().into())
    }

    /// When local clocks first show `local`, in seconds since they showed the start of 1970.
    fn instant(&self, local: Seconds) -> Option<Seconds> {
        let shown = Offset::UTC.to_datetime(Timestamp::from_second(local).ok()?);
        Some(self.zone.to_ambiguous_timestamp(shown).compatible().ok()?.as_second())
    }
}

/// A length from `"hours"` and its like, or from any duration.
pub fn parse_length(text: &str) -> Result<Length> {
    let units = [
        ("second", Length::Seconds(1)),
        ("minute", Length::Seconds(60)),
        ("hour", Length::Seconds(HOUR)),
        ("day", Length::Seconds(DAY)),
        ("week", Length::Seconds(WEEK)),
        ("month", Length::Months(1)),
        ("quarter", Length::Months(3)),
        ("year", Length::Months(12)),
    ];
    let singular = text.strip_suffix('s').unwrap_or(text);
    if let Some(&(_, length)) = units.iter().find(|(name, _)| name.eq_ignore_ascii_case(singular)) {
        return Ok(length);
    }
    let seconds = parse_duration(text).map_err(|_| {
        QueryError::invalid(format!("{} is not a bucket", quoted(text))).advise(
            r#"use "minutes", "hours", "days", "weeks", "months", "years" or a duration such as "5m""#,
        )
    })?;
    Ok(whole_months(text).map_or(Length::Seconds(seconds), Length::Months))
}

/// The months in a duration that has no other units than months and years, such as `1y6M`.
fn whole_months(text: &str) -> Option<i64> {
    let (mut rest, mut months) = (text.trim(), 0);
    while !rest.is_empty() {
        let (count, tail) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit())?);
        let (unit, tail) =
            tail.split_at(tail.find(|c: char| c.is_ascii_digit()).unwrap_or(tail.len()));
        let each = match unit.trim() {
            "M" | "month" | "months" => 1,
            "y" | "yr" | "yrs" | "year" | "years" => 12,
            _ => return None,
        };
        months += each * i64::from(count.parse::<u16>().ok()?);
        rest = tail;
    }
    Some(months)
}

/// The greatest common divisor. That of `a` and 0 is `a`.
pub fn gcd(a: Seconds, b: Seconds) -> Seconds {
    if b == 0 { a.abs() } else { gcd(b, a % b) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::query::parse_zone;

    fn at(text: &str) -> i64 {
        text.parse::<Timestamp>().unwrap().as_second()
    }

    fn steps(length: &str, zone: &str) -> Steps {
        Steps::new(parse_length(length).unwrap(), parse_zone(zone).unwrap())
    }

    #[test]
    fn buckets_follow_local_clocks() {
        #[rustfmt::skip]
        let cases = [
            ("days", "Europe/Paris", "2026-03-29T12:00Z", "2026-03-29T00:00+01:00", 23.0),
            ("days", "Europe/Paris", "2026-10-25T12:00Z", "2026-10-25T00:00+02:00", 25.0),
            ("hours", "Europe/Paris", "2026-10-25T02:30+02:00", "2026-10-25T02:00+02:00", 1.0),
            ("hours", "Europe/Paris", "2026-10-25T02:30+01:00", "2026-10-25T02:00+01:00", 1.0),
            ("6h", "America/New_York", "2026-03-08T05:00-04:00", "2026-03-08T00:00-05:00", 5.0),
            ("days", "America/Havana", "2026-03-08T12:00Z", "2026-03-08T01:00-04:00", 23.0),
            ("days", "Australia/Lord_Howe", "2026-04-05T00:00Z", "2026-04-05T00:00+11:00", 24.5),
            ("hours", "Asia/Kathmandu", "2026-01-05T10:00Z", "2026-01-05T15:00+05:45", 1.0),
            ("days", "+05:30", "2026-01-05T20:00Z", "2026-01-06T00:00+05:30", 24.0),
            ("weeks", "UTC", "2026-01-11T23:59Z", "2026-01-05T00:00Z", 168.0),
            ("1w", "Asia/Tokyo", "2026-01-04T15:00Z", "2026-01-05T00:00+09:00", 168.0),
            ("1month", "UTC", "2026-02-03T00:00Z", "2026-02-01T00:00Z", 28.0 * 24.0),
            ("1M", "UTC", "2028-02-29T23:59Z", "2028-02-01T00:00Z", 29.0 * 24.0),
            ("months", "Europe/Paris", "2026-02-28T23:00Z", "2026-03-01T00:00+01:00", 743.0),
            ("quarters", "UTC", "2026-06-30T12:00Z", "2026-04-01T00:00Z", 91.0 * 24.0),
            ("6 months", "UTC", "2026-12-31T12:00Z", "2026-07-01T00:00Z", 184.0 * 24.0),
            ("1y", "America/New_York", "2029-01-01T04:00Z", "2028-01-01T00:00-05:00", 366.0 * 24.0),
            ("1y 12M", "UTC", "2027-05-01T00:00Z", "2026-01-01T00:00Z", 730.0 * 24.0),
        ];
        for (length, zone, time, start, hours) in cases {
            let expected = TimeRange { from: at(start), to: at(start) + (hours * 3600.0) as i64 };
            assert_eq!(steps(length, zone).around(at(time)), expected, "{length} {zone} {time}");
        }
    }

    #[test]
    fn a_bucket_changes_only_at_a_multiple_of_the_alignment() {
        let changes = [
            ("America/New_York", "2026-03-08T07:00Z"),
            ("America/New_York", "2026-11-01T06:00Z"),
            ("Australia/Lord_Howe", "2026-04-04T15:00Z"),
            ("Australia/Lord_Howe", "2026-10-03T15:30Z"),
        ];
        for (zone, change) in changes {
            let range = TimeRange { from: at(change) - DAY, to: at(change) + DAY };
            for length in ["7m", "40m", "1h", "90m", "2h", "5h", "1d", "1w", "1M", "1y"] {
                let steps = steps(length, zone);
                let alignment = steps.alignment(range);
                for time in (range.from..range.to).step_by(60) {
                    let step = steps.around(time);
                    assert!(step.contains(time), "{zone} {length} {time}");
                    assert_eq!(step, steps.around(align_down(time, alignment)));
                }
            }
        }
        let year = TimeRange { from: at("2026-01-01T00:00Z"), to: at("2027-01-01T00:00Z") };
        assert_eq!(steps("days", "Europe/Paris").alignment(year), HOUR);
        assert_eq!(steps("days", "Asia/Kolkata").alignment(year), 1800);
    }
}
