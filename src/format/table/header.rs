//! Tells a table's titles, its header and its rows apart.

use super::cells::key_and_value;
use super::heading::{self, SERIES, TIME, VALUE};
use super::number::{is_missing, starts_like_a_number};
use super::rows::Row;
use super::syntax::Syntax;
use super::time;
use super::unit::Quantity;

/// How many lines with numbers in them a title may have.
const MAX_TITLES_WITH_NUMBERS: usize = 20;

/// The columns that the user gave.
pub struct Wanted<'a> {
    pub headings: Vec<&'a str>,
    /// The index of the values, if they were given by position.
    pub value_index: Option<usize>,
}

/// The first lines of a file that are not blank, as one syntax splits them.
pub struct Split<'a> {
    pub syntax: Syntax,
    pub rows: Vec<Row>,
    pub wanted: &'a Wanted<'a>,
}

impl Split<'_> {
    /// How many cells of a row are numbers.
    pub fn numbers_in(&self, row: &Row) -> usize {
        let is_number = |cell: &&str| match key_and_value(cell) {
            Some((_, value)) if self.syntax == Syntax::Spaced => Quantity::is_one(value),
            _ => Quantity::is_one(cell),
        };
        if row.is_comment() { 0 } else { row.filled().filter(is_number).count() }
    }

    fn has_data(&self, row: &Row) -> bool {
        self.numbers_in(row) > 0 || (!row.is_comment() && row.filled().any(time::is_plausible))
    }

    /// Whether a row could be a header: it has only words, among which `99%` counts.
    fn is_wordy(&self, row: &Row) -> bool {
        let is_word = |cell: &str| {
            let is_value = Quantity::is_one(cell) || time::is_plausible(cell) || is_missing(cell);
            let is_field = self.syntax == Syntax::Spaced && key_and_value(cell).is_some();
            heading::is_percentile(cell) || !(is_value || is_field)
        };
        !row.text.starts_with("# ") && row.filled().all(is_word)
    }

    /// Whether some later row has a cell under each of the headings in row `header`, and no more.
    fn fits(&self, header: usize) -> bool {
        let headings = self.rows[header].cells.len();
        let mut later = self.rows[header + 1..].iter().filter(|row| self.has_data(row));
        later.any(|row| (row.cells.len()..=row.width).contains(&headings))
    }

    /// The indices of the rows that are high enough to be the header.
    fn top(&self) -> impl Iterator<Item = usize> {
        let mut with_data = (0..self.rows.len()).filter(|&index| self.has_data(&self.rows[index]));
        0..with_data.nth(MAX_TITLES_WITH_NUMBERS).unwrap_or(self.rows.len())
    }

    /// The first row that has every heading that the user named. One with a single cell may be a title.
    pub fn named_header(&self) -> Option<usize> {
        let names = &self.wanted.headings;
        let name = *names.first()?;
        let is_key = |cell: &str| key_and_value(cell).is_some_and(|(key, _)| key == name);
        if self.syntax == Syntax::Spaced && self.rows.iter().flat_map(Row::filled).any(is_key) {
            return None;
        }
        let has_all = |index: &usize| {
            let row = &self.rows[*index];
            names.iter().all(|name| row.filled().any(|cell| heading::is_named(cell, name)))
        };
        self.top().filter(has_all).min_by_key(|&index| self.rows[index].cells.len() < 2)
    }

    /// The first row with the most of the usual headings for time, series and value.
    pub fn usual_header(&self) -> Option<usize> {
        let rank = |index: usize| {
            let row = &self.rows[index];
            let headings: Vec<_> = row.filled().map(heading::plain).collect();
            let has = |names: &&[&str]| headings.iter().any(|it| names.contains(&it.as_str()));
            let known = [TIME, SERIES, VALUE].into_iter().filter(has).count();
            // Grafana's series may be named by numbers: `Time,200,404`.
            let is_over_times = headings.first().is_some_and(|first| first == "time")
                && self.rows.get(index + 1).is_some_and(|next| time::is_plausible(next.cell(0)));
            let is_header = match known {
                0 => false,
                3 => !row.text.starts_with("# "),
                _ if headings.len() < 2 => false,
                _ => {
                    (is_over_times && !row.filled().any(time::is_plausible) || self.is_wordy(row))
                        && self.fits(index)
                }
            };
            is_header.then_some((3 - known, index))
        };
        self.top().filter_map(rank).min().map(|(_, index)| index)
    }

    /// The indices of the header, if there is one, and of the first row of values.
    pub fn locate(&self) -> (Option<usize>, usize) {
        if let Some(header) = self.named_header() {
            return (Some(header), header + 1);
        }
        let usual = self.usual_header();
        let after_header = usual.map_or(0, |header| header + 1);
        let column = self.wanted.value_index;
        let by_position = column.and_then(|column| self.first_number_in(column, after_header));
        let mut first = match (by_position, usual) {
            (Some(first), _) => first,
            (None, Some(_)) => after_header,
            (None, None) => self.first_with_data(),
        };
        let header = usual.or_else(|| {
            let could_be = |&index: &usize| self.is_wordy(&self.rows[index]) && self.fits(index);
            (0..first).filter(could_be).max_by_key(|&index| self.rows[index].filled().count())
        });
        // Just above the first good row may be bad ones, which must be reported and not skipped as titles.
        while first > header.map_or(0, |header| header + 1) {
            let (above, row) = (&self.rows[first - 1], self.rows.get(first));
            let cell = column.map(|column| above.cell(column));
            let is_alike =
                self.syntax != Syntax::Spaced && row.is_some_and(|it| it.width == above.width);
            let is_row = match header {
                Some(_) => self.has_data(above) || cell.is_none_or(is_missing),
                None if cell.is_some_and(|cell| !cell.is_empty() && is_missing(cell)) => true,
                None => self.has_data(above) && (is_alike || time::is_plausible(above.cell(0))),
            };
            if !is_row {
                break;
            }
            first -= 1;
        }
        (header, first)
    }

    fn first_number_in(&self, column: usize, from: usize) -> Option<usize> {
        let cell = |index: usize| self.rows.get(index).map_or("", |row| row.cell(column));
        (from..self.rows.len()).find(|&index| {
            let is_heading = heading::is_percentile(cell(index)) && !cell(index + 1).ends_with('%');
            !self.rows[index].is_comment()
                && starts_like_a_number(cell(index))
                && !(is_heading && index + 1 < self.rows.len())
        })
    }

    /// The first row with a number or a time that is not too narrow to be more than a title.
    fn first_with_data(&self) -> usize {
        let with_data = || self.rows.iter().enumerate().filter(|(_, row)| self.has_data(row));
        let mut widths: Vec<_> = with_data().map(|(_, row)| row.width).collect();
        widths.sort_unstable();
        let least = widths.get(widths.len() / 2).map_or(0, |&usual| usual.min(3));
        let found = with_data().find(|(_, row)| row.width >= least && !self.is_wordy(row));
        found.or(with_data().next()).map_or(self.rows.len(), |(index, _)| index)
    }
}
