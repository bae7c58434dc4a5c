//! Reduces a line to its number and a fingerprint of everything else, without reading its grammar.
//!
//! Two lines with one fingerprint differ only in a number that is not negative. So if the first was
//! one timing or one increment, the second is the same with its own number.

use std::ops::Range;

use super::delimiters::{Delimiters, Kernel, Work, with_best_kernel};
use super::fingerprint::{self, KEYS, Keys};
use super::number::{ShortText, parse_number};
use crate::model::Fingerprint;

/// One line that is not empty.
#[derive(Clone, Copy, Debug)]
pub struct ScannedLine {
    /// Stands for the text before the number and the text after it.
    pub fingerprint: Fingerprint,
    /// Where the line starts in its packet.
    pub start: u32,
}

impl AsRef<Fingerprint> for ScannedLine {
    #[inline(always)]
    fn as_ref(&self) -> &Fingerprint {
        &self.fingerprint
    }
}

/// The lines of some packets.
#[derive(Default)]
pub struct ScannedLines {
    /// The lines, in order of arrival.
    pub lines: Vec<ScannedLine>,
    /// The value of each line: NaN unless the line is `NAME:NUMBER|…` and the number is not negative.
    pub values: Vec<f64>,
}

impl ScannedLines {
    /// Adds the lines of `packet`, which must be under 4 GiB.
    pub fn push(&mut self, packet: &[u8]) {
        with_best_kernel(Scanning { packet, scanned: self });
    }

    /// Adds a line. Its value is left as the text of a short number, which is read later.
    #[inline(always)]
    fn add(&mut self, line: &[u8], delimiters: &Delimiters, start: usize, keys: &Keys) {
        let (fingerprint, text) = match number_in(delimiters) {
            Some(number) => (
                keys.fingerprint(line, delimiters.first_colon, delimiters.first_bar),
                ShortText::new(&line[..number.end], number.start),
            ),
            None if line.is_empty() => return,
            None => (Fingerprint::default(), ShortText::OTHER),
        };
        self.lines.push(ScannedLine { fingerprint, start: start as u32 });
        self.values.push(f64::from_bits(text.0));
    }

    /// Forgets the lines, and keeps their memory.
    pub fn clear(&mut self) {
        self.lines.clear();
        self.values.clear();
    }
}

struct Scanning<'a> {
    packet: &'a [u8],
    scanned: &'a mut ScannedLines,
}

impl Work for Scanning<'_> {
    #[inline(always)]
    fn run(self, kernel: impl Kernel) {
        let Self { packet, scanned } = self;
        let (mut rest, first, keys) = (packet, scanned.lines.len(), &*KEYS);
        loop {
            // Most lines lie within one block. Compiled for those alone, the work needs no bounds checks.
            while let Some(block) = rest.first_chunk()
                && let Some(delimiters) = kernel.find_short(block)
            {
                scanned.add(&block[..delimiters.end], &delimiters, packet.len() - rest.len(), keys);
                rest = &rest[delimiters.end + 1..];
            }
            let delimiters = kernel.find(rest);
            scanned.add(&rest[..delimiters.end], &delimiters, packet.len() - rest.len(), keys);
            match rest.get(delimiters.end + 1..) {
                Some(next) => rest = next,
                None => break,
            }
        }
        let ScannedLines { lines, values } = scanned;
        // The new values still hold text. Reading it in a loop of its own lets the compiler use vectors.
        let (values, mut has_others) = (&mut values[first..], false);
        for value in values.iter_mut() {
            *value = ShortText(value.to_bits()).decimal();
            has_others |= value.is_nan();
        }
        if has_others {
            for (value, line) in values.iter_mut().zip(&lines[first..]).filter(|it| it.0.is_nan()) {
                let line = &packet[line.start as usize..];
                let number =
                    number_in(&kernel.find(line)).and_then(|it| parse_number(&line[it]).ok());
                *value = number.filter(|&number| number >= 0.0).unwrap_or(f64::NAN);
            }
        }
    }
}

#[inline(always)]
fn number_in(&Delimiters { end, first_colon, first_bar }: &Delimiters) -> Option<Range<usize>> {
    (first_colon < first_bar && first_bar < end && end <= fingerprint::MAX_BYTES)
        .then(|| first_colon + 1..first_bar)
}
