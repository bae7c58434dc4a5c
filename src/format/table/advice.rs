//! What to tell a user whose table was refused: its columns, and the options that are likely to read it.

use std::collections::HashSet;

use super::heading;
use super::number::{self, Decimal};
use super::options::Options;
use super::shape::{Column, Shape};
use super::text::excerpt;
use super::time::{self, DateOrder, TimeFault};
use super::time_columns::TimeColumns;
use super::unit::{Quantity, Unit};

const MAX_LISTED: usize = 40;
/// The usual HTTP statuses.
const STATUSES: &str =
    "0 200 201 202 204 206 301 302 303 304 307 400 401 403 404 409 429 499 500 502 503 504";

/// A line for each column: its position, its heading and its first cell.
pub fn listing(shape: &Shape) -> String {
    let line = |(index, column): (usize, &Column)| {
        let example = shape.cells(column).next().map(excerpt).unwrap_or_default();
        let heading =
            if column.heading.is_empty() { String::new() } else { excerpt(&column.heading) + ": " };
        format!("\n  {:>2}  {heading}{example}", index + 1).trim_end_matches([' ', ':']).to_owned()
    };
    let lines: String = shape.columns.iter().enumerate().take(MAX_LISTED).map(line).collect();
    match shape.columns.len().saturating_sub(MAX_LISTED) {
        0 => lines,
        more => format!("{lines}\n  and {more} more"),
    }
}

/// The column options to use in place of the given ones, as arguments. `None` if no column holds numbers.
pub fn arguments(shape: &Shape, given: &Options, needs_time: bool) -> Option<Vec<String>> {
    let resolve = |name: &String| shape.column(name);
    let time = match given.time_column.as_ref().and_then(resolve) {
        Some(column) => Some(TimeColumns::around(&column, shape)),
        None => TimeColumns::find(shape, &[]),
    };
    let given_value = given.value_column.iter().find_map(resolve);
    let value = given_value.or_else(|| likeliest_value(shape, time.as_ref()))?;

    let mut options = vec![("--value-column", value.name())];
    if needs_time {
        options.splice(0..0, time.iter().map(|time| ("--time-column", time.0[0].name())));
        let tags: Vec<_> = given.tags().filter_map(resolve).map(|it| it.name()).collect();
        options.extend((!tags.is_empty()).then(|| ("--tag-columns", tags.join(","))));
        if value.heading.is_empty() && given.name.is_none() {
            options.push(("--name", "latency".to_owned()));
        }
    }
    let series = given.series_column.as_ref().and_then(resolve);
    options.extend(series.map(|series| ("--series-column", series.name())));
    if given.unit.is_none() {
        options.extend(likely_unit(shape, &value).map(|unit| ("--unit", unit.to_owned())));
    }
    let lacks_zone = |time: &TimeColumns| {
        let parse = |row| time::parse(&time.text(row), DateOrder::Dmy, None);
        shape.sample.iter().any(|row| parse(row) == Err(TimeFault::NoZone))
    };
    if needs_time && !shape.is_w3c && time.as_ref().is_some_and(lacks_zone) {
        options.push(("--time-zone", "UTC".to_owned()));
    }
    Some(options.into_iter().flat_map(|(flag, value)| [flag.to_owned(), value]).collect())
}

/// The unit of a column whose values are unlikely to be milliseconds.
fn likely_unit(shape: &Shape, value: &Column) -> Option<&'static str> {
    // A million milliseconds is a quarter of an hour.
    let is_huge = |cell: &&str| number::parse(cell, Decimal::Point).is_some_and(|it| it >= 1e6);
    let has_three_decimals = |cell: &str| cell.split_once('.').is_some_and(|it| it.1.len() == 3);
    let is_from_nginx = shape.sample.iter().any(|row| row.cell(3).starts_with('['))
        || ["request_time", "upstream_response_time"].contains(&&*value.heading);
    let is_from_hey = shape.known(&["dnsdialup"]).is_some();
    if Unit::of_heading(&value.heading).is_some() {
        None
    } else if shape.cells(value).filter(is_huge).count() * 2 > shape.sample.len() {
        Some("ns")
    } else {
        (is_from_hey || is_from_nginx && shape.cells(value).all(has_three_decimals)).then_some("s")
    }
}

/// The column of numbers that looks most like timings.
fn likeliest_value(shape: &Shape, time: Option<&TimeColumns>) -> Option<Column> {
    let is_candidate = |column: &&Column| {
        shape.cells(column).any(Quantity::is_one)
            && shape.is_numeric(column)
            && !shape.cells(column).all(time::is_plausible)
            && time.is_none_or(|time| !time.0.contains(column))
    };
    let likelihood = |column: &&Column| {
        let cells: Vec<&str> = shape.cells(column).collect();
        let is_code = heading::is_about_codes(&column.heading)
            || cells.iter().all(|cell| STATUSES.split(' ').any(|status| status == *cell));
        let is_next = |pair: &[&str]| {
            let [this, next] = [pair[0], pair[1]].map(|cell| cell.parse::<u32>().map(u64::from));
            this.is_ok_and(|this| next == Ok(this + 1))
        };
        let is_sequence = cells.len() > 1 && cells.windows(2).all(is_next);
        let is_timing =
            heading::words(&column.heading).iter().any(|it| heading::is_about_timing(it));
        let is_measured = cells.iter().any(|cell| !cell.bytes().all(|byte| byte.is_ascii_digit()));
        let distinct = cells.iter().collect::<HashSet<_>>().len();
        // Beside another heading about timing, a bare `time` is more likely the clock.
        let is_clock = heading::plain(&column.heading) == "time";
        let variety = if is_timing { (false, 0) } else { (is_measured, distinct) };
        (is_timing, !is_clock && !is_code && (is_timing || !is_sequence), variety)
    };
    // Reversed, so that the first of equals wins.
    shape.columns.iter().rev().filter(is_candidate).max_by_key(likelihood).cloned()
}
