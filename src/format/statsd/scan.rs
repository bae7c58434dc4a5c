//! Reduces a line to its number and a fingerprint of everything else, without reading its grammar.
//!
//! Two lines with one fingerprint differ only between their first colon and their first bar. So if the
//! first was one segment of values, the second is the same with its own.

use memchr::memchr;

use super::delimiters::{BLOCK, Kernel, Work, with_best_kernel};
use super::fingerprint::{self, KEYS, Keys};
use super::line::{MAX_LINE_BYTES, first_line};
use super::number::ShortText;
use crate::model::Fingerprint;

/// The line feeds of this many bytes are found before any of their lines is read, so that no line waits for another.
const STRETCH: usize = 2048;

/// One line that is not blank.
#[derive(Clone, Copy, Debug)]
pub struct ScannedLine {
    /// Stands for the text before the number and the text after it.
    pub fingerprint: Fingerprint,
    /// Where the line starts in its packet.
    pub start: u32,
}

impl ScannedLine {
    /// Its fingerprint, unless it is not `NAME:VALUES|…` or is too long.
    pub fn exact(&self) -> Option<Fingerprint> {
        Some(self.fingerprint).filter(|&fingerprint| fingerprint != Fingerprint::default())
    }
}

impl AsRef<Fingerprint> for ScannedLine {
    #[inline(always)]
    fn as_ref(&self) -> &Fingerprint {
        &self.fingerprint
    }
}

/// The lines of some packets.
pub struct ScannedLines {
    lines: Vec<ScannedLine>,
    /// The first `converted` are numbers, and the others still hold the bits of a [`ShortText`].
    numbers: Vec<f64>,
    converted: usize,
    /// Room for the line feeds of a stretch.
    ends: Box<[u16; STRETCH + 2]>,
}

impl Default for ScannedLines {
    fn default() -> Self {
        let ends = Box::new([0; STRETCH + 2]);
        Self { lines: Vec::new(), numbers: Vec::new(), converted: 0, ends }
    }
}

impl ScannedLines {
    /// Adds the lines of `packet`, which must be under 4 GiB.
    pub fn push(&mut self, packet: &[u8]) {
        with_best_kernel(Scanning { packet, scanned: self });
    }

    pub fn len(&self) -> usize {
        self.lines.len()
    }

    /// The lines in order of arrival, and the number of each.
    ///
    /// That is NaN unless the line is `NAME:NUMBER|…`, with an unsigned decimal of up to eight characters.
    pub fn lines_and_numbers(&mut self) -> (&[ScannedLine], &[f64]) {
        with_best_kernel(Converting(&mut self.numbers[self.converted..]));
        self.converted = self.numbers.len();
        (&self.lines, &self.numbers)
    }

    /// Forgets the lines, and keeps their memory.
    pub fn clear(&mut self) {
        self.lines.clear();
        self.numbers.clear();
        self.converted = 0;
    }
}

/// Reading numbers in a loop of their own lets the compiler use vectors.
struct Converting<'a>(&'a mut [f64]);

impl Work for Converting<'_> {
    #[inline(always)]
    fn run(self, _: impl Kernel) {
        for number in self.0 {
            *number = ShortText(number.to_bits()).decimal();
        }
    }
}

struct Scanning<'a> {
    packet: &'a [u8],
    scanned: &'a mut ScannedLines,
}

impl Work for Scanning<'_> {
    #[inline(always)]
    fn run(self, kernel: impl Kernel) {
        let Self { packet, scanned: ScannedLines { lines, numbers, ends, .. } } = self;
        let (keys, mut padded, mut start) = (&*KEYS, [0; BLOCK], 0);
        let mut blocks = packet;
        if packet.len() < BLOCK {
            padded[..packet.len()].copy_from_slice(packet);
            blocks = &padded;
        }
        for first in (0..packet.len()).step_by(STRETCH) {
            let (length, mut count) = (STRETCH.min(packet.len() - first), 0);
            for offset in (0..length).step_by(BLOCK) {
                let mut feeds = kernel.mask_from(blocks, first + offset, b'\n');
                let total = count + feeds.count_ones() as usize;
                // How many lines end in a block cannot be predicted, so two ends are written whether or not they exist.
                loop {
                    for end in &mut ends[count..count + 2] {
                        *end = offset as u16 + feeds.trailing_zeros() as u16;
                        feeds &= feeds.wrapping_sub(1);
                    }
                    count += 2;
                    if feeds == 0 {
                        break;
                    }
                }
                count = total;
            }
            // The packet's end closes its last line.
            ends[count] = length as u16;
            count += usize::from(first + length == packet.len());
            for &end in &ends[..count] {
                let (line, line_start) = (&packet[start..first + usize::from(end)], start);
                start += line.len() + 1;
                if let Some((fingerprint, text)) = scan(kernel, blocks, line_start, line, keys) {
                    lines.push(ScannedLine { fingerprint, start: line_start as u32 });
                    numbers.push(f64::from_bits(text.0));
                }
            }
        }
    }
}

/// The fingerprint and the number of `line`, which is at `start` in `blocks`. `None` if it is blank.
#[inline(always)]
fn scan(
    kernel: impl Kernel,
    blocks: &[u8],
    start: usize,
    line: &[u8],
    keys: &Keys,
) -> Option<(Fingerprint, ShortText)> {
    // Most lines lie within one block. Compiled for those alone, the work needs no bounds checks.
    if let Some(block) = blocks[start..].first_chunk()
        && let Some(line) = block.get(..line.len())
    {
        let colon = kernel.mask(block, b':').trailing_zeros() as usize;
        let bar = kernel.mask(block, b'|').trailing_zeros() as usize;
        if colon < bar && bar < line.len() {
            return Some((
                keys.fingerprint(line, colon, bar),
                ShortText::new(&line[..bar], colon + 1),
            ));
        }
    }
    if line.is_empty() {
        return None;
    }
    let mut colon = kernel.mask_from(blocks, start, b':').trailing_zeros() as usize;
    let mut bar = kernel.mask_from(blocks, start, b'|').trailing_zeros() as usize;
    if bar == BLOCK {
        (colon, bar) = (position_of(b':', line), position_of(b'|', line));
    }
    let is_metric = colon < bar && bar < line.len() && line.len() <= MAX_LINE_BYTES;
    if is_metric && colon.max(line.len() - bar) <= fingerprint::MAX_BYTES {
        return Some((keys.fingerprint(line, colon, bar), ShortText::new(&line[..bar], colon + 1)));
    }
    first_line(line).map(|_| (Fingerprint::default(), ShortText::OTHER))
}

#[inline(never)]
fn position_of(byte: u8, line: &[u8]) -> usize {
    memchr(byte, line).unwrap_or(line.len())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::statsd::lines;

    #[test]
    fn lines_are_found_wherever_blocks_and_stretches_end() {
        for name_length in (0..140).chain(STRETCH - 10..STRETCH + 2) {
            let line = |number| format!("{}:{number}|c", "n".repeat(name_length));
            for packet in [
                line(7),
                format!("{}\n{}\n", line(7), line(7)),
                format!("{}{}\n \n\n{}", "\n".repeat(STRETCH + 9), line(7), line(7)),
            ] {
                let mut scanned = ScannedLines::default();
                scanned.push(packet.as_bytes());
                let (found, numbers) = scanned.lines_and_numbers();
                let starts =
                    lines(packet.as_bytes()).map(|it| it.as_ptr().addr() - packet.as_ptr().addr());
                assert!(starts.eq(found.iter().map(|line| line.start as usize)), "{packet:?}");
                assert!(numbers.iter().all(|&number| number == 7.0), "{packet:?}");
                let expected = KEYS.fingerprint(line(0).as_bytes(), name_length, name_length + 2);
                assert!(found.iter().all(|line| line.exact() == Some(expected)), "{packet:?}");
            }
        }
    }
}
