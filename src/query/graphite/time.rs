//! Graphite's spellings of moments and intervals.

use jiff::Timestamp;
use jiff::civil::{Date, DateTime, Time, Weekday};
use jiff::tz::TimeZone;

use super::{Result, invalid};
use crate::base::{DAY, Epoch, HOUR, MINUTE, Seconds, TimeRange, WEEK};
use crate::query::parse_zone;

const MONTH: Seconds = 30 * DAY;
const YEAR: Seconds = 365 * DAY;
const MONTHS: [&str; 12] =
    ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
const WEEKDAYS: [&str; 7] = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];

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

/// The seconds in text such as `5min`, `-1d` or `+1h30min`. A sign holds until the next one.
pub fn offset(text: &str) -> Result<Seconds> {
    let malformed = || invalid(format!("{text:?} is not an interval such as 5min or 1d"));
    let (mut rest, mut sign, mut seconds) = (text, 1, 0_i64);
    loop {
        if let Some(unsigned) = rest.strip_prefix(['+', '-']) {
            sign = if rest.starts_with('-') { -1 } else { 1 };
            rest = unsigned;
        }
        let (count, tail) = split_digits(rest.trim());
        let name;
        (name, rest) =
            tail.split_at(tail.find(|c| matches!(c, '0'..='9' | '+' | '-')).unwrap_or(tail.len()));
        let count: i64 = count.parse().ok().filter(|_| !name.is_empty()).ok_or_else(malformed)?;
        seconds = seconds.saturating_add(count.saturating_mul(sign * unit(name.trim())?));
        if seconds.saturating_abs() > TimeRange::ALL.to {
            return Err(invalid(format!("the interval {text:?} is too long")));
        }
        if rest.is_empty() {
            return Ok(seconds);
        }
    }
}

fn split_digits(text: &str) -> (&str, &str) {
    text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()))
}

/// The time of day that `text` starts with, or else midnight, and the rest.
fn time_of_day(text: &str) -> Option<(Time, &str)> {
    for (word, hour) in [("noon", 12), ("midnight", 0), ("teatime", 16)] {
        if let Some(rest) = text.strip_prefix(word) {
            return Some((Time::new(hour, 0, 0, 0).ok()?, rest));
        }
    }
    let (hour, rest) = split_digits(text);
    let (minute, rest) = match rest.strip_prefix(':') {
        Some(rest) => rest.split_at_checked(2).unwrap_or((rest, "")),
        None if rest.starts_with("am") || rest.starts_with("pm") => ("0", rest),
        None => return Some((Time::midnight(), text)),
    };
    let hour: i8 = hour.parse().ok()?;
    // Graphite adds twelve hours for any `pm` and none for `am`, so its `12pm` is midnight.
    let (hour, rest) = match rest.strip_prefix("pm") {
        Some(rest) => ((hour % 24 + 12) % 24, rest),
        None => (hour, rest.strip_prefix("am").unwrap_or(rest)),
    };
    Some((Time::new(hour, minute.parse().ok()?, 0, 0).ok()?, rest))
}

/// Reads `yesterday`, `20260105`, `1/5/26`, `january5`, `monday` and their like.
fn day(text: &str, today: Date) -> Option<Date> {
    let number_in =
        |names: &[&str]| (1..).zip(names).find(|it| text.starts_with(it.1)).map(|it| it.0);
    if let Some(month) = number_in(&MONTHS) {
        let digits = text.trim_start_matches(|c: char| c.is_ascii_alphabetic());
        if !matches!(digits.len(), 5 | 6) {
            return Date::new(today.year(), month, digits.parse().ok()?).ok();
        }
        let (day, year) = digits.split_at_checked(digits.len() - 4)?;
        return Date::new(year.parse().ok()?, month, day.parse().ok()?).ok();
    }
    if let Some(weekday) = number_in(&WEEKDAYS) {
        return latest(Weekday::from_monday_one_offset(weekday).ok()?, today);
    }
    match text.split('/').collect::<Vec<_>>()[..] {
        ["" | "today"] => Some(today),
        ["yesterday"] => today.yesterday().ok(),
        ["tomorrow"] => today.tomorrow().ok(),
        [month, day, year] => {
            let year = match year.parse().ok()? {
                year @ 0..70 => year + 2000,
                year @ 70..1900 => year + 1900,
                year => year,
            };
            Date::new(year, month.parse().ok()?, day.parse().ok()?).ok()
        }
        _ => compact_date(text),
    }
}

/// Reads `YYYYMMDD`.
fn compact_date(text: &str) -> Option<Date> {
    let number: i32 =
        text.parse().ok().filter(|&number| text.len() == 8 && number >= 19_010_000)?;
    Date::new((number / 10_000) as i16, (number / 100 % 100) as i8, (number % 100) as i8).ok()
}

/// The latest `weekday` up to and including `date`.
fn latest(weekday: Weekday, date: Date) -> Option<Date> {
    date.tomorrow().ok()?.nth_weekday(-1, weekday).ok()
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

    /// Reads epoch seconds, or a reference such as `now`, `6pm yesterday` or `10:00_20260105` and an offset.
    pub(super) fn moment(&self, text: &str) -> Result<Seconds> {
        let plain = text.trim().to_ascii_lowercase().replace(['_', ' ', ','], "");
        let (reference, shift) = plain.split_at(plain.find(['+', '-']).unwrap_or(plain.len()));
        let base = self.reference(reference).ok_or_else(|| {
            invalid(format!(
                "{text:?} is not a time: use epoch seconds, now, -1h, noon yesterday or HH:MM_YYYYMMDD"
            ))
        })?;
        let shift = if shift.is_empty() { 0 } else { offset(shift)? };
        Ok(base.saturating_add(shift).clamp(TimeRange::ALL.from, TimeRange::ALL.to))
    }

    fn reference(&self, text: &str) -> Option<Seconds> {
        if matches!(text, "" | "now") {
            return Some(self.now);
        }
        if let (Ok(time), None) = (text.parse::<Seconds>(), compact_date(text)) {
            return Some(time / Epoch::OfRange.units_per_second(time as f64));
        }
        let (time, rest) = time_of_day(text)?;
        self.epoch(day(rest, self.civil(self.now)?.date())?.to_datetime(time))
    }

    /// The start of the minute, hour, day, week, month or year that `time` is in.
    pub(super) fn start_of(&self, unit: Seconds, week_start: Weekday, time: Seconds) -> Seconds {
        let start = |civil: DateTime| {
            let date = civil.date();
            self.epoch(match unit {
                YEAR => date.first_of_year().into(),
                MONTH => date.first_of_month().into(),
                WEEK => latest(week_start, date)?.into(),
                DAY => date.to_datetime(Time::midnight()),
                HOUR => date.at(civil.hour(), 0, 0, 0),
                MINUTE => date.at(civil.hour(), civil.minute(), 0, 0),
                _ => civil,
            })
        };
        self.civil(time).and_then(start).filter(|&start| start <= time).unwrap_or(time)
    }

    pub(super) fn is_summer_time(&self, time: Seconds) -> bool {
        Timestamp::from_second(time).is_ok_and(|time| self.zone.to_offset_info(time).dst().is_dst())
    }

    /// `time` as `2026-01-05 10:00:00`, or as it is if no calendar reaches it.
    pub(super) fn local_text(&self, time: Seconds) -> String {
        let text = self.civil(time).map(|civil| civil.strftime("%Y-%m-%d %H:%M:%S").to_string());
        text.unwrap_or_else(|| time.to_string())
    }

    fn civil(&self, time: Seconds) -> Option<DateTime> {
        Some(self.zone.to_datetime(Timestamp::from_second(time).ok()?))
    }

    /// As in Graphite, a local time that comes twice is the second.
    fn epoch(&self, civil: DateTime) -> Option<Seconds> {
        Some(self.zone.to_ambiguous_timestamp(civil).later().ok()?.as_second())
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
            ("-1d+2h", now - 22 * HOUR),
            ("6pm today", START + 18 * HOUR),
            ("monday", START),
            ("tuesday", START - 6 * DAY),
            ("January 6, 2026", START + DAY),
        ] {
            assert_eq!(calendar.moment(text).unwrap(), time, "{text}");
        }
        for text in [
            "-5m",
            "-h",
            "-5",
            "soon",
            "25:00_20260105",
            "pm",
            "feb30",
            "jané123",
            "-99999999999999999y",
        ] {
            assert!(calendar.moment(text).is_err(), "{text}");
        }
    }

    #[test]
    fn days_start_in_the_zone_of_the_request() {
        let paris = Calendar::new(START, Some("Europe/Paris")).unwrap();
        assert_eq!(paris.moment("20260105").unwrap(), START - HOUR);
        assert_eq!(paris.start_of(WEEK, Weekday::Monday, START + 3 * DAY), START - HOUR);
        assert_eq!(paris.start_of(WEEK, Weekday::Monday, START), START - HOUR);
        let india = Calendar::new(START, Some("+05:30")).unwrap();
        assert_eq!(india.moment("20260105").unwrap(), START - 330 * MINUTE);
    }
}
