//! Finds the columns of a table that hold its times.

use std::borrow::Cow;

use super::heading::TIME;
use super::number::{self, Decimal};
use super::rows::Row;
use super::shape::{Column, Shape};
use super::syntax::Syntax;
use super::time::{self, DateOrder};

/// How many columns are tried for times. Trying one reads every heading, and a line may have a million cells.
const SEARCHED_COLUMNS: usize = 100;

/// The columns that together hold a time: a date, perhaps a time of day, and perhaps an offset.
#[derive(Clone, Debug, PartialEq)]
pub struct TimeColumns(pub Vec<Column>);

impl TimeColumns {
    /// `column`, with the neighbours that complete it.
    pub fn around(column: &Column, shape: &Shape) -> Self {
        let example = |column: &Column| shape.cells(column).next().unwrap_or_default().to_owned();
        let beside =
            |column: &Column, step| shape.columns.get(column.index?.checked_add_signed(step)?);
        let mut parts = vec![column.clone()];
        if is_time_of_day(&example(column)) {
            parts.splice(0..0, shape.known(&["date"]).or(beside(column, -1)).cloned());
        } else if !example(column).contains(':') && time::parse_epoch(&example(column)).is_none() {
            let mut others = shape.known(&["time"]).into_iter().chain(beside(column, 1));
            parts.extend(others.find(|other| is_time_of_day(&example(other))).cloned());
        }
        if shape.syntax == Syntax::Spaced && parts.iter().any(|part| example(part).contains(':')) {
            let next = parts.last().and_then(|last| beside(last, 1));
            parts.extend(next.filter(|next| is_zone(&example(next))).cloned());
        }
        Self(parts)
    }

    /// The columns whose cells are times, by the usual headings if they have them. `taken` are not considered.
    pub fn find(shape: &Shape, taken: &[&Column]) -> Option<Self> {
        let is_free = |column: &&Column| !taken.contains(column);
        let named = || TIME.iter().filter_map(|name| shape.known(&[name])).filter(is_free);
        let has_times = |found: &Self| {
            let times = shape.sample.iter().map(|row| found.text(row));
            let times: Vec<_> = times.filter(|text| !text.is_empty()).collect();
            times.iter().filter(|text| time::is_plausible(text)).count() * 2 >= times.len().max(1)
        };
        let candidates = named().chain(shape.columns.iter().take(SEARCHED_COLUMNS).filter(is_free));
        let plausible = candidates.map(|column| Self::around(column, shape)).find(has_times);
        // A column headed `time` may hold durations. If it holds nothing readable, its rows must say why.
        let is_unreadable = |column: &&Column| {
            shape.cells(column).all(|cell| time::parse(cell, DateOrder::Dmy, None).is_err())
        };
        let is_damaged = |column: &&Column| shape.cells(column).next().is_some_and(is_damaged_time);
        let damaged = || shape.columns.iter().filter(is_free).find(is_damaged);
        plausible
            .or_else(|| Some(Self::around(named().find(is_unreadable).or_else(damaged)?, shape)))
    }

    /// A row's time, without the brackets that logs put around it.
    pub fn text<'a>(&self, row: &'a Row) -> Cow<'a, str> {
        let part = |column: &Column| column.cell(row).trim_matches(['[', ']']);
        match &self.0[..] {
            [only] => part(only).into(),
            parts => parts.iter().map(part).collect::<Vec<_>>().join(" ").into(),
        }
    }
}

/// Whether a cell is a time of day with no date, or an epoch time that a spreadsheet has reformatted.
fn is_damaged_time(cell: &str) -> bool {
    let is_epoch =
        |mark| number::parse(cell, mark).is_some_and(|it| time::is_plausible(&format!("{it:.0}")));
    (is_time_of_day(cell) && cell.len() >= 8) || Decimal::BOTH.into_iter().any(is_epoch)
}

fn is_time_of_day(cell: &str) -> bool {
    let hours = cell.split_once(':').map_or("", |(hours, _)| hours);
    (1..=2).contains(&hours.len()) && hours.bytes().all(|byte| byte.is_ascii_digit())
}

fn is_zone(cell: &str) -> bool {
    let cell = cell.trim_end_matches(']');
    let digits = cell.strip_prefix(['+', '-']).unwrap_or_default().replace(':', "");
    matches!(cell, "UTC" | "GMT" | "AM" | "PM")
        || (digits.len() == 4 && digits.bytes().all(|byte| byte.is_ascii_digit()))
}
