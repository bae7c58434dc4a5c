//! The lossless codec for ascending runs of finite floats.
//!
//! Decimals are scaled to integers, and other floats are taken as integers of the same order. The
//! gaps between neighbours are then bit-packed in blocks, each as wide as its largest gap, or Rice-coded.

use super::kernels::vectorised;
use super::look_ahead::{MAX_OFFSET, REACH, bits_from, within_reach};
use super::rice;
use crate::base::codec::{
    DecodeError, MAX_SCALED, POWERS_OF_TEN, ROUNDER, Reader, ensure, put_signed_varint, put_varint,
    scaled,
};

/// Gaps in a block. At sixteen, every block ends on a byte boundary.
const BLOCK: usize = 16;
/// Runs up to this length are written as varints, which are shorter than a partial block.
const SHORT: usize = 8;
/// The scale byte of a run that is not decimal.
const RAW: u8 = 0xff;
/// Added to the scale byte of a run in Rice codes, which pay from this many values on.
const RICE: u8 = 0x40;
const RICE_FROM: usize = 5;
/// One unaligned 8-byte load reaches a gap of this width; wider ones are stored in 64 bits.
const WIDEST_PACKED: usize = 56;

const OUT_OF_RANGE: &str = "a value is out of range";

/// How the gaps between decimals are written. Both are always read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Coding {
    /// The quickest, and the only one that leaves the store, since every release reads it.
    Blocks,
    /// The smallest.
    Rice,
}

/// Writes `run`, but not its length.
pub fn put_run(out: &mut Vec<u8>, run: &[f64], coding: Coding) {
    debug_assert!(run.is_sorted(), "the gaps of a run are stored without a sign");
    if !run.is_empty() {
        vectorised(
            #[inline(always)]
            || put_values(out, run, coding),
        );
    }
}

#[inline(always)]
fn put_values(out: &mut Vec<u8>, run: &[f64], coding: Coding) {
    match decimal_digits(run) {
        Some(digits) => {
            let power = POWERS_OF_TEN[digits];
            let integer =
                |value: f64| (value * power + ROUNDER).to_bits() as i64 - ROUNDER.to_bits() as i64;
            if coding == Coding::Rice && run.len() >= RICE_FROM && run[0] >= 0.0 {
                out.push(digits as u8 + RICE);
                rice::put(out, run, integer);
            } else {
                out.push(digits as u8);
                put_integers(out, run, integer);
            }
        }
        None => {
            out.push(RAW);
            put_integers(out, run, |value| flip_negative(value.to_bits() as i64));
        }
    }
}

/// Reads a run of `len` values, which are finite and ascending or else refused.
pub fn read_run(reader: &mut Reader, len: usize) -> Result<Vec<f64>, DecodeError> {
    let mut run = Vec::new();
    append_run(reader, len, &mut run).map(|()| run)
}

/// As [`read_run`], into a buffer. After an error, what it has appended means nothing.
pub fn append_run(reader: &mut Reader, len: usize, run: &mut Vec<f64>) -> Result<(), DecodeError> {
    if len == 0 {
        return Ok(());
    }
    if len / BLOCK > reader.remaining() {
        return Err(DecodeError::Truncated);
    }
    vectorised(
        #[inline(always)]
        || read_values(reader, len, run),
    )
}

#[inline(always)]
fn read_values(reader: &mut Reader, len: usize, run: &mut Vec<f64>) -> Result<(), DecodeError> {
    let scale = reader.byte()?;
    if scale == RAW {
        let limit = f64::MAX.to_bits() as i64;
        return read_integers(reader, len, limit + 1, Coding::Blocks, run, |integer| {
            f64::from_bits(flip_negative(integer) as u64) + 0.0
        });
    }
    let coding = if scale & RICE == 0 { Coding::Blocks } else { Coding::Rice };
    let power = POWERS_OF_TEN.get(usize::from(scale & !RICE));
    let power = *power.ok_or(DecodeError::Invalid("a run has an unknown scale"))?;
    read_integers(reader, len, MAX_SCALED as i64 + 1, coding, run, |integer| {
        let shifted = f64::from_bits(ROUNDER.to_bits().wrapping_add_signed(integer));
        (shifted - ROUNDER) / power
    })
}

/// Reads a run whose values must lie from `min` to `max`.
pub fn read_run_within(
    reader: &mut Reader,
    len: usize,
    (min, max): (f64, f64),
) -> Result<Vec<f64>, DecodeError> {
    let run = read_run(reader, len)?;
    let inside = run.first().is_none_or(|&first| min <= first && run[len - 1] <= max);
    ensure(inside, "a value lies outside the sketch's range")?;
    Ok(run)
}

/// Turns a float's bits into an integer of the same order, and back.
fn flip_negative(bits: i64) -> i64 {
    bits ^ ((bits >> 63) as u64 >> 1) as i64
}

/// The fewest decimal places that hold every value exactly.
#[inline(always)]
fn decimal_digits(run: &[f64]) -> Option<usize> {
    let mut digits = 0;
    let mut misfit = run[0];
    loop {
        digits = (digits..POWERS_OF_TEN.len()).find(|&more| scaled(misfit, more).is_some())?;
        let power = POWERS_OF_TEN[digits];
        let fits = |value: f64| {
            let rounded = (value * power + ROUNDER) - ROUNDER;
            (rounded / power == value) & (rounded.abs() <= MAX_SCALED)
        };
        // Counting without a branch lets the compiler vectorise the check.
        let mut rest = run;
        while let Some((chunk, later)) = rest.split_first_chunk::<BLOCK>() {
            let mut fitting = 0;
            for &value in chunk {
                fitting += u64::from(fits(value));
            }
            if fitting < BLOCK as u64 {
                break;
            }
            rest = later;
        }
        match rest.iter().find(|&&value| !fits(value)) {
            Some(&value) => misfit = value,
            None => return Some(digits),
        }
    }
}

#[inline(always)]
fn put_integers(out: &mut Vec<u8>, run: &[f64], integer: impl Fn(f64) -> i64) {
    put_signed_varint(out, integer(run[0]));
    let gap = |low: f64, high: f64| integer(high).wrapping_sub(integer(low)) as u64;
    if run.len() <= SHORT {
        return run.windows(2).for_each(|pair| put_varint(out, gap(pair[0], pair[1])));
    }
    let (blocks, rest) = run[1..].as_chunks::<BLOCK>();
    for (lows, highs) in run.as_chunks::<BLOCK>().0.iter().zip(blocks) {
        let mut gaps = [0; BLOCK];
        for index in 0..BLOCK {
            gaps[index] = gap(lows[index], highs[index]);
        }
        put_block(out, &gaps, BLOCK);
    }
    if !rest.is_empty() {
        let mut gaps = [0; BLOCK];
        for (slot, pair) in gaps.iter_mut().zip(run[blocks.len() * BLOCK..].windows(2)) {
            *slot = gap(pair[0], pair[1]);
        }
        put_block(out, &gaps, rest.len());
    }
}

#[inline(always)]
fn put_block(out: &mut Vec<u8>, gaps: &[u64; BLOCK], len: usize) {
    let width = 64 - gaps.iter().fold(0, |all, gap| all | gap).leading_zeros() as usize;
    if width > WIDEST_PACKED {
        out.push(64);
        return out.extend(gaps[..len].iter().flat_map(|gap| gap.to_le_bytes()));
    }
    out.push(width as u8);
    let start = out.len();
    out.extend_from_slice(&[0; REACH]);
    let packed = &mut out[start..][..REACH];
    if 2 * width <= WIDEST_PACKED {
        let pairs: [u64; BLOCK / 2] =
            std::array::from_fn(|pair| gaps[2 * pair] | gaps[2 * pair + 1] << width);
        pack(packed, &pairs, 2 * width);
    } else {
        pack(packed, gaps, width);
    }
    out.truncate(start + (len * width).div_ceil(8));
}

#[inline(always)]
fn pack<const N: usize>(packed: &mut [u8], fields: &[u64; N], width: usize) {
    let (mut word, mut bit) = (0u64, 0);
    for field in fields {
        word |= field << (bit % 8);
        packed[bit / 8 % MAX_OFFSET..][..8].copy_from_slice(&word.to_le_bytes());
        word >>= (bit % 8 + width) & !7;
        bit += width;
    }
}

/// Reads `len` ascending integers from `-limit` up to but not including `limit`.
#[inline(always)]
fn read_integers(
    reader: &mut Reader,
    len: usize,
    limit: i64,
    coding: Coding,
    run: &mut Vec<f64>,
    float: impl Fn(i64) -> f64,
) -> Result<(), DecodeError> {
    // The vector holds the integers' bits at first, so that one later loop can convert them all.
    let (first, end) = (run.len(), run.len() + len);
    let mut last;
    if coding == Coding::Rice {
        run.resize(end, 0.0);
        last = rice::read(reader, &mut run[first..])?;
    } else {
        last = reader.signed_varint()?;
        ensure(last >= -limit, OUT_OF_RANGE)?;
        run.reserve(if len > SHORT { len + BLOCK } else { len });
        run.push(f64::from_bits(last as u64));
    }
    while run.len() < end {
        if len <= SHORT {
            last = advance(last, reader.varint()?)?;
            run.push(f64::from_bits(last as u64));
        } else {
            let count = BLOCK.min(end - run.len());
            last = read_block(reader, count, last, run)?;
        }
    }
    ensure(last < limit, OUT_OF_RANGE)?;
    for slot in &mut run[first..] {
        *slot = float(slot.to_bits() as i64);
    }
    Ok(())
}

#[inline(always)]
fn advance(from: i64, gap: u64) -> Result<i64, DecodeError> {
    from.checked_add_unsigned(gap).ok_or(DecodeError::Invalid(OUT_OF_RANGE))
}

/// Appends the bits of the `len` integers that follow `last`, and returns the last of them.
#[inline(always)]
fn read_block(
    reader: &mut Reader,
    len: usize,
    mut last: i64,
    run: &mut Vec<f64>,
) -> Result<i64, DecodeError> {
    let width = usize::from(reader.byte()?);
    if width > WIDEST_PACKED {
        ensure(width == 64, "a block has an unknown width")?;
        for _ in 0..len {
            last = advance(last, reader.f64()?.to_bits())?;
            run.push(f64::from_bits(last as u64));
        }
        return Ok(last);
    }
    let ahead = reader.rest();
    reader.bytes((len * width).div_ceil(8))?;
    let mut padded = None;
    let packed = within_reach(ahead, &mut padded);
    let start = run.len();
    run.extend_from_slice(&[0.0; BLOCK]);
    let block = &mut run[start..][..BLOCK];
    match width {
        0..=14 => unpack::<4>(packed, width, last, block),
        15..=28 => unpack::<2>(packed, width, last, block),
        _ => unpack::<1>(packed, width, last, block),
    }
    // Sixteen packed gaps sum to less than 2^60, so an overflow shows as a fall.
    let reached = block[len - 1].to_bits() as i64;
    ensure(reached >= last, OUT_OF_RANGE)?;
    run.truncate(start + len);
    Ok(reached)
}

/// Writes the bits of the running sums of a block's gaps, taking `N` gaps from each load.
#[inline(always)]
fn unpack<const N: usize>(packed: &[u8; REACH], width: usize, mut sum: i64, block: &mut [f64]) {
    let mask = (1 << width) - 1;
    for (index, slots) in block.as_chunks_mut::<N>().0.iter_mut().enumerate() {
        let mut word = bits_from(packed, index * N * width);
        for slot in slots {
            sum = sum.wrapping_add_unsigned(word & mask);
            *slot = f64::from_bits(sum as u64);
            word >>= width;
        }
    }
}
