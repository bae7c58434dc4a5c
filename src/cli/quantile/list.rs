//! Reads numbers that are in no table: one on each line, or a single line of them.

use std::io::BufRead;

use anyhow::{Context, Result, bail, ensure};

use super::values::Values;
use crate::format::table::number::{Decimal, is_missing, starts_like_a_number};
use crate::format::table::rows::{Row, Rows};
use crate::format::table::text::excerpt;
use crate::format::table::unit::Quantity;
use crate::format::table::{Syntax, heading, split_at_mark, split_at_spaces, trim};

/// The most lines of titles and headings before the first number.
const MAX_HEADINGS: usize = 10;

struct List<'a, F> {
    values: &'a mut Values,
    take: F,
    headings: Vec<(u64, String)>,
    /// A first line of several numbers. They are the values, as from `echo 1 2 3`, if nothing follows.
    only_line: Option<Row>,
    notes: Vec<String>,
}

/// Calls `take` with each number. Returns notes on what was skipped.
pub fn read(
    input: impl BufRead,
    values: &mut Values,
    take: impl FnMut(f64) -> Result<()>,
) -> Result<Vec<String>> {
    let mut list = List { values, take, headings: Vec::new(), only_line: None, notes: Vec::new() };
    let mut rows = Rows::new(input, Syntax::Lines);
    while list.headings.len() <= MAX_HEADINGS
        && let Some(row) = rows.read()?
    {
        let line = trim(&row.text);
        if !is_blank(line) {
            list.line(line, row.number).with_context(|| format!("line {}", row.number))?;
        }
    }
    if let Some(row) = list.only_line.take() {
        row.cells.iter().try_for_each(|cell| list.value(cell, row.number))?;
    }
    if let (0, Some((number, text))) = (list.values.count, list.headings.first()) {
        bail!("found no numbers: line {number} is {}", excerpt(text));
    }
    for (number, text) in &list.headings {
        list.notes.push(format!("skipped line {number} as a heading: {}", excerpt(text)));
    }
    list.notes.extend(list.headings.iter().find_map(|(_, text)| heading::computed_note(text)));
    Ok(list.notes)
}

impl<F: FnMut(f64) -> Result<()>> List<'_, F> {
    fn line(&mut self, line: &str, number: u64) -> Result<()> {
        if let Some(first) = self.only_line.take() {
            ensure!(
                self.accept_as_one_number(&first.text),
                "line {} had {} numbers and more lines follow; choose one with --column, or put one number on each line",
                first.number,
                first.cells.len()
            );
            self.value(&first.text, first.number)?;
        }
        if self.values.count > 0 { self.value(line, number) } else { self.first_line(line, number) }
    }

    /// Reads a line that comes before any number.
    fn first_line(&mut self, line: &str, number: u64) -> Result<()> {
        let quantity = Quantity::parse(unquote(line), self.values.mark);
        if is_missing(unquote(line)) || quantity.is_some_and(|it| !matches!(it, Quantity::Bare(_)))
        {
            return self.value(line, number);
        }
        let (mark, cells) = split(line, self.values.mark);
        let is_number = |cell: &String| self.values.is_number(cell);
        let is_row = cells.len() > 1 && mark.is_some() && cells.iter().any(is_number);
        let may_have_decimal_comma =
            cells.len() == 2 && mark == Some(',') && is_number(&cells[0]) && !line.contains('.');
        if !is_row && !starts_like_a_number(line) {
            self.headings.push((number, line.to_owned()));
        } else if cells.len() < 2 || may_have_decimal_comma {
            self.value(line, number)?;
        } else if self.headings.is_empty() && cells.iter().all(is_number) {
            self.only_line = Some(Row { number, text: line.to_owned(), cells, ..Row::default() });
        } else {
            ensure!(
                self.accept_as_one_number(line),
                "{} has {} columns",
                excerpt(line),
                cells.len()
            );
            self.value(line, number)?;
        }
        Ok(())
    }

    /// Whether a first line of several cells is rather one number, such as 1,234.5, in which case a
    /// note says so. With a space in it, as in 100 200, columns are more likely.
    fn accept_as_one_number(&mut self, line: &str) -> bool {
        let is_number = !line.contains(' ') && self.values.is_number(line);
        if is_number {
            self.notes
                .push(format!("read {line:?} as one number; if it is a row, choose a --column"));
        }
        is_number
    }

    fn value(&mut self, text: &str, number: u64) -> Result<()> {
        let value = self.values.read(unquote(text.trim_end_matches([',', ';'])), number)?;
        value.map_or(Ok(()), &mut self.take)
    }
}

/// The first of tab, semicolon, comma and bar that `line` has outside quotes, and its cells between those or spaces.
fn split(line: &str, decimal: Decimal) -> (Option<char>, Vec<String>) {
    let mut marks = "\t;,|".chars().filter(|&mark| mark != decimal.character());
    let mark = marks.find(|&mark| line.split('"').step_by(2).any(|text| text.contains(mark)));
    let mut cells = Vec::new();
    match mark {
        Some(mark) if !split_at_mark(line, mark, &mut cells) => cells.clear(),
        Some(_) => while cells.pop_if(|cell| cell.is_empty()).is_some() {},
        None => split_at_spaces(line, &mut cells),
    }
    (mark, cells)
}

/// Whether a line is a comment, or has nothing but separators.
fn is_blank(line: &str) -> bool {
    line.starts_with('#') || line.chars().all(|c| matches!(c, ',' | ';' | '"' | '\t' | ' '))
}

fn unquote(text: &str) -> &str {
    let text = trim(text);
    text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).map_or(text, trim)
}
