//! Stands for the text around a line's number, so that the text need not be compared.
//!
//! The hash is NH, from UMAC (Black et al. 1999), with keys drawn when the process starts. Any two
//! different texts, even chosen ones, collide with odds of about 2^-64.

use std::sync::LazyLock;

use super::number::last_eight;
use crate::base::random;
use crate::model::Fingerprint;

/// The longest text on either side of the values that has a fingerprint. No series is longer.
pub const MAX_BYTES: usize = super::naming::MAX_SERIES_BYTES;

pub static KEYS: LazyLock<Keys> = LazyLock::new(|| {
    let pair = || [random(), random()];
    let part = || PartKeys { chunks: std::array::from_fn(|_| pair()), last: pair() };
    let finish = pair().map(|key| key | 1);
    Keys { name: part(), ending: part(), lengths: pair(), finish, pieces: [pair(), pair()] }
});

pub struct Keys {
    name: PartKeys,
    ending: PartKeys,
    lengths: [u64; 2],
    finish: [u64; 2],
    pieces: [[u64; 2]; 2],
}

struct PartKeys {
    chunks: [[u64; 2]; MAX_BYTES / 16],
    last: [u64; 2],
}

#[inline(always)]
fn product([first, second]: [u64; 2], keys: [u64; 2]) -> u128 {
    u128::from(first.wrapping_add(keys[0])) * u128::from(second.wrapping_add(keys[1]))
}

#[inline(always)]
fn words(chunk: &[u8; 16]) -> [u64; 2] {
    let chunk = u128::from_le_bytes(*chunk);
    [chunk as u64, (chunk >> 64) as u64]
}

impl PartKeys {
    /// The last chunk overlaps the one before it.
    #[inline(always)]
    fn sum(&self, text: &[u8]) -> u128 {
        let (Some(first), Some(last)) = (text.first_chunk(), text.last_chunk()) else {
            let first = text.first_chunk().map_or(0, |first| u64::from_le_bytes(*first));
            return product([first, last_eight(text)], self.last);
        };
        let mut sum =
            product(words(first), self.chunks[0]).wrapping_add(product(words(last), self.last));
        if text.len() > 32 {
            let middle = text[16..text.len() - 1].as_chunks().0;
            for (chunk, keys) in middle.iter().zip(&self.chunks[1..]) {
                sum = sum.wrapping_add(product(words(chunk), *keys));
            }
        }
        sum
    }
}

impl Keys {
    /// The fingerprint of `line` up to its `colon` and from its `bar` on. Each must have at most [`MAX_BYTES`].
    #[inline(always)]
    pub fn fingerprint(&self, line: &[u8], colon: usize, bar: usize) -> Fingerprint {
        let (mut sum, ending) = (self.name.sum(&line[..colon]), line.len() - bar);
        let mut last = last_eight(line);
        if ending <= 8 {
            last >>= 64 - 8 * ending;
        } else {
            sum = sum.wrapping_add(self.ending.sum(&line[bar..]));
        }
        sum = sum.wrapping_add(product([last, (colon << 16 | ending) as u64], self.lengths));

        let (low, high) = (sum as u64, (sum >> 64) as u64);
        let narrow = ((high ^ low).wrapping_mul(self.finish[1]) >> 48) as u16;
        let mixed = folded(u128::from(high) * u128::from(self.finish[0]));
        Fingerprint { wide: low.wrapping_add(mixed), narrow }
    }

    /// Adds a piece of at most [`MAX_BYTES`] to `sum`. The order in which pieces of one `place` are added does not count.
    #[inline]
    pub fn add_piece(&self, sum: &mut Fingerprint, place: usize, piece: &[u8]) {
        let hash = (self.name.sum(piece))
            .wrapping_add(product([place as u64, piece.len() as u64], self.lengths));
        // NH is itself a sum, so without a further product two pieces could exchange their ends.
        let [wide, narrow] =
            self.pieces.map(|keys| folded(product([hash as u64, (hash >> 64) as u64], keys)));
        sum.wide = sum.wide.wrapping_add(wide);
        sum.narrow = sum.narrow.wrapping_add((narrow >> 24) as u16);
    }
}

#[inline(always)]
fn folded(product: u128) -> u64 {
    product as u64 ^ (product >> 64) as u64
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn every_byte_and_length_counts_and_the_number_does_not() {
        let of = |name: &[u8], number: &[u8], ending: &[u8]| {
            let line = [name, b":", number, b"|", ending].concat();
            KEYS.fingerprint(&line, name.len(), name.len() + 1 + number.len())
        };
        let mut texts = Vec::new();
        for length in (0..70).chain([500]) {
            let changed = |at| (0..length).map(|index| u8::from(index == at)).collect::<Vec<_>>();
            texts.extend((0..=length).map(changed));
        }
        let mut seen = HashSet::new();
        for text in &texts {
            for (name, ending) in [(&text[..], &b"ms"[..]), (b"name", text)] {
                let Fingerprint { wide, narrow } = of(name, b"1", ending);
                assert!(seen.insert(wide), "{name:?} {ending:?}");
                assert_eq!(of(name, b"23.456789", ending), Fingerprint { wide, narrow });
            }
        }
    }
}
