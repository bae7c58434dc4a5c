//! Finds how a file's lines split, and its columns, from its first rows.

use std::collections::HashSet;

use super::cells::key_and_value;
use super::header::{Split, Wanted};
use super::heading;
use super::number::{is_missing, is_number};
use super::options::{Options, position};
use super::rows::Row;
use super::separator::{SAMPLED_ROWS, best_split, first_rows};
use super::syntax::{SAMPLE_HEADINGS, Syntax};
use super::time;
use super::unit::Quantity;

/// Keys may be missing from most rows, so more of those are searched.
const ROWS_SEARCHED_FOR_KEYS: usize = 10_000;
const MAX_KEYS: usize = 500;
/// JMeter's first columns, for the versions that write no header.
const JMETER_HEADINGS: &str =
    "timeStamp elapsed label responseCode responseMessage threadName dataType success";

#[derive(Clone, Debug, PartialEq)]
pub struct Column {
    /// Empty if it has none.
    pub heading: String,
    /// Its index. Without one, it is the cell `heading=value`, wherever that is.
    pub index: Option<usize>,
}

impl Column {
    /// Its cell in `row`, which is empty if the row lacks it.
    pub fn cell<'a>(&self, row: &'a Row) -> &'a str {
        let keyed = |cell: &'a String| {
            let (key, rest) = cell.split_at_checked(self.heading.len())?;
            rest.strip_prefix('=').filter(|_| key.eq_ignore_ascii_case(&self.heading))
        };
        match self.index {
            Some(index) => row.cell(index),
            None => row.cells.iter().find_map(keyed).unwrap_or_default(),
        }
    }

    /// What the user would call it: its heading, or else its position.
    pub fn name(&self) -> String {
        match self.index {
            Some(index) if self.heading.is_empty() || position(&self.heading).is_some() => {
                (index + 1).to_string()
            }
            _ => self.heading.clone(),
        }
    }
}

pub struct Shape {
    pub syntax: Syntax,
    pub columns: Vec<Column>,
    pub header: Option<Row>,
    /// Whether the header is a comment, `#Fields:`, as in the logs of IIS and CloudFront.
    pub is_w3c: bool,
    /// The lines above the first row that are neither blank, comments nor the header.
    pub titles: Vec<Row>,
    /// The number of the line at which the rows start.
    pub first_line: u64,
    /// The first rows.
    pub sample: Vec<Row>,
}

impl Shape {
    /// The shape of the text that begins with `start`. The user may want one column besides those in `options`.
    pub fn find(start: &[u8], options: &Options, also_wanted: Option<&str>) -> Self {
        let Some(syntax) = Syntax::of_records(start) else {
            let wanted = Wanted {
                headings: options
                    .columns()
                    .chain(also_wanted)
                    .filter(|it| position(it).is_none())
                    .collect(),
                value_index: options.value_column.first().and_then(|name| position(name)),
            };
            return Self::of_cells(start, best_split(start, &wanted, options.mark()));
        };
        let is_json = syntax == Syntax::JsonLines;
        let sample = first_rows(start, syntax, if is_json { 0 } else { SAMPLED_ROWS });
        let (columns, titles) =
            (numbered(if is_json { &[] } else { &SAMPLE_HEADINGS }), Vec::new());
        let mut shape =
            Self { syntax, columns, header: None, is_w3c: false, titles, first_line: 1, sample };
        if is_json {
            shape.add_keys(start);
        }
        shape
    }

    fn of_cells(start: &[u8], split: Split<'_>) -> Self {
        let fields = split.rows.iter().position(|row| w3c_fields(row).is_some());
        let (header, first) = fields.map_or_else(|| split.locate(), |at| (Some(at), at + 1));
        let Split { syntax, rows: mut titles, .. } = split;
        let mut sample = titles.split_off(first);
        let after = |row: &Row| row.number + row.text.matches('\n').count() as u64 + 1;
        let first_line = sample.first().map(|row| row.number).filter(|_| header.is_none());
        let first_line = first_line.or(titles.last().map(after)).unwrap_or(1);
        let mut header = header.map(|index| titles.remove(index));
        if let Some(header) = &mut header {
            header.cells = w3c_fields(header).unwrap_or(std::mem::take(&mut header.cells));
        }
        titles.retain(|row| !row.is_comment());
        sample.retain(|row| {
            !row.is_comment() && header.as_ref().is_none_or(|it| it.cells != row.cells)
        });

        let mut headings: Vec<&str> = match (&header, sample.first()) {
            (Some(header), _) => header.cells.iter().map(String::as_str).collect(),
            (None, Some(row)) if is_from_jmeter(row) => JMETER_HEADINGS.split(' ').collect(),
            _ => Vec::new(),
        };
        if header.is_none() {
            let widest = sample.iter().map(|row| row.cells.len()).max().unwrap_or(0);
            headings.resize(widest.max(headings.len()), "");
        }
        let (columns, is_w3c) = (numbered(&headings), fields.is_some());
        let mut shape = Self { syntax, columns, header, is_w3c, titles, first_line, sample };
        if syntax == Syntax::Spaced && shape.header.is_none() {
            shape.add_keys(start);
        }
        shape
    }

    /// Adds a column for each `key=value`. The sample becomes the first rows, and each that brought a key.
    fn add_keys(&mut self, start: &[u8]) {
        let (mut seen, is_json) = (HashSet::new(), self.syntax == Syntax::JsonLines);
        for row in first_rows(start, self.syntax, ROWS_SEARCHED_FOR_KEYS) {
            let known = seen.len();
            for (index, cell) in row.cells.iter().enumerate().filter(|_| !row.is_comment()) {
                let pair = if is_json { cell.split_once('=') } else { key_and_value(cell) };
                let Some((key, _)) = pair else { continue };
                if seen.len() < MAX_KEYS && seen.insert(key.to_owned()) {
                    let column = Column { heading: key.to_owned(), index: None };
                    // In a log's first row, the key also answers to its position.
                    let is_first = self.sample.first().is_some_and(|it| it.number == row.number);
                    match self.columns.get_mut(index).filter(|_| is_first && !is_json) {
                        Some(by_position) => *by_position = column,
                        None => self.columns.push(column),
                    }
                }
            }
            if seen.len() > known {
                self.first_line = self.first_line.min(row.number);
                self.titles.retain(|title| title.number < row.number);
            }
            let is_new = self.sample.last().is_none_or(|last| last.number < row.number);
            if is_new && (seen.len() > known || is_json && self.sample.len() < SAMPLED_ROWS) {
                self.sample.push(row);
            }
        }
    }

    /// The column that the user calls `name`.
    pub fn column(&self, name: &str) -> Option<Column> {
        let by_heading = || self.columns.iter().find(|it| heading::is_named(&it.heading, name));
        let Some(index) = position(name) else { return by_heading().cloned() };
        // Rows may have more cells than there are headings.
        let is_filled = self.sample.iter().any(|row| index < row.width);
        let unnamed = is_filled.then(|| Column { heading: String::new(), index: Some(index) });
        self.columns.get(index).or_else(by_heading).cloned().or(unnamed)
    }

    /// The column with the best of these [plain](heading::plain) headings.
    pub fn known(&self, headings: &[&str]) -> Option<&Column> {
        let with =
            |name: &&str| self.columns.iter().find(|it| heading::plain(&it.heading) == *name);
        headings.iter().find_map(with)
    }

    /// A note, if any heading is a percentile's, as in a load tester's summary.
    pub fn computed_note(&self) -> Option<String> {
        let column = self.columns.iter().find(|column| heading::is_percentile(&column.heading))?;
        heading::computed_note(&column.heading)
    }

    /// A column's cells in the sample, without the missing ones.
    pub fn cells<'a>(&'a self, column: &'a Column) -> impl Iterator<Item = &'a str> {
        self.sample.iter().map(|row| column.cell(row)).filter(|cell| !is_missing(cell))
    }

    /// Whether a column has no more text than numbers in the sample.
    pub fn is_numeric(&self, column: &Column) -> bool {
        self.cells(column).filter(|cell| Quantity::is_one(cell)).count() * 2
            >= self.cells(column).count()
    }
}

/// The headings in a `#Fields:` comment.
pub fn w3c_fields(row: &Row) -> Option<Vec<String>> {
    Some(row.text.strip_prefix("#Fields:")?.split_whitespace().map(str::to_owned).collect())
}

fn is_from_jmeter(row: &Row) -> bool {
    time::is_plausible(row.cell(0))
        && is_number(row.cell(1))
        && matches!(row.cell(7), "true" | "false")
}

fn numbered(headings: &[&str]) -> Vec<Column> {
    let column = |(index, heading): (usize, &&str)| Column {
        heading: heading.to_string(),
        index: Some(index),
    };
    headings.iter().enumerate().map(column).collect()
}
