//! Rice codes for the gaps of a run: a tenth smaller than packed blocks, and a little slower.
//!
//! The gaps between sorted values are close to exponential, for which these codes are close to the best.

use super::look_ahead::{bits_from, within_reach};
use crate::base::codec::{DecodeError, MAX_SCALED, Reader, ensure};

/// Gaps that share a width.
const GROUP: usize = 16;
/// No gap between two scaled decimals is wider.
const MAX_WIDTH: usize = 52;
/// A group's unary codes take at most this many bits, so one load reaches them all.
const MAX_UNARY_BITS: usize = 56;
/// A width is written in full, or as one of these steps from the one before it.
const WIDTH_BITS: usize = 6;
const STEP_BITS: usize = 3;
const STEP_BIAS: usize = 3;
const NO_STEP: usize = 7;

struct BitWriter<'a> {
    out: &'a mut Vec<u8>,
    word: u64,
    bits: usize,
}

impl BitWriter<'_> {
    /// Writes a `field` of up to 56 bits.
    #[inline(always)]
    fn put(&mut self, field: u64, width: usize) {
        self.word |= field << self.bits;
        self.bits += width;
        let (length, whole) = (self.out.len(), self.bits / 8);
        self.out.extend_from_slice(&self.word.to_le_bytes());
        self.out.truncate(length + whole);
        (self.word, self.bits) = (self.word >> (8 * whole), self.bits % 8);
    }
}

/// Writes the scaled decimals that `integer` makes of `run`. They ascend from 0 or more, and there are several.
#[inline(always)]
pub fn put(out: &mut Vec<u8>, run: &[f64], integer: impl Fn(f64) -> i64) {
    let (mut writer, mut previous_width) = (BitWriter { out, word: 0, bits: 0 }, None);
    for (lows, highs) in run.chunks(GROUP).zip(run[1..].chunks(GROUP)) {
        let gaps = &mut [0; GROUP][..highs.len()];
        for ((gap, &low), &high) in gaps.iter_mut().zip(lows).zip(highs) {
            *gap = (integer(high) - integer(low)) as u64;
        }
        let width = best_width(gaps);
        let step = previous_width.replace(width).map(|previous| {
            (width + STEP_BIAS).checked_sub(previous).map_or(NO_STEP, |step| step.min(NO_STEP))
        });
        if let Some(step) = step {
            writer.put(step as u64, STEP_BITS);
        }
        if step.is_none_or(|step| step == NO_STEP) {
            writer.put(width as u64, WIDTH_BITS);
        }
        if step.is_none() {
            // The first value may be far larger than a gap, so its high bits are counted, and then given.
            let first = integer(run[0]) as u64;
            let high_bits = (u64::BITS - (first >> width).leading_zeros()) as usize;
            let given = width + high_bits.saturating_sub(1);
            writer.put(1 << high_bits, high_bits + 1);
            writer.put(first & ((1 << given) - 1), given);
        }
        let (mut unary, mut unary_bits) = (0, 0);
        for gap in gaps {
            writer.put(*gap & ((1 << width) - 1), width);
            unary_bits += (*gap >> width) as usize + 1;
            unary |= 1 << (unary_bits - 1);
        }
        writer.put(unary, unary_bits);
    }
    writer.put(0, 7);
}

/// How many low bits of each gap to write as they are.
#[inline(always)]
fn best_width(gaps: &[u64]) -> usize {
    let unary_bits =
        |width: usize| gaps.iter().map(|gap| (gap >> width) as usize + 1).sum::<usize>();
    let width = (gaps.iter().sum::<u64>() / gaps.len() as u64).max(1).ilog2() as usize;
    let narrower = width.saturating_sub(1);
    let is_better = unary_bits(narrower) < (unary_bits(width) + gaps.len()).min(MAX_UNARY_BITS);
    if is_better { narrower } else { width }
}

/// Fills `slots` with the bits of what [`put`] wrote, and gives the last integer.
#[inline(always)]
pub fn read(reader: &mut Reader, slots: &mut [f64]) -> Result<i64, DecodeError> {
    let [first, rest @ ..] = slots else { return Ok(0) };
    ensure(!rest.is_empty(), "a single value has Rice codes")?;
    let (bytes, mut position, mut previous_width) = (reader.rest(), 0, None::<usize>);
    let mut last = 0;
    for group in rest.chunks_mut(GROUP) {
        ensure(last <= MAX_SCALED as i64, "a value is out of range")?;
        let ahead = bytes.get(position / 8..).ok_or(DecodeError::Truncated)?;
        let mut padded = None;
        let packed = within_reach(ahead, &mut padded);
        let load = |bit: usize, width: usize| bits_from(packed, bit) & ((1 << width) - 1);
        let mut bit = position % 8;
        let mut take = |width: usize| {
            bit += width;
            load(bit - width, width) as usize
        };
        let width = match previous_width.map(|previous| (previous, take(STEP_BITS))) {
            None | Some((_, NO_STEP)) => take(WIDTH_BITS),
            Some((previous, step)) => (previous + step).wrapping_sub(STEP_BIAS),
        };
        ensure(width <= MAX_WIDTH, "a group has an unknown width")?;
        if previous_width.is_none() {
            let high_bits = load(bit, MAX_UNARY_BITS).trailing_zeros() as usize;
            ensure(width + high_bits <= MAX_WIDTH, "a value is out of range")?;
            let given = width + high_bits.saturating_sub(1);
            last = (load(bit + high_bits + 1, given) | u64::from(high_bits > 0) << given) as i64;
            *first = f64::from_bits(last as u64);
            bit += high_bits + 1 + given;
        }
        let unary_start = bit + group.len() * width;
        let mut unary = load(unary_start, MAX_UNARY_BITS);
        let (mut lows, mut one) = (last, 0);
        for slot in group {
            // The zeros before a gap's one are the high bits of all the gaps so far.
            one = unary.trailing_zeros() as usize;
            unary &= unary.wrapping_sub(1);
            lows += load(bit, width) as i64;
            bit += width;
            last = lows + ((one as i64) << width);
            lows -= 1 << width;
            *slot = f64::from_bits(last as u64);
        }
        ensure(one < MAX_UNARY_BITS, "a group's codes are too long")?;
        (position, previous_width) = (position / 8 * 8 + unary_start + one + 1, Some(width));
    }
    reader.bytes(position.div_ceil(8))?;
    Ok(last)
}
