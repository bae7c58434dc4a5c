//! Splits text into rows and cells, as editors, spreadsheets and shells write them.
//!
//! The `csv` crate will not do here: it misnumbers lines after a blank line or a CRLF, lets an open
//! quote swallow any amount of memory, and keeps the quotes of a cell that follows a space.

use std::borrow::Cow;
use std::io::BufRead;

use anyhow::{Context, bail, ensure};

use super::text::Lines;

const MAX_ROW_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Separator {
    Mark(char),
    /// Any run of spaces and tabs.
    Spaces,
}

impl Separator {
    /// The first of tab, semicolon, comma and bar that `line` has outside quotes.
    pub fn of(line: &str, decimal_comma: bool) -> Self {
        let marks: &[char] = if decimal_comma { &['\t', ';', '|'] } else { &['\t', ';', ',', '|'] };
        let is_used = |mark: &char| line.split('"').step_by(2).any(|text| text.contains(*mark));
        marks.iter().copied().find(is_used).map_or(Self::Spaces, Self::Mark)
    }

    fn matches(self, character: char) -> bool {
        match self {
            Self::Mark(mark) => character == mark,
            Self::Spaces => character == ' ' || character == '\t',
        }
    }

    /// Fills `cells`, reusing their memory. Returns false if a quoted cell goes on in the next line.
    pub fn split(self, text: &str, cells: &mut Vec<String>) -> bool {
        let (mut rest, mut count) = (text, 0);
        while !rest.is_empty() {
            let Some((cell, after)) = self.first_cell(rest) else { return false };
            let cell = trim(&cell);
            match cells.get_mut(count) {
                Some(slot) => cell.clone_into(slot),
                None => cells.push(cell.to_owned()),
            }
            count += 1;
            rest = after;
        }
        cells.truncate(count);
        while cells.pop_if(|cell| cell.is_empty()).is_some() {}
        true
    }

    /// The first cell without its quotes, and the text after its separator. `None` if a quote stays open.
    fn first_cell(self, text: &str) -> Option<(Cow<'_, str>, &str)> {
        let separates = |c: char| self.matches(c);
        let text = text.trim_start_matches(|c| is_padding(c) && self != Self::Mark(c));
        let Some(inside) = text.strip_prefix('"') else {
            // A quote inside a bare cell, such as 12" pipe, is only a character.
            let (cell, after) = text.split_once(separates).unwrap_or((text, ""));
            return Some((cell.into(), after));
        };
        let (quoted, mut rest) = inside.split_once('"')?;
        let mut cell = Cow::Borrowed(quoted);
        loop {
            let (bare, after) = rest.split_once(separates).unwrap_or((rest, ""));
            // Some programs do not double the quotes inside a cell: "a "b" c, d".
            let is_reopened = bare.matches('"').count() % 2 == 1
                && after.split_once('"').is_some_and(|(before, _)| {
                    before.ends_with(|c| !separates(c) && !is_padding(c))
                });
            if !rest.starts_with('"') && !is_reopened {
                cell += bare;
                return Some((cell, after));
            }
            let (before, inside) = rest.split_once('"')?;
            let (quoted, after) = inside.split_once('"')?;
            cell.to_mut().extend([before, "\"", quoted]);
            rest = after;
        }
    }
}

/// Spaces, the invisible characters that pasting and joining files leave, and DOS's end of file.
fn is_padding(character: char) -> bool {
    character.is_whitespace() || matches!(character, '\u{feff}' | '\u{200b}' | '\u{1a}')
}

pub fn trim(text: &str) -> &str {
    text.trim_matches(is_padding)
}

#[derive(Clone, Default)]
pub struct Row {
    /// The number of the line that the row starts on.
    pub number: u64,
    pub text: String,
    /// Whether `text` replaces bytes that were not UTF-8.
    pub is_lossy: bool,
    /// The trimmed cells, without the empty ones at the end.
    pub cells: Vec<String>,
}

impl Row {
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
    row: Row,
}

impl<R: BufRead> Rows<R> {
    pub fn new(text: R) -> Self {
        Self { lines: Lines::new(text, MAX_ROW_BYTES), row: Row::default() }
    }

    /// The next row, split by the separator that `choose` gives for its text. If that is `None`,
    /// the row is one line with no cells.
    pub fn read(
        &mut self,
        choose: impl Fn(&str) -> Option<Separator>,
    ) -> anyhow::Result<Option<&Row>> {
        let Self { lines, row } = self;
        let next = lines.next().with_context(|| format!("cannot read past line {}", row.number))?;
        let Some((number, line)) = next else { return Ok(None) };
        (row.number, row.is_lossy) = (number, false);
        row.text.clear();
        row.append(line)?;
        while let Some(separator) = choose(&row.text) {
            if separator.split(&row.text, &mut row.cells) {
                return Ok(Some(row));
            }
            loop {
                let Some((_, line)) = lines.next()? else {
                    bail!("line {number}: a quote is never closed");
                };
                row.text.push('\n');
                row.append(line)?;
                // Only a quote that is not doubled can close the cell, so only then is it split again.
                if line.split(|&byte| byte != b'"').any(|quotes| quotes.len() % 2 == 1) {
                    break;
                }
            }
        }
        row.cells.clear();
        Ok(Some(row))
    }

    /// Every row, split at `delimiter`.
    pub fn split_at(mut self, delimiter: char) -> impl Iterator<Item = anyhow::Result<Row>> {
        std::iter::from_fn(move || {
            let row = self.read(|_| Some(Separator::Mark(delimiter)));
            row.map(Option::<&Row>::cloned).transpose()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_are_read_however_they_were_escaped() {
        for (text, first) in [
            (r#""a ""b"", c",1"#, r#"a "b", c"#),
            (r#""a "b" c, d",1"#, r#"a b" c, d"#),
            (r#""12" pipe","1""#, r#"12 pipe""#),
            (r#"12" pipe,1"#, r#"12" pipe"#),
            ("\t\u{a0}\"a,\n\"\"\nb\" ,1,,", "a,\n\"\nb"),
        ] {
            let row = Rows::new(text.as_bytes()).split_at(',').next().unwrap().unwrap();
            assert_eq!(row.cells, [first, "1"], "{text}");
        }
    }
}
