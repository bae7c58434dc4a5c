//! Divides time into the buckets of `group`, by the clocks of a time zone.

use jiff::Timestamp;
use jiff::tz::{Offset, TimeZone};

use super::error::quoted;
use super::time::DAY;
use super::{QueryError, parse_duration};
use crate::model::{TimeRange, align_down};

const HOUR: i64 = 3600;
const WEEK: i64 = 7 * DAY;
/// 1970 began on a Thursday.
const FIRST_MONDAY: i64 = 4 * DAY;

/// Buckets that start when local clocks show a multiple of their length.
#[derive(Clone, Debug)]
pub struct Buckets {
    length: i64,
    zone: TimeZone,
}

impl Buckets {
    pub fn new(length: i64, zone: TimeZone) -> Self {
        Self { length, zone }
    }

    /// The bucket that holds `time`.
    pub fn around(&self, time: i64) -> TimeRange {
        let offset = self.offset_at(time);
        let origin = self.origin();
        let local = align_down(time + offset - origin, self.length) + origin;
        // The hour that repeats in autumn is a bucket each time. A longer bucket stretches instead.
        let by_offset = TimeRange { from: local - offset, to: local - offset + self.length };
        if self.length <= HOUR {
            return by_offset;
        }
        // A boundary that the clocks skip or repeat can put `time` in a neighbour.
        let mut candidates = [0, -1, 1].into_iter().filter_map(|index| {
            let start = local + index * self.length;
            Some(TimeRange { from: self.instant(start)?, to: self.instant(start + self.length)? })
        });
        candidates.find(|bucket| bucket.contains(time)).unwrap_or(by_offset)
    }

    /// The greatest number that divides every boundary near `range`.
    pub fn alignment(&self, range: TimeRange) -> i64 {
        let from = range.from - 2 * self.length - DAY;
        let later = Timestamp::from_second(from).into_iter().flat_map(|from| {
            (self.zone.following(from))
                .take_while(|change| change.timestamp().as_second() < range.to + self.length)
                .flat_map(|change| {
                    [change.timestamp().as_second(), change.offset().seconds().into()]
                })
        });
        later.chain([self.offset_at(from), self.origin()]).fold(self.length, gcd)
    }

    fn origin(&self) -> i64 {
        if self.length % WEEK == 0 { FIRST_MONDAY } else { 0 }
    }

    fn offset_at(&self, time: i64) -> i64 {
        Timestamp::from_second(time).map_or(0, |time| self.zone.to_offset(time).seconds().into())
    }

    /// When local clocks first show `local`, in seconds since they showed the start of 1970.
    fn instant(&self, local: i64) -> Option<i64> {
        let shown = Offset::UTC.to_datetime(Timestamp::from_second(local).ok()?);
        Some(self.zone.to_ambiguous_timestamp(shown).compatible().ok()?.as_second())
    }
}

/// The seconds in `"hours"` and its like, or in any duration.
pub fn parse_length(text: &str) -> Result<i64, QueryError> {
    let units = [("second", 1), ("minute", 60), ("hour", HOUR), ("day", DAY), ("week", WEEK)];
    let singular = text.strip_suffix('s').unwrap_or(text);
    match units.iter().find(|(name, _)| name.eq_ignore_ascii_case(singular)) {
        Some(&(_, length)) => Ok(length),
        None => parse_duration(text).map_err(|_| {
            QueryError::invalid(format!("{} is not a bucket", quoted(text))).advise(
                r#"use "seconds", "minutes", "hours", "days", "weeks" or a duration such as "5m""#,
            )
        }),
    }
}

/// A zone from its IANA name, or from an offset such as `+05:30`.
pub fn parse_zone(text: &str) -> Result<TimeZone, QueryError> {
    jiff::fmt::temporal::DateTimeParser::new().parse_time_zone(text).map_err(|_| {
        QueryError::invalid(format!("unknown time zone {}", quoted(text)))
            .advise(r#"use a name such as "Europe/Paris" or an offset such as "+05:30""#)
    })
}

/// The greatest common divisor, to which 0 adds no constraint.
pub fn gcd(a: i64, b: i64) -> i64 {
    if b == 0 { a.abs() } else { gcd(b, a % b) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(text: &str) -> i64 {
        text.parse::<Timestamp>().unwrap().as_second()
    }

    fn buckets(length: &str, zone: &str) -> Buckets {
        Buckets::new(parse_length(length).unwrap(), parse_zone(zone).unwrap())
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
        ];
        for (length, zone, time, start, hours) in cases {
            let expected = TimeRange { from: at(start), to: at(start) + (hours * 3600.0) as i64 };
            assert_eq!(buckets(length, zone).around(at(time)), expected, "{length} {zone} {time}");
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
            for length in ["7m", "40m", "1h", "90m", "2h", "5h", "1d", "1w"] {
                let buckets = buckets(length, zone);
                let alignment = buckets.alignment(range);
                for time in (range.from..range.to).step_by(60) {
                    let bucket = buckets.around(time);
                    assert!(bucket.contains(time), "{zone} {length} {time}");
                    assert_eq!(bucket, buckets.around(align_down(time, alignment)));
                }
            }
        }
        let year = TimeRange { from: at("2026-01-01T00:00Z"), to: at("2027-01-01T00:00Z") };
        assert_eq!(buckets("days", "Europe/Paris").alignment(year), HOUR);
        assert_eq!(buckets("days", "Asia/Kolkata").alignment(year), 1800);
    }
}
