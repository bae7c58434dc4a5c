//! Numbers as statsd reads them: JavaScript's `Number()`, less the infinities.

use super::Fault;

/// Keeps sums of squares finite however many values are merged.
const LARGEST_VALUE: f64 = 1e100;

const POWERS_OF_TEN: [f64; 8] = [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7];

const fn each_byte(byte: u8) -> u64 {
    u64::from_ne_bytes([byte; 8])
}

/// The last eight bytes in a word, the last on top. Zeros stand for any that are missing.
#[inline(always)]
pub fn last_eight(bytes: &[u8]) -> u64 {
    match bytes.last_chunk() {
        Some(last_eight) => u64::from_le_bytes(*last_eight),
        None => bytes.iter().fold(0, |word, &byte| word >> 8 | u64::from(byte) << 56),
    }
}

/// Reads `bytes[start..]` if it is an unsigned decimal of up to eight characters, all at once in one word.
///
/// Both the digits and the power of ten are exact, so the one division rounds correctly.
#[inline(always)]
pub fn short_decimal(bytes: &[u8], start: usize) -> Option<f64> {
    let length = bytes.len().checked_sub(start).filter(|length| (1..=8).contains(length))?;
    // Digits become their values, and what precedes the number becomes leading zeros.
    let mut digits = (last_eight(bytes) ^ each_byte(b'0')) & (u64::MAX << (64 - 8 * length));
    let mut decimals = 0;
    // Bit 4 is set in a point, and in no digit.
    let points = digits & each_byte(0x10);
    if points != 0 {
        let shift = points.trailing_zeros() & !7;
        if (digits >> shift) as u8 != b'.' ^ b'0' || length == 1 {
            return None;
        }
        digits = (digits & (u64::MAX << shift << 8)) | (digits & !(u64::MAX << shift)) << 8;
        decimals = 7 - shift as usize / 8;
    }
    if (digits | digits.wrapping_add(each_byte(0x7f - 9))) & each_byte(0x80) != 0 {
        return None;
    }
    let pairs = (digits * 10 + (digits >> 8)) & 0x00ff_00ff_00ff_00ff;
    let quads = (pairs * 100 + (pairs >> 16)) & 0x0000_ffff_0000_ffff;
    let whole = (quads & 0xffff) * 10_000 + (quads >> 32);
    Some(f64::from(whole as u32) / POWERS_OF_TEN[decimals])
}

/// Reads the whole of `bytes` as a number.
pub fn parse_number(bytes: &[u8]) -> Result<f64, Fault> {
    if let Some(value) = short_decimal(bytes, 0) {
        return Ok(value);
    }
    let text = str::from_utf8(bytes).ok().filter(|text| !text.is_empty());
    let value = text.and_then(|text| parse_trimmed(text.trim_matches(is_javascript_space)));
    match value {
        // Adding zero turns -0 into 0.
        Some(value) if value.abs() <= LARGEST_VALUE => Ok(value + 0.0),
        Some(value) if !value.is_nan() => Err(Fault::ValueOutOfRange),
        _ => Err(Fault::NotANumber),
    }
}

fn parse_trimmed(text: &str) -> Option<f64> {
    let radix = match text.as_bytes() {
        [] => return Some(0.0),
        [b'0', b'x' | b'X', _, ..] => 16,
        [b'0', b'o' | b'O', _, ..] => 8,
        [b'0', b'b' | b'B', _, ..] => 2,
        _ => return text.parse().ok(),
    };
    let shift_in = |sum: f64, c: char| Some(sum * f64::from(radix) + f64::from(c.to_digit(radix)?));
    text[2..].chars().try_fold(0.0, shift_in)
}

/// Rust's whitespace has U+0085 and lacks the byte-order mark. JavaScript's is the other way round.
pub fn is_javascript_space(c: char) -> bool {
    (c.is_whitespace() && c != '\u{85}') || c == '\u{feff}'
}

/// Reads epoch seconds above zero.
pub fn parse_timestamp(bytes: &[u8]) -> Result<i64, Fault> {
    let seconds = str::from_utf8(bytes).ok().and_then(|text| text.parse().ok());
    seconds.filter(|&seconds| seconds > 0).ok_or(Fault::BadTimestamp)
}
