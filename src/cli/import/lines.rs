//! Numbered lines, with any line ending, in bounded memory.

use std::io::{self, BufRead};

use crate::cli::client::inert;
use crate::statsd::MAX_LINE_BYTES;

const QUOTED_CHARACTERS: usize = 100;

pub struct Lines<R> {
    input: R,
    line: Vec<u8>,
    number: u64,
    follows_return: bool,
}

impl<R: BufRead> Lines<R> {
    pub fn new(input: R) -> Self {
        Self { input, line: Vec::new(), number: 0, follows_return: false }
    }

    /// The next line without its ending. A long one is cut to one byte over [`MAX_LINE_BYTES`].
    pub fn next(&mut self) -> io::Result<Option<(u64, &[u8])>> {
        self.line.clear();
        if std::mem::take(&mut self.follows_return) && self.input.fill_buf()?.starts_with(b"\n") {
            self.input.consume(1);
        }
        loop {
            let buffer = self.input.fill_buf()?;
            if buffer.is_empty() && self.line.is_empty() {
                return Ok(None);
            }
            let ending = memchr::memchr2(b'\n', b'\r', buffer);
            let length = ending.unwrap_or(buffer.len());
            self.line
                .extend_from_slice(&buffer[..length.min(MAX_LINE_BYTES + 1 - self.line.len())]);
            self.follows_return = buffer.get(length) == Some(&b'\r');
            self.input.consume(length + usize::from(ending.is_some()));
            if ending.is_some() || length == 0 {
                self.number += 1;
                // Files that were joined with `cat` keep their byte-order marks.
                let line = self.line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&self.line);
                return Ok(Some((self.number, line)));
            }
        }
    }
}

/// The start of a user's text, fit to stand in a message.
pub fn quoted(text: &str) -> String {
    let start: String = text.chars().take(QUOTED_CHARACTERS).collect();
    format!("\"{}{}\"", inert(&start), if start.len() < text.len() { "…" } else { "" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_ending_counts_once_wherever_the_buffer_ends() {
        let text = format!("a\r\n\nb\rc\n{}\r\nd", "x".repeat(100_000));
        for capacity in [1, 2, 3, 4096] {
            let mut lines = Lines::new(io::BufReader::with_capacity(capacity, text.as_bytes()));
            let found: Vec<_> = std::iter::from_fn(|| {
                lines.next().unwrap().map(|(number, line)| (number, line.len()))
            })
            .collect();
            assert_eq!(found, [(1, 1), (2, 0), (3, 1), (4, 1), (5, MAX_LINE_BYTES + 1), (6, 1)]);
        }
    }
}
