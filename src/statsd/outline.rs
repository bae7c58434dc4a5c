//! Reduces a line to its number and a fingerprint of everything else, without reading its grammar.
//!
//! Two lines with one fingerprint differ only in a number that is not negative. So if the first was
//! one timing or one increment, the second is the same with its own number.

use std::sync::LazyLock;

use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::marks::{Kernel, Marks, Work, with_best_kernel};
use super::number::{last_eight, parse_number, short_decimal};

/// Far enough below the longest line that no number can take a line past that.
const MAX_OUTLINED_BYTES: usize = 4096;

static SEED: LazyLock<u64> = LazyLock::new(crate::model::delivery::random);

/// 96 bits of a seeded hash. Among 65,536 spellings, the odds that two share one are 3 in 10^20.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fingerprint(pub [u32; 3]);

/// One line that is not empty.
#[derive(Clone, Copy, Debug)]
pub struct Outline {
    /// Of the text before the number and the text after it.
    pub fingerprint: Fingerprint,
    /// Where the line starts in its packet.
    pub start: u32,
    /// NaN unless the line is `NAME:NUMBER|…`, and the number is not negative.
    pub value: f64,
}

/// Appends an outline for each line of `packet`, which must be under 4 GiB.
pub fn outline(packet: &[u8], outlines: &mut Vec<Outline>) {
    with_best_kernel(Outlining { packet, outlines, seed: *SEED });
}

struct Outlining<'a> {
    packet: &'a [u8],
    outlines: &'a mut Vec<Outline>,
    seed: u64,
}

impl Work for Outlining<'_> {
    #[inline(always)]
    fn run(self, kernel: impl Kernel) {
        let Self { packet, outlines, seed } = self;
        let mut start = 0;
        while let Some(rest @ [_, ..]) = packet.get(start..) {
            let Marks { end, first_colon, first_bar } = kernel.find(rest);
            if first_colon < first_bar && first_bar < end && end <= MAX_OUTLINED_BYTES {
                let (line, number) = (&rest[..end], first_colon + 1);
                let value = short_decimal(&line[..first_bar], number)
                    .unwrap_or_else(|| long_number(&line[number..first_bar]));
                let fingerprint = fingerprint(line, first_colon, first_bar, seed);
                outlines.push(Outline { fingerprint, start: start as u32, value });
            } else if end > 0 {
                let fingerprint = Fingerprint::default();
                outlines.push(Outline { fingerprint, start: start as u32, value: f64::NAN });
            }
            start += end + 1;
        }
    }
}

#[inline(never)]
fn long_number(text: &[u8]) -> f64 {
    parse_number(text).ok().filter(|&value| value >= 0.0).unwrap_or(f64::NAN)
}

#[inline(always)]
fn fingerprint(line: &[u8], colon: usize, bar: usize, seed: u64) -> Fingerprint {
    let ending = match line.len() - bar {
        // It stands for itself. Its first byte is a bar, so its length shows.
        length @ ..=8 => u128::from(last_eight(line) & u64::MAX << (64 - 8 * length)),
        _ => long_ending(&line[bar..], seed),
    };
    let hash = xxh3_128_with_seed(&line[..colon], seed) ^ ending;
    Fingerprint([(hash >> 64) as u32, hash as u32, (hash >> 32) as u32])
}

#[inline(never)]
fn long_ending(text: &[u8], seed: u64) -> u128 {
    xxh3_128_with_seed(text, !seed)
}
