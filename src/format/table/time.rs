//! Times as programs and spreadsheets write them.

use std::sync::LazyLock;

use jiff::Timestamp;
use jiff::civil::{Date, Time};
use jiff::tz::{Offset, TimeZone};
use regex::Regex;

pub use crate::base::parse_zone;
use crate::base::{Epoch, Seconds};

/// Which of the first two numbers in 01/02/2026 is the day.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum DateOrder {
    Dmy,
    Mdy,
}

impl DateOrder {
    pub const BOTH: [Self; 2] = [Self::Dmy, Self::Mdy];
}

/// Why a cell cannot be used as a time. Each message follows the words "the time".
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum TimeFault {
    #[error("is neither epoch seconds nor a date such as 2026-01-05T10:00:00Z")]
    Unknown,
    #[error("has no offset from UTC: give --time-zone, such as UTC or Europe/Paris")]
    NoZone,
    #[error("is not on the calendar or the clock")]
    Impossible,
    #[error("needs a year of four digits")]
    ShortYear,
    #[error("is skipped or repeated by a change of the clocks: give it an offset")]
    AtClockChange,
    #[error("looks like a spreadsheet's day number: format the column as dates and save it again")]
    DayNumber,
    #[error("was rounded by a spreadsheet: format the column as whole numbers and save it again")]
    Rounded,
}

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
/// Days since 1900 for the years 1954 to 2119. As seconds they would be on 1 January 1970.
const DAY_NUMBERS: std::ops::Range<i64> = 20_000..80_000;

static WRITTEN_TIME: LazyLock<Regex> = LazyLock::new(|| {
    let pattern = r"(?ix-u) ^
        (?: (?:mon|tue|wed|thu|fri|sat|sun) [a-z]* ,? \s+ )?
        (?<first> \d{1,4} | [a-z]{3,9} ) [-/.\s]+ (?<second> \d{1,2} | [a-z]{3,9} ) [-/.,\s]+ (?<third> \d{1,4} )
        (?: (?: t | [,\s@]+ | : ) (?<hour> \d{1,2} ) : (?<minute> \d\d ) (?: : (?<seconds> \d\d ) (?: [.,] \d+ )? )?
            \s* (?<half> am | pm )?
            \s* (?<utc> z | utc | gmt )? (?: (?<sign> [-+] ) (?<hours> \d\d? ) (?: :? (?<minutes> \d\d ) )? (?: \s [a-z]{3,4} )? )?
        )? $";
    Regex::new(pattern).expect("the pattern is well formed")
});

/// Whether `cell` is meant as a time, even one that cannot be used.
pub fn is_one(cell: &str) -> bool {
    parse(cell, DateOrder::Dmy, None) != Err(TimeFault::Unknown)
}

/// Whether `cell` is a time rather than a measurement: a written date, or an epoch time from 2001 to 2100.
pub fn is_plausible(cell: &str) -> bool {
    match parse_epoch(cell) {
        Some(time) => time.is_ok_and(|time| (1_000_000_000..4_102_444_800).contains(&time)),
        // `1.2.3` is a version, and not a date with a short year.
        None => cell.len() >= 8 && is_one(cell) && (cell.contains([':', '/']) || cell.len() >= 10),
    }
}

/// Reads a cell as epoch seconds. `zone` is for a time that has no offset of its own.
pub fn parse(cell: &str, order: DateOrder, zone: Option<&TimeZone>) -> Result<Seconds, TimeFault> {
    if let Some(seconds) = parse_epoch(cell) {
        return seconds;
    }
    if let Ok(instant) = cell.parse::<Timestamp>() {
        return Ok(instant.as_second());
    }
    let cell = match cell.split_whitespace().collect::<Vec<_>>()[..] {
        // C's `ctime`, which ApacheBench writes: Mon Jan  5 12:00:00 2026.
        [_, month, day, time, year]
            if time.contains(':') && year.parse::<u16>().is_ok() && year.len() == 4 =>
        {
            format!("{month} {day} {year} {time}")
        }
        ref words => words.join(" "),
    };
    let parts = WRITTEN_TIME.captures(&cell).ok_or(TimeFault::Unknown)?;
    let text = |name| parts.name(name).map_or("", |part| part.as_str());
    let number = |name| text(name).parse::<i8>().unwrap_or(0);

    let date = date([text("first"), text("second"), text("third")], order)?;
    let hour = match (number("hour"), text("half")) {
        (hour, "") => hour,
        (hour @ 1..=12, half) => hour % 12 + if half.eq_ignore_ascii_case("pm") { 12 } else { 0 },
        _ => return Err(TimeFault::Impossible),
    };
    let time = Time::new(hour, number("minute"), number("seconds"), 0)
        .map_err(|_| TimeFault::Impossible)?;
    let zone = if text("utc").is_empty() && text("sign").is_empty() {
        zone.cloned().ok_or(TimeFault::NoZone)?
    } else {
        let seconds = i32::from(number("hours")) * 3600 + i32::from(number("minutes")) * 60;
        let offset = Offset::from_seconds(if text("sign") == "-" { -seconds } else { seconds });
        TimeZone::fixed(offset.map_err(|_| TimeFault::Impossible)?)
    };
    let instant = zone.to_ambiguous_timestamp(date.to_datetime(time));
    let fault =
        if instant.is_ambiguous() { TimeFault::AtClockChange } else { TimeFault::Impossible };
    instant.unambiguous().map(Timestamp::as_second).map_err(|_| fault)
}

/// Seconds, milliseconds, microseconds or nanoseconds, told apart by their size.
pub(super) fn parse_epoch(cell: &str) -> Option<Result<Seconds, TimeFault>> {
    let (whole, fraction) = cell.split_once(['.', ',']).unwrap_or((cell, ""));
    if ![whole, fraction].iter().all(|part| part.bytes().all(|byte| byte.is_ascii_digit())) {
        let has_exponent =
            cell.contains(['e', 'E']) && cell.replace(',', ".").parse::<f64>().is_ok();
        return has_exponent.then_some(Err(TimeFault::Rounded));
    }
    let mut time: i64 = whole.parse().ok()?;
    time /= Epoch::OfData.units_per_second(time as f64);
    Some(if DAY_NUMBERS.contains(&time) { Err(TimeFault::DayNumber) } else { Ok(time) })
}

fn date([first, second, third]: [&str; 3], order: DateOrder) -> Result<Date, TimeFault> {
    let is_name = |part: &str| part.starts_with(char::is_alphabetic);
    let (year, month, day) = match order {
        _ if is_name(first) => (third, first, second),
        _ if first.len() == 4 => (first, second, third),
        DateOrder::Mdy if !is_name(second) => (third, first, second),
        _ => (third, second, first),
    };
    let named = || MONTHS.iter().position(|name| name.starts_with(&month.to_ascii_lowercase()));
    let month = month.parse().ok().or_else(|| Some(named()? as i8 + 1));
    match (year.parse(), month, day.parse()) {
        (Ok(..1000), Some(_), Ok(_)) => Err(TimeFault::ShortYear),
        (Ok(year), Some(month), Ok(day)) => {
            Date::new(year, month, day).map_err(|_| TimeFault::Impossible)
        }
        _ => Err(TimeFault::Unknown),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn in_paris(cell: &str) -> Result<Seconds, TimeFault> {
        parse(cell, DateOrder::Dmy, Some(&parse_zone("Europe/Paris").unwrap()))
    }

    #[test]
    fn one_moment_in_many_spellings() {
        for cell in [
            "1767614400",
            "1767614400.75",
            "1767614400123",
            "1767614400123456",
            "1767614400123456789",
            "2026-01-05T12:00:00Z",
            "2026-01-05t12:00:00.5z",
            "2026-01-05 17:30:00+0530",
            "2026-01-05 13:00",
            "2026-01-05 12:00:00 UTC",
            "2026/01/05 07:00:00 -05:00",
            "05.01.2026 13:00:00",
            "5/1/2026 1:00\u{202f}PM",
            "5 Jan 2026 13:00",
            "January 5, 2026, 12:00 pm GMT",
            "Mon, 05 Jan 2026 12:00:00 +0000",
            "05/Jan/2026:12:00:00 +0000",
            "Mon Jan  5 13:00:00 2026",
            "Jan 5, 2026 @ 13:00:00.250",
            "2026-01-05 13:00:00.25 +0100 CET",
        ] {
            assert_eq!(in_paris(cell), Ok(1_767_614_400), "{cell}");
        }
        assert_eq!(parse("1/5/2026 12:00 AM Z", DateOrder::Mdy, None), Ok(1_767_571_200));
    }

    #[test]
    fn what_cannot_be_known_is_named() {
        for (cell, fault) in [
            ("", TimeFault::Unknown),
            ("Total", TimeFault::Unknown),
            ("2026-01-05 12:00 EST", TimeFault::Unknown),
            ("30/02/2026", TimeFault::Impossible),
            ("2026-01-05 13:00 PM", TimeFault::Impossible),
            ("05/01/26 12:00", TimeFault::ShortYear),
            ("2026-10-25 02:30", TimeFault::AtClockChange),
            ("2026-03-29 02:30", TimeFault::AtClockChange),
            ("46027,5", TimeFault::DayNumber),
            ("1.76761E+12", TimeFault::Rounded),
        ] {
            assert_eq!(in_paris(cell), Err(fault), "{cell}");
        }
    }
}
