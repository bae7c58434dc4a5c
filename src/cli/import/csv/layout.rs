//! Finds a file's delimiter, its header or first row, and which column is which.

use std::borrow::Cow;

use anyhow::bail;

use super::series;
use crate::cli::client::quoted;
use crate::format::table::number::{self, Decimal};
use crate::format::table::rows::{Row, Rows};
use crate::format::table::time;
use crate::model::MetricType;

const DELIMITERS: [char; 3] = [',', ';', '\t'];
/// How far down the header or the first row may be.
const SEARCHED_ROWS: usize = 100;

/// The headings of each column, best first, as [`heading`] leaves them.
const TIME: &[&str] = &["time", "timestamp", "datetime", "ts", "date"];
const SERIES: &[&str] = &["series", "seriesname", "metric", "metricname", "name"];
const VALUE: &[&str] = &["value", "metricvalue"];
const KIND: &[&str] = &["type", "metrictype", "kind"];

#[derive(Default)]
pub struct Layout {
    pub delimiter: char,
    /// Messages about the titles and columns that are left out.
    pub notes: Vec<String>,
    /// The line of the header or the first row. Anything above it is a title.
    first_line: u64,
    /// The header's cells. Empty if there is no header.
    header: Vec<String>,
    /// A column of dates beside the column of times.
    date: Option<usize>,
    time: usize,
    series: usize,
    value: usize,
    kind: Option<usize>,
}

/// The cells of a row that matter. One that is missing is empty.
pub struct Cells<'a> {
    pub time: Cow<'a, str>,
    pub series: &'a str,
    pub value: &'a str,
    pub kind: &'a str,
}

impl Layout {
    /// The layout that the `start` of a file shows. `None` if it does not look like CSV at all.
    pub fn find(start: &[u8]) -> anyhow::Result<Option<Self>> {
        let tables = DELIMITERS.map(|delimiter| {
            let rows =
                Rows::new(start).split_at(delimiter).take(SEARCHED_ROWS).map_while(Result::ok);
            (delimiter, rows.collect::<Vec<_>>())
        });
        let earliest = |wanted: fn(&Row) -> bool| {
            let found = tables.iter().filter_map(|(delimiter, rows)| {
                Some((*delimiter, rows, rows.iter().position(wanted)?))
            });
            found.min_by_key(|(_, rows, position)| rows[*position].number)
        };
        let is_header =
            |row: &Row| [TIME, SERIES, VALUE].iter().all(|names| column(row, names).is_some());
        let (mut layout, title) = if let Some((delimiter, rows, position)) = earliest(is_header) {
            (Self::with_header(delimiter, &rows[position])?, &rows[..position])
        } else if let Some((_, rows, position)) = earliest(is_other_header) {
            let header = &rows[position];
            let missing =
                [TIME, SERIES, VALUE].into_iter().filter(|names| column(header, names).is_none());
            let missing: Vec<_> = missing.map(|names| names[0]).collect();
            bail!(
                "line {}: the header {} has no column named {}",
                header.number,
                quoted(&header.text),
                missing.join(" or ")
            );
        } else if let Some((delimiter, rows, position)) = earliest(is_data) {
            // Above the first valid row may be bad rows, which must be reported and not skipped as a title.
            let is_row = |row: &Row| match &row.cells[..] {
                [] => false,
                [_, _, _, ..] => true,
                [first, ..] => time::is_one(first) && row.text.contains(delimiter),
            };
            let first = rows.iter().position(is_row).unwrap_or(position);
            (Self::without_header(delimiter, rows[first].number), &rows[..first])
        } else {
            return Ok(None);
        };
        if let Some(row) = title.iter().find(|row| !is_blank(row) && !row.text.starts_with("sep="))
        {
            let note = format!(
                "skipping the title above line {}: {}",
                layout.first_line,
                quoted(&row.text)
            );
            layout.notes.insert(0, note);
        }
        Ok(Some(layout))
    }

    fn without_header(delimiter: char, first_line: u64) -> Self {
        Self {
            delimiter,
            first_line,
            time: 0,
            series: 1,
            value: 2,
            kind: Some(3),
            ..Self::default()
        }
    }

    fn with_header(delimiter: char, row: &Row) -> anyhow::Result<Self> {
        let [time, series, value] =
            [TIME, SERIES, VALUE].map(|names| column(row, names).unwrap_or(0));
        let date = column(row, &["date"]).filter(|_| heading(&row.cells[time]) == "time");
        let kind = column(row, KIND);
        let used: Vec<usize> = [time, series, value].into_iter().chain(date).chain(kind).collect();
        let mut notes = Vec::new();
        for (index, cell) in row.cells.iter().enumerate() {
            if used.contains(&index) || cell.is_empty() {
                continue;
            }
            if used.iter().any(|&index| heading(&row.cells[index]) == heading(cell)) {
                bail!("line {}: two columns are named {}", row.number, heading(cell));
            }
            notes.push(format!("ignoring the column {}", quoted(cell)));
        }
        let (first_line, header) = (row.number, row.cells.clone());
        Ok(Self { delimiter, notes, first_line, header, date, time, series, value, kind })
    }

    /// The cells of a row. `None` for a title, a header, a comment or an empty row.
    pub fn cells<'a>(&self, row: &'a Row) -> Option<Result<Cells<'a>, String>> {
        if row.number < self.first_line || is_blank(row) || row.cells == self.header {
            return None;
        }
        let width = if self.header.is_empty() { 4 } else { self.header.len() };
        if row.cells.len() > width {
            let (found, delimiter) = (row.cells.len(), self.delimiter);
            return Some(Err(format!(
                "{found} cells are too many: one with {delimiter:?} in it needs quotes"
            )));
        }
        let cell = |index: usize| row.cells.get(index).map_or("", String::as_str);
        let time = match self.date {
            Some(date) if !time::is_one(cell(self.time)) => {
                format!("{} {}", cell(date), cell(self.time)).into()
            }
            _ => cell(self.time).into(),
        };
        Some(Ok(Cells {
            time,
            series: cell(self.series),
            value: cell(self.value),
            kind: self.kind.map_or("", cell),
        }))
    }

    /// Reads a value. Between commas, a lone point is a decimal point, as every program writes it.
    pub fn number(&self, cell: &str, mark: Decimal) -> Option<f64> {
        let has_lone_point = self.delimiter == ',' && cell.contains('.') && !cell.contains(',');
        number::parse(cell, mark).filter(|_| mark == Decimal::Point || !has_lone_point)
    }
}

/// A heading without its case, its punctuation or a unit in brackets.
fn heading(cell: &str) -> String {
    let name = cell.split(['(', '[', '（']).next().unwrap_or_default();
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

fn column(row: &Row, names: &[&str]) -> Option<usize> {
    names.iter().find_map(|name| row.cells.iter().position(|cell| heading(cell) == *name))
}

fn is_blank(row: &Row) -> bool {
    row.cells.is_empty()
        || row.text.starts_with("# ")
        || (row.text.starts_with('#') && row.cells.len() == 1)
}

/// Whether a row is a header that lacks a column: several words and no numbers, with at least one known heading.
fn is_other_header(row: &Row) -> bool {
    let known = [TIME, SERIES, VALUE].iter().filter(|names| column(row, names).is_some()).count();
    let is_word =
        |cell: &String| !cell.contains('|') && !cell.starts_with(|c: char| c.is_ascii_digit());
    known > 0 && row.cells.len() > 1 && row.cells.iter().all(is_word) && !is_blank(row)
}

fn is_data(row: &Row) -> bool {
    let [time, _, value, rest @ ..] = &row.cells[..] else {
        return false;
    };
    let is_number =
        |cell: &str| Decimal::BOTH.iter().any(|&mark| number::parse(cell, mark).is_some());
    let has_type = rest.first().is_some_and(|kind| series::kind(kind, MetricType::Timer).is_ok());
    time::is_one(time)
        && (has_type || is_number(value) || rest.last().is_some_and(|last| is_number(last)))
}
