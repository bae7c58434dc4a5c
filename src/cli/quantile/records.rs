//! Lines and fields of text, as editors, spreadsheets and shells write them.

use std::io::BufRead;

use anyhow::{Context, Result, ensure};

/// The longest line, in bytes.
const MAX_LINE: usize = 1 << 20;

/// Reads lines that end in LF, CRLF or CR.
pub struct Lines<R> {
    input: R,
    after_cr: bool,
    /// The number of the line last read, from 1.
    pub number: u64,
}

impl<R: BufRead> Lines<R> {
    pub fn new(input: R) -> Self {
        Self { input, after_cr: false, number: 0 }
    }

    /// Appends the next line to `line`, and says whether there was one.
    pub fn append_next(&mut self, line: &mut Vec<u8>) -> Result<bool> {
        let start = line.len();
        self.number += 1;
        loop {
            let buffer = self
                .input
                .fill_buf()
                .with_context(|| format!("cannot read line {}", self.number))?;
            if buffer.is_empty() {
                return Ok(line.len() > start);
            }
            if std::mem::take(&mut self.after_cr) && buffer[0] == b'\n' {
                self.input.consume(1);
                continue;
            }
            let end = memchr::memchr2(b'\n', b'\r', buffer);
            line.extend_from_slice(&buffer[..end.unwrap_or(buffer.len())]);
            ensure!(
                line.len() <= MAX_LINE,
                "line {} is longer than 1 MiB; put one number on each line",
                self.number
            );
            self.after_cr = end.is_some_and(|end| buffer[end] == b'\r');
            let used = end.map_or(buffer.len(), |end| end + 1);
            self.input.consume(used);
            if end.is_some() {
                return Ok(true);
            }
        }
    }
}

/// What stands between fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Separator {
    Mark(char),
    Spaces,
}

impl Separator {
    /// The first of tab, semicolon, comma and bar that `line` has outside quotes.
    pub fn of(line: &str, decimal_comma: bool) -> Self {
        let unquoted = || line.split('"').step_by(2);
        let mut marks =
            ['\t', ';', ',', '|'].into_iter().filter(|&mark| mark != ',' || !decimal_comma);
        marks
            .find(|&mark| unquoted().any(|text| text.contains(mark)))
            .map_or(Self::Spaces, Self::Mark)
    }

    /// The trimmed and unquoted fields, without empty ones at the end. `None` if a quote is still open.
    pub fn split(self, line: &str) -> Option<Vec<&str>> {
        let (mut fields, mut start, mut quoted) = (Vec::new(), 0, false);
        for (at, character) in line.char_indices() {
            let separates = match self {
                Self::Mark(mark) => character == mark,
                Self::Spaces => character == ' ' || character == '\t',
            };
            if character == '"' {
                // A quote inside a bare field, such as 12" pipe, is only a character.
                quoted = !quoted && trim(&line[start..=at]).starts_with('"');
            } else if separates && !quoted {
                fields.push(&line[start..at]);
                start = at + 1;
            }
        }
        fields.push(&line[start..]);
        fields.retain(|field| self != Self::Spaces || !trim(field).is_empty());
        fields.iter_mut().for_each(|field| *field = unquote(field));
        while fields.pop_if(|field| field.is_empty()).is_some() {}
        (!quoted).then_some(fields)
    }
}

/// Also drops the invisible characters that pasting and joining files leave, and DOS's end of file.
pub fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| {
        c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\u{1a}')
    })
}

pub fn unquote(field: &str) -> &str {
    let field = trim(field);
    field.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).map_or(field, trim)
}
