//! Lossless codecs for the columns of a run. `docs/formats/store.md` describes their bytes.

use crate::base::codec::{
    DecodeError, MAX_SCALED, POWERS_OF_TEN, ROUNDER, Reader, put_signed_varint, put_varint,
};

/// The first byte of a column of integers.
const ZEROS: u8 = 0;
const PLAIN: u8 = 1;
const DELTAS: u8 = 2;
/// The first byte of a column of floats. The values between these are 1 plus a number of decimal places.
const AS_GUESSED: u8 = 0;
const RAW_BITS: u8 = POWERS_OF_TEN.len() as u8 + 1;

/// How many integers share a base and a radix. An outlier costs its block and no more.
const BLOCK: usize = 120;
/// A float counts as a decimal if rounding errors have moved it by at most this many units in the last place.
const MAX_ROUNDING_ERROR: u64 = 1 << 12;

/// Writes `values`, but not their number.
pub fn put_integers(out: &mut Vec<u8>, values: &[i64]) {
    if values.iter().all(|&value| value == 0) {
        return out.push(ZEROS);
    }
    let deltas: Vec<_> = values.array_windows().map(|[a, b]| b.wrapping_sub(*a)).collect();
    // The first value and a second block header take about this many bits.
    let mut blocked = values;
    if packed_bits(&deltas) + 16.0 < packed_bits(values) {
        out.push(DELTAS);
        put_signed_varint(out, values[0]);
        blocked = &deltas;
    } else {
        out.push(PLAIN);
    }
    for block in blocked.chunks(BLOCK) {
        put_block(out, block);
    }
}

/// Replaces the contents of `out` with a column of `count` integers.
pub fn read_integers(
    reader: &mut Reader<'_>,
    count: usize,
    out: &mut Vec<i64>,
) -> Result<(), DecodeError> {
    out.resize(count, 0);
    let read_blocks = |reader: &mut Reader<'_>, values: &mut [i64]| {
        values.chunks_mut(BLOCK).try_for_each(|block| read_block(reader, block))
    };
    match (reader.byte()?, &mut out[..]) {
        (ZEROS, values) => {
            values.fill(0);
            Ok(())
        }
        (PLAIN, values) => read_blocks(reader, values),
        (DELTAS, [first, deltas @ ..]) => {
            *first = reader.signed_varint()?;
            read_blocks(reader, deltas)?;
            let mut sum = *first;
            for delta in deltas {
                sum = sum.wrapping_add(*delta);
                *delta = sum;
            }
            Ok(())
        }
        _ => Err(DecodeError::Invalid("a column has an unknown form")),
    }
}

/// Passes over the next `columns` columns of integers, if all their values are zero.
#[inline]
pub fn skip_zeros(reader: &mut Reader<'_>, columns: usize) -> bool {
    let ahead = reader.rest().get(..columns);
    ahead.is_some_and(|it| it.iter().all(|&form| form == ZEROS)) && reader.bytes(columns).is_ok()
}

/// The least of `block`, and how far above it the greatest lies.
fn base_and_spread(block: &[i64]) -> (i64, u64) {
    let (least, greatest) = (block.iter())
        .fold((i64::MAX, i64::MIN), |(least, greatest), &it| (least.min(it), greatest.max(it)));
    (least, greatest.abs_diff(least))
}

fn packed_bits(values: &[i64]) -> f64 {
    let bits = |block: &[i64]| block.len() as f64 * (base_and_spread(block).1 as f64 + 1.0).log2();
    values.chunks(BLOCK).map(bits).sum()
}

/// The shape of a word: digits of one radix, stored as a binary fraction.
///
/// Whole bits would waste half a bit for each value, which is a seventh of a typical counter.
#[derive(Clone, Copy)]
struct Word {
    digits: usize,
    bytes: usize,
    /// The radix to the power of `digits`.
    capacity: u128,
}

impl Word {
    /// The word with as many digits as fit 64 bits, up to `most`. The radix is from 2 to 2⁶⁴.
    fn new(radix: u128, most: usize) -> Self {
        let (mut digits, mut capacity) = (1, radix);
        while digits < most && capacity.saturating_mul(radix) <= 1 << 64 {
            (digits, capacity) = (digits + 1, capacity * radix);
        }
        Self { digits, bytes: (capacity - 1).ilog2() as usize / 8 + 1, capacity }
    }
}

fn put_block(out: &mut Vec<u8>, block: &[i64]) {
    let (base, spread) = base_and_spread(block);
    put_signed_varint(out, base);
    put_varint(out, spread);
    if spread == 0 {
        return;
    }
    let radix = u128::from(spread) + 1;
    let full = Word::new(radix, block.len());
    for digits in block.chunks(full.digits) {
        let word = if digits.len() == full.digits { full } else { Word::new(radix, digits.len()) };
        let number = digits.iter().fold(0, |sum, it| sum * radix + u128::from(it.abs_diff(base)));
        let fraction = (number << (8 * word.bytes)).div_ceil(word.capacity);
        out.extend_from_slice(&fraction.to_le_bytes()[..word.bytes]);
    }
}

fn read_block(reader: &mut Reader<'_>, block: &mut [i64]) -> Result<(), DecodeError> {
    let (base, spread) = (reader.signed_varint()?, reader.varint()?);
    if spread == 0 {
        block.fill(base);
        return Ok(());
    }
    let radix = u128::from(spread) + 1;
    let full = Word::new(radix, block.len());
    for digits in block.chunks_mut(full.digits) {
        let word = if digits.len() == full.digits { full } else { Word::new(radix, digits.len()) };
        let bytes = reader.bytes(word.bytes)?;
        let mut fraction = match bytes.try_into() {
            Ok(whole) => u64::from_le_bytes(whole),
            Err(_) => bytes.iter().fold(0, |low, &byte| low >> 8 | u64::from(byte) << 56),
        };
        let Some(radix) = spread.checked_add(1) else {
            digits.fill(base.wrapping_add_unsigned(fraction));
            continue;
        };
        // Multiplying by the radix moves the next digit in front of the point.
        for digit in digits {
            let product = u128::from(fraction) * u128::from(radix);
            (*digit, fraction) = (base.wrapping_add((product >> 64) as i64), product as u64);
        }
    }
    Ok(())
}

/// What writer and reader both know of a float, from the columns before it.
#[derive(Clone, Copy)]
pub struct Hint {
    /// Only the difference from this is stored.
    pub guess: f64,
    /// The float is expected to be a decimal divided by this.
    pub divisor: f64,
}

impl Hint {
    /// A decimal near `guess`.
    pub fn near(guess: f64) -> Self {
        Self { guess, divisor: 1.0 }
    }

    /// The nearest integer to `value` in units of the last decimal place, if that is below 2⁵¹.
    #[inline]
    fn scale(self, value: f64, power: f64) -> i64 {
        ((value * (self.divisor * power) + ROUNDER).to_bits()).wrapping_sub(ROUNDER.to_bits())
            as i64
    }

    #[inline]
    fn unscale(self, integer: i64, power: f64) -> f64 {
        (f64::from_bits(ROUNDER.to_bits().wrapping_add_signed(integer)) - ROUNDER)
            / (self.divisor * power)
    }

    /// `value` as a scaled difference from the guess and a rounding error, if it is close to a decimal.
    fn split(self, value: f64, power: f64) -> Option<(i64, i64)> {
        let fits = |number: f64| (number * self.divisor * power).abs() <= MAX_SCALED;
        let integer = self.scale(value, power);
        let error = value.to_bits().wrapping_sub(self.unscale(integer, power).to_bits()) as i64;
        (fits(value) && fits(self.guess) && error.unsigned_abs() <= MAX_ROUNDING_ERROR)
            .then(|| (integer - self.scale(self.guess, power), error))
    }
}

/// Writes `values` bit for bit. There is a hint for each.
pub fn put_floats(out: &mut Vec<u8>, values: &[f64], hints: impl Iterator<Item = Hint> + Clone) {
    let pairs = || values.iter().copied().zip(hints.clone());
    let from_guess =
        |(value, hint): (f64, Hint)| value.to_bits().wrapping_sub(hint.guess.to_bits());
    if pairs().all(|pair| from_guess(pair) == 0) {
        return out.push(AS_GUESSED);
    }
    for (form, power) in (AS_GUESSED + 1..).zip(POWERS_OF_TEN) {
        let split: Option<(Vec<_>, Vec<_>)> =
            pairs().map(|(value, hint)| hint.split(value, power)).collect();
        if let Some((integers, errors)) = split {
            out.push(form);
            put_integers(out, &integers);
            return put_integers(out, &errors);
        }
    }
    out.push(RAW_BITS);
    put_integers(out, &Vec::from_iter(pairs().map(|pair| from_guess(pair) as i64)));
}

/// Replaces the contents of `out` with a float for each hint. They may be NaN or infinite.
#[inline(always)]
pub fn read_floats(
    reader: &mut Reader<'_>,
    hints: impl ExactSizeIterator<Item = Hint>,
    scratch: &mut Vec<i64>,
    out: &mut Vec<f64>,
) -> Result<(), DecodeError> {
    let (form, count) = (reader.byte()?, hints.len());
    // Plain loops are compiled with the caller's vectors, whereas `extend` is not inlined.
    out.resize(count, 0.0);
    if form == AS_GUESSED || form == RAW_BITS {
        for (value, hint) in out.iter_mut().zip(hints) {
            *value = hint.guess;
        }
        if form == AS_GUESSED {
            return Ok(());
        }
    } else {
        read_integers(reader, count, scratch)?;
        let power = POWERS_OF_TEN.get(usize::from(form - 1));
        let power = *power.ok_or(DecodeError::Invalid("a column has an unknown scale"))?;
        for ((value, difference), hint) in out.iter_mut().zip(scratch.iter()).zip(hints) {
            *value = hint.unscale(difference.wrapping_add(hint.scale(hint.guess, power)), power);
        }
        if skip_zeros(reader, 1) {
            return Ok(());
        }
    }
    read_integers(reader, count, scratch)?;
    for (value, &difference) in out.iter_mut().zip(scratch.iter()) {
        *value = f64::from_bits(value.to_bits().wrapping_add_signed(difference));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    fn size_of_integers(values: &[i64]) -> usize {
        let (mut bytes, mut read) = (Vec::new(), vec![7]);
        put_integers(&mut bytes, values);
        let mut reader = Reader::new(&bytes);
        read_integers(&mut reader, values.len(), &mut read).unwrap();
        assert_eq!((&read[..], reader.remaining()), (values, 0));
        bytes.len()
    }

    fn size_of_floats(values: &[f64], hint: Hint) -> usize {
        let (mut bytes, mut read) = (Vec::new(), Vec::new());
        let hints = std::iter::repeat_n(hint, values.len());
        put_floats(&mut bytes, values, hints.clone());
        let mut reader = Reader::new(&bytes);
        read_floats(&mut reader, hints, &mut Vec::new(), &mut read).unwrap();
        let bits = |values: &[f64]| Vec::from_iter(values.iter().map(|value| value.to_bits()));
        assert_eq!((bits(&read), reader.remaining()), (bits(values), 0));
        bytes.len()
    }

    #[test]
    fn integers_of_every_spread_come_back() {
        let mut random = SmallRng::seed_from_u64(1);
        for bits in 0..64 {
            for count in [1, 2, 7, 64, 65, 120, 121, 360] {
                for spread in [(u64::MAX >> bits).max(1) - 1, u64::MAX >> bits] {
                    let base: i64 = random.random();
                    let digits = (0..count).map(|index| match index % 5 {
                        0 => spread,
                        1 => 0,
                        _ => random.random_range(0..=spread),
                    });
                    size_of_integers(&Vec::from_iter(
                        digits.map(|it| base.wrapping_add(it as i64)),
                    ));
                }
            }
        }
        size_of_integers(&[i64::MIN, i64::MAX, 0, i64::MAX, i64::MAX, i64::MIN]);
    }

    #[test]
    fn a_slow_walk_takes_under_three_bits_a_step() {
        let (mut random, mut level) = (SmallRng::seed_from_u64(2), 1_000_000);
        let walk = Vec::from_iter((0..360).map(|_| {
            level += random.random_range(-2..=2);
            level
        }));
        assert!(size_of_integers(&walk) < 360 * 3 / 8);
        assert_eq!(size_of_integers(&[0; 360]), 1);
    }

    #[test]
    fn floats_come_back_bit_for_bit() {
        let mut random = SmallRng::seed_from_u64(3);
        let odd = [0.0, -0.0, 0.1 + 0.2, 1e280, -1e280, 5e-324, 1.0 / 3.0, 9e15, -1.0, 1e-15];
        for guess in odd {
            for divisor in [1.0, 0.0, 6.0, 1e280] {
                let hint = Hint { guess, divisor };
                odd.iter().for_each(|&value| _ = size_of_floats(&[value, 2.5], hint));
                size_of_floats(&Vec::from_iter((0..50).map(|_| random.random::<f64>())), hint);
            }
        }
        let mut cents = || f64::from(random.random_range(0..100)) / 100.0;
        let sums = Vec::from_iter((0..360).map(|_| cents() + cents() + cents()));
        assert!(size_of_floats(&sums, Hint::near(0.0)) < 360 * 3 / 2);
    }
}
