//! Splits text into rows and cells.
//!
//! The `csv` crate will not do here: it misnumbers lines after a blank line or a CRLF, lets an open
//! quote swallow any amount of memory, and keeps the quotes of a cell that follows a space.

use std::io::BufRead;

use anyhow::{bail, ensure};

use super::text::Lines;
use crate::format::statsd::MAX_LINE_BYTES;

pub struct Row {
    /// The line that it starts on.
    pub number: u64,
    pub text: String,
    /// Whether `text` replaces bytes that were not UTF-8.
    pub is_lossy: bool,
    /// Trimmed, and without the empty ones at the end.
    pub cells: Vec<String>,
}

pub struct Rows<R> {
    lines: Lines<R>,
    delimiter: char,
}

impl<R: BufRead> Rows<R> {
    pub fn new(text: R, delimiter: char) -> Self {
        Self { lines: Lines::new(text, MAX_LINE_BYTES), delimiter }
    }

    fn read(&mut self) -> anyhow::Result<Option<Row>> {
        let Some((number, line)) = self.lines.next()? else {
            return Ok(None);
        };
        let mut bytes = line.to_vec();
        loop {
            ensure!(
                bytes.len() <= MAX_LINE_BYTES,
                "line {number}: the row is longer than 64 KiB, or a quote is never closed"
            );
            let text = String::from_utf8_lossy(&bytes);
            if let Some(cells) = split(&text, self.delimiter) {
                let is_lossy = text.as_bytes() != bytes;
                return Ok(Some(Row { number, text: text.into_owned(), is_lossy, cells }));
            }
            // Only a line with a quote in it can close the cell.
            while bytes.len() <= MAX_LINE_BYTES {
                let Some((_, line)) = self.lines.next()? else {
                    bail!("line {number}: a quote is never closed");
                };
                bytes.push(b'\n');
                bytes.extend_from_slice(line);
                if line.contains(&b'"') {
                    break;
                }
            }
        }
    }
}

impl<R: BufRead> Iterator for Rows<R> {
    type Item = anyhow::Result<Row>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read().transpose()
    }
}

/// `None` if a quoted cell goes on in the next line.
fn split(text: &str, delimiter: char) -> Option<Vec<String>> {
    let (mut cells, mut remaining) = (Vec::new(), Some(text));
    while let Some(mut rest) = remaining {
        let mut cell = String::new();
        rest = rest.trim_start_matches(' ');
        let mut is_reopened = false;
        while let Some(inside) = rest.strip_prefix('"') {
            let (quoted, after) = inside.split_once('"')?;
            cell.extend(std::mem::replace(&mut is_reopened, true).then_some('"'));
            cell.push_str(quoted);
            rest = after;
        }
        let end = rest.split_once(delimiter);
        cell.push_str(end.map_or(rest, |(bare, _)| bare));
        remaining = end.map(|(_, next)| next);
        // DOS ends a file with Ctrl-Z.
        let is_padding =
            |c: char| c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}' | '\x1a');
        cells.push(cell.trim_matches(is_padding).to_owned());
    }
    while cells.pop_if(|cell| cell.is_empty()).is_some() {}
    Some(cells)
}
