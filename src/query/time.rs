//! Times and durations as people and dashboards write them.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;

use super::error::quoted;
use super::{QueryError, Result};
use crate::base::{self, DAY, Epoch, Seconds, TimeRange};

const LONGEST_DURATION: Seconds = 100 * 366 * DAY;

/// Steps to choose from. Each is a multiple of the default tiers that are no longer than it.
const ROUND_STEPS: [Seconds; 13] =
    [1, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 3 * 3600, 6 * 3600, 12 * 3600];

/// The range that a request's `from` and `to` mean. An end that is missing or empty is open.
pub fn parse_range(
    from: Option<&str>,
    to: Option<&str>,
    now: Seconds,
    zone: &TimeZone,
) -> Result<TimeRange> {
    let end = |name: &str, text: Option<&str>, open: Seconds| {
        let text = text.filter(|text| !text.trim().is_empty());
        text.map_or(Ok(open), |text| parse_time(text, now, zone))
            .map_err(|error| error.in_parameter(name))
    };
    let (from, to) = (end("from", from, TimeRange::ALL.from)?, end("to", to, TimeRange::ALL.to)?);
    if from > to {
        return Err(QueryError::invalid(format!("from ({from}) is after to ({to})")));
    }
    Ok(TimeRange { from, to })
}

/// Epoch seconds from an epoch time in any unit, RFC 3339, `now`, `-1h` or `now-1h`.
///
/// A date or time without an offset is in `zone`. A fraction of a second is rounded up, which keeps
/// `from <= start < to` true of whole starts.
pub fn parse_time(text: &str, now: Seconds, zone: &TimeZone) -> Result<Seconds> {
    let trimmed = text.trim();
    let time = relative_time(trimmed, now).or_else(|| epoch_time(trimmed)).or_else(|| {
        // An unescaped `+` in a URL arrives as a space.
        let repaired = trimmed.rsplit_once(' ').map(|(time, offset)| format!("{time}+{offset}"));
        calendar_time(trimmed, zone).or_else(|| calendar_time(&repaired?, zone))
    });
    time.map(|time| time.clamp(TimeRange::ALL.from, TimeRange::ALL.to)).ok_or_else(|| {
        QueryError::invalid(format!("{} is not a time", quoted(text)))
            .advise("use epoch seconds, 2026-01-05T10:00:00Z, now or -1h")
    })
}

fn relative_time(text: &str, now: Seconds) -> Option<Seconds> {
    let offset = text.strip_prefix("now").unwrap_or(text);
    match offset.split_at_checked(1) {
        Some(("-", duration)) => Some(now - seconds(duration)?),
        Some(("+" | " ", duration)) => Some(now + seconds(duration)?),
        _ => (text == "now").then_some(now),
    }
}

fn epoch_time(text: &str) -> Option<Seconds> {
    let number = text.parse::<f64>().ok().filter(|number| (0.0..f64::INFINITY).contains(number))?;
    Some((number / Epoch::OfRange.units_per_second(number) as f64).ceil() as i64)
}

fn calendar_time(text: &str, zone: &TimeZone) -> Option<Seconds> {
    let in_zone = || zone.to_timestamp(text.parse::<DateTime>().ok()?).ok();
    let time = text.parse::<Timestamp>().ok().or_else(in_zone)?;
    Some(time.as_second() + i64::from(time.subsec_nanosecond() > 0))
}

/// A zone from its IANA name, or from an offset such as `+05:30`.
pub fn parse_zone(text: &str) -> Result<TimeZone> {
    base::parse_zone(text).map_err(|advice| {
        QueryError::invalid(format!("unknown time zone {}", quoted(text))).advise(advice)
    })
}

/// Whole seconds, at least one, from `90`, `90s`, `1h30m` or `500ms`.
pub fn parse_duration(text: &str) -> Result<Seconds> {
    seconds(text).filter(|&seconds| seconds > 0).ok_or_else(|| {
        QueryError::invalid(format!("{} is not a duration", quoted(text)))
            .advise("use a length from 1s to 100y, such as 30s, 5m, 1h30m or 7d")
    })
}

fn seconds(text: &str) -> Option<Seconds> {
    let text = text.trim();
    let with_units = || Some(base::parse_duration(text).ok()?.as_secs_f64());
    let seconds = text.parse::<f64>().ok().or_else(with_units)?;
    (0.0..=LONGEST_DURATION as f64).contains(&seconds).then(|| seconds.ceil() as i64)
}

/// The shortest round step that divides `range` into at most `max_points` parts.
pub fn step_for(range: TimeRange, max_points: usize) -> Seconds {
    let length = range.to.saturating_sub(range.from).max(1) as u64;
    let least = length.div_ceil(max_points.max(1) as u64).min(LONGEST_DURATION as u64) as i64;
    let whole_days = (least + DAY - 1) / DAY * DAY;
    ROUND_STEPS.into_iter().find(|&step| step >= least).unwrap_or(whole_days)
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEN: i64 = 1_767_607_200;

    fn parse_time(text: &str, now: i64) -> Result<i64> {
        super::parse_time(text, now, &TimeZone::UTC)
    }

    #[test]
    fn the_zone_applies_only_to_a_time_without_an_offset() {
        for zone in ["Asia/Tokyo", "+09:00", " 09:00"].map(|zone| parse_zone(zone).unwrap()) {
            for text in ["2026-01-05 19:00", "2026-01-05T10:00Z", "1767607200", "now"] {
                assert_eq!(super::parse_time(text, TEN, &zone), Ok(TEN), "{text}");
            }
        }
    }

    #[test]
    fn every_spelling_of_a_time() {
        let spellings = [
            "1767607200",
            "1767607199.25",
            "1767607200000",
            "1767607200000000",
            "1767607200000000000",
            "1.7676072e9",
            "2026-01-05T10:00:00Z",
            "2026-01-05T09:59:59.001Z",
            "2026-01-05T11:00:00+01:00",
            "2026-01-05T11:00:00 01:00",
            "2026-01-05 10:00",
            "-1h",
            "-3600",
            " now-59m60s ",
        ];
        for text in spellings {
            assert_eq!(parse_time(text, TEN + 3600), Ok(TEN), "{text}");
        }
        for text in ["now+1h", "now 1h"] {
            assert_eq!(parse_time(text, TEN - 3600), Ok(TEN), "{text}");
        }
        assert_eq!(parse_time("now", TEN), Ok(TEN));
        assert_eq!(parse_time("2026-01-05", 0), Ok(TEN - 36_000));
        assert_eq!(parse_time("253402128000", 0), Ok(TimeRange::ALL.to));
        assert_eq!(parse_time("1e300", 0), Ok(TimeRange::ALL.to));
        assert_eq!(parse_time("1950-01-01", 0), Ok(0));
        for text in ["", "yesterday", "NaN", "inf", "now-", "nowé", "-1x", "1h", "2026-13-01"] {
            assert!(parse_time(text, TEN).is_err(), "{text}");
        }
    }

    #[test]
    fn durations_are_whole_positive_seconds() {
        for (text, seconds) in [("90", 90), ("1h30m", 5400), ("500ms", 1), ("1w", 7 * DAY)] {
            assert_eq!(parse_duration(text), Ok(seconds));
        }
        for text in ["0", "0s", "-5m", "-5", "1000y", "NaN", "", "18446744073709551615s 1s"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_chosen_step_is_round() {
        let step = |to| step_for(TimeRange { from: 0, to }, 1500);
        assert_eq!([600, 3600, DAY, 30 * DAY, 3000 * DAY].map(step), [1, 5, 60, 1800, 2 * DAY]);
    }
}
