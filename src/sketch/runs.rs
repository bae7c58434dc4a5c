//! The lossless codec for ascending runs of finite floats.
//!
//! Decimals are scaled to integers, and other floats are taken as integers of the same order. The
//! gaps between neighbours are then bit-packed in blocks, each as wide as its largest gap.

use super::codec::{
    DecodeError, MAX_SCALED, POWERS_OF_TEN, ROUNDER, Reader, ensure, put_signed_varint, put_varint,
    scaled,
};

/// Gaps in a block. At sixteen, every block ends on a byte boundary.
const BLOCK: usize = 16;
/// Runs up to this length are written as varints, which are shorter than a partial block.
const SHORT: usize = 8;
/// The scale byte of a run that is not decimal.
const RAW: u8 = 0xff;
/// One unaligned 8-byte load reaches a gap of this width; wider ones are stored in 64 bits.
const WIDEST_PACKED: usize = 56;

/// Writes `run`, but not its length.
pub fn put_run(out: &mut Vec<u8>, run: &[f64]) {
    if run.is_empty() {
        return;
    }
    match decimal_digits(run) {
        Some(digits) => {
            out.push(digits as u8);
            let power = POWERS_OF_TEN[digits];
            put_integers(out, run, |value| {
                (value * power + ROUNDER).to_bits() as i64 - ROUNDER.to_bits() as i64
            });
        }
        None => {
            out.push(RAW);
            put_integers(out, run, |value| flip_negative(value.to_bits() as i64));
        }
    }
}

/// Reads a run of `len` values, which are finite and ascending or else refused.
pub fn read_run(reader: &mut Reader, len: usize) -> Result<Vec<f64>, DecodeError> {
    if len == 0 {
        return Ok(Vec::new());
    }
    if len / BLOCK > reader.remaining() {
        return Err(DecodeError::Truncated);
    }
    let scale = reader.byte()?;
    if scale == RAW {
        let limit = f64::MAX.to_bits() as i64;
        return read_integers(reader, len, limit + 1, |integer| {
            f64::from_bits(flip_negative(integer) as u64) + 0.0
        });
    }
    let power = POWERS_OF_TEN.get(usize::from(scale));
    let power = *power.ok_or(DecodeError::Invalid("a run has an unknown scale"))?;
    read_integers(reader, len, MAX_SCALED as i64 + 1, |integer| {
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
    let inside = run
        .first()
        .is_none_or(|&first| min <= first && run[len - 1] <= max);
    ensure(inside, "a value lies outside the sketch's range")?;
    Ok(run)
}

/// Turns a float's bits into an integer of the same order, and back.
fn flip_negative(bits: i64) -> i64 {
    bits ^ ((bits >> 63) as u64 >> 1) as i64
}

/// The fewest decimal places that hold every value exactly.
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
        // Folding a whole chunk without a branch lets the compiler vectorise the check.
        let all_fit = |chunk: &[f64]| chunk.iter().fold(true, |all, &value| all & fits(value));
        match run.chunks(2 * BLOCK).find(|chunk| !all_fit(chunk)) {
            Some(chunk) => misfit = *chunk.iter().find(|&&value| !fits(value))?,
            None => return Some(digits),
        }
    }
}

#[inline]
fn put_integers(out: &mut Vec<u8>, run: &[f64], integer: impl Fn(f64) -> i64) {
    put_signed_varint(out, integer(run[0]));
    let gap = |low: f64, high: f64| integer(high).wrapping_sub(integer(low)) as u64;
    if run.len() <= SHORT {
        return run
            .windows(2)
            .for_each(|pair| put_varint(out, gap(pair[0], pair[1])));
    }
    for (lows, highs) in run.chunks(BLOCK).zip(run[1..].chunks(BLOCK)) {
        let mut gaps = [0; BLOCK];
        for (slot, (&low, &high)) in gaps.iter_mut().zip(lows.iter().zip(highs)) {
            *slot = gap(low, high);
        }
        put_block(out, &gaps, highs.len());
    }
}

fn put_block(out: &mut Vec<u8>, gaps: &[u64; BLOCK], len: usize) {
    let width = 64 - gaps.iter().fold(0, |all, gap| all | gap).leading_zeros() as usize;
    if width > WIDEST_PACKED {
        out.push(64);
        return out.extend(gaps[..len].iter().flat_map(|gap| gap.to_le_bytes()));
    }
    let mut packed = [0; BLOCK * 8];
    let (mut word, mut bits, mut at) = (0u64, 0, 0);
    for gap in gaps {
        word |= gap << bits;
        packed[at..at + 8].copy_from_slice(&word.to_le_bytes());
        bits += width;
        at += bits / 8;
        word >>= bits & !7;
        bits %= 8;
    }
    out.push(width as u8);
    out.extend_from_slice(&packed[..(len * width).div_ceil(8)]);
}

/// Reads `len` ascending integers from `-limit` up to but not including `limit`.
#[inline]
fn read_integers(
    reader: &mut Reader,
    len: usize,
    limit: i64,
    float: impl Fn(i64) -> f64,
) -> Result<Vec<f64>, DecodeError> {
    const RANGE: &str = "a value is out of range";
    let advance = |from: i64, gap| {
        from.checked_add_unsigned(gap)
            .ok_or(DecodeError::Invalid(RANGE))
    };
    let mut last = reader.signed_varint()?;
    ensure(last >= -limit, RANGE)?;
    let mut run = Vec::with_capacity(len);
    run.push(float(last));
    while run.len() < len {
        if len <= SHORT {
            last = advance(last, reader.varint()?)?;
            run.push(float(last));
            continue;
        }
        let count = BLOCK.min(len - run.len());
        let gaps = read_block(reader, count)?;
        for &gap in &gaps[..count] {
            last = advance(last, gap)?;
            run.push(float(last));
        }
    }
    ensure(last < limit, RANGE)?;
    Ok(run)
}

#[inline]
fn read_block(reader: &mut Reader, len: usize) -> Result<[u64; BLOCK], DecodeError> {
    let width = usize::from(reader.byte()?);
    ensure(
        width <= WIDEST_PACKED || width == 64,
        "a block has an unknown width",
    )?;
    let bytes = reader.bytes((len * width).div_ceil(8))?;
    let mut packed = [0; BLOCK * 8 + 8];
    packed[..bytes.len()].copy_from_slice(bytes);
    let mask = u64::MAX.checked_shr(64 - width as u32).unwrap_or(0);
    Ok(std::array::from_fn(|index| {
        let bit = index * width;
        let word = packed[bit / 8..]
            .first_chunk()
            .map_or(0, |word| u64::from_le_bytes(*word));
        word >> (bit % 8) & mask
    }))
}
