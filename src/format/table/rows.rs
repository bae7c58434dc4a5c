//! Reads text as numbered rows of cells.

use std::borrow::Cow;
use std::io::BufRead;

use anyhow::{Context, ensure};

use super::cells::trim;
use super::number::is_number;
use super::syntax::{Syntax, Unsplit};
use super::text::Lines;

const MAX_ROW_BYTES: usize = 1 << 20;

/// The text ended inside the quoted cell of the row on this line.
#[derive(Debug, thiserror::Error)]
#[error("line {0}: a quote is never closed")]
pub struct UnclosedQuote(u64);

#[derive(Clone, Debug, Default)]
pub struct Row {
    /// The number of the line that the row starts on.
    pub number: u64,
    pub text: String,
    /// Whether `text` replaces bytes that were not UTF-8.
    pub is_lossy: bool,
    /// The trimmed cells, without the empty ones at the end.
    pub cells: Vec<String>,
    /// How many cells there are, with the empty ones at the end.
    pub width: usize,
    /// Why the text could not be split.
    pub fault: Option<&'static str>,
}

impl Row {
    /// The cell at `index`, which is empty if the row is shorter.
    pub fn cell(&self, index: usize) -> &str {
        self.cells.get(index).map_or("", String::as_str)
    }

    pub fn filled(&self) -> impl Iterator<Item = &str> {
        self.cells.iter().map(String::as_str).filter(|cell| !cell.is_empty())
    }

    pub fn is_comment(&self) -> bool {
        self.text.trim_start().starts_with('#')
    }

    /// Whether it is empty, or a rule such as `----+----` under a header. A lone dash is a missing value.
    pub fn is_blank(&self) -> bool {
        let is_rule = || self.text.len() > 2 && self.text.chars().all(|c| "-=+|: \t".contains(c));
        self.fault.is_none() && (self.cells.is_empty() || is_rule())
    }

    fn append(&mut self, line: &[u8]) -> anyhow::Result<()> {
        ensure!(
            self.text.len() + line.len() <= MAX_ROW_BYTES,
            "line {} is longer than 1 MiB: put one number or row on each line, and close every quote",
            self.number
        );
        let text = String::from_utf8_lossy(line);
        self.is_lossy |= matches!(text, Cow::Owned(_));
        self.text.push_str(&text);
        Ok(())
    }
}

/// Reads rows, in bounded memory. A row is one line, unless a quoted cell holds line breaks.
pub struct Rows<R> {
    lines: Lines<R>,
    syntax: Syntax,
    row: Row,
}

impl<R: BufRead> Rows<R> {
    pub fn new(text: R, syntax: Syntax) -> Self {
        Self { lines: Lines::new(text, MAX_ROW_BYTES), syntax, row: Row::default() }
    }

    /// Passes over the lines before line `number`, from the start of the text.
    pub fn skip_to(&mut self, number: u64) -> anyhow::Result<()> {
        for _ in 1..number {
            self.lines.next()?;
        }
        Ok(())
    }

    /// After an error: the first line of the row at fault, split as if it had no quotes.
    pub fn without_quotes(&self) -> Row {
        let text = self.row.text.lines().next().unwrap_or_default().replace('"', "");
        let mut rows = Rows::new(text.as_bytes(), self.syntax);
        let row = rows.read().ok().flatten().cloned().unwrap_or_default();
        Row { number: self.row.number, ..row }
    }

    pub fn read(&mut self) -> anyhow::Result<Option<&Row>> {
        let Self { lines, syntax, row } = self;
        let next = lines.next().with_context(|| format!("cannot read past line {}", row.number))?;
        let Some((number, line)) = next else { return Ok(None) };
        (row.number, row.is_lossy, row.fault) = (number, false, None);
        row.text.clear();
        row.append(line)?;
        let first_line = row.text.len();
        while let Err(unsplit) = syntax.split(&row.text, &mut row.cells) {
            row.cells.clear();
            match unsplit {
                _ if row.is_comment() => break,
                Unsplit::Malformed(fault) => {
                    row.fault = Some(fault);
                    break;
                }
                Unsplit::OpenQuote => loop {
                    let (_, line) = lines.next()?.ok_or(UnclosedQuote(number))?;
                    row.text.push('\n');
                    row.append(line)?;
                    // Only a quote that is not doubled can close the cell, so only then is it split again.
                    if line.split(|&byte| byte != b'"').any(|quotes| quotes.len() % 2 == 1) {
                        break;
                    }
                },
            }
        }
        row.width = row.cells.len();
        while row.cells.pop_if(|cell| cell.is_empty()).is_some() {}
        if let Syntax::Marked(mark) = *syntax {
            ensure!(
                row.text.len() == first_line || !has_stray_quote(row, mark),
                "line {number}: a stray quote joins it to the lines after it: remove the quote, or close it"
            );
        }
        Ok(Some(row))
    }
}

/// Whether a row of several lines is really several rows: its quote closes in mid-cell, or its
/// first line and a later one would each be a whole row, with a number in the same column.
fn has_stray_quote(row: &Row, mark: char) -> bool {
    let (first, later) = row.text.split_once('\n').unwrap_or_default();
    let undoubled = later.replace("\"\"", "");
    let after_quote = undoubled.split_once('"').unwrap_or_default().1.trim_start_matches(' ');
    if !after_quote.is_empty() && !after_quote.starts_with(mark) {
        return true;
    }
    let numbers = |line: &str| line.split(mark).map(|it| is_number(trim(it))).collect::<Vec<_>>();
    let first = numbers(first);
    let is_alike = |other: Vec<bool>| {
        other.len() == first.len() && first.iter().zip(other).any(|(&one, other)| one && other)
    };
    first.len() >= row.width.max(2) && later.lines().map(numbers).any(is_alike)
}
