//! Numbers as statsd reads them: JavaScript's `Number()`, less the infinities.

use super::Fault;

/// Keeps sums of squares finite however many values are merged.
const LARGEST_VALUE: f64 = 1e100;

/// Up to this many digits make an integer that a double holds exactly.
const EXACT_DIGITS: usize = 15;
const POWERS_OF_TEN: [f64; EXACT_DIGITS + 1] =
    [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15];

/// Reads a short unsigned decimal from the front of `bytes`, and gives its length too.
///
/// Both the digits and the power of ten are exact, so the one division rounds correctly.
#[inline]
pub fn plain_decimal(bytes: &[u8]) -> Option<(f64, usize)> {
    let mut digits = 0_i64;
    let mut point = None;
    let mut length = 0;
    for &byte in bytes.iter().take(EXACT_DIGITS) {
        match byte {
            b'0'..=b'9' => digits = digits * 10 + i64::from(byte - b'0'),
            b'.' if point.is_none() => point = Some(length),
            _ => break,
        }
        length += 1;
    }
    let decimals = point.map_or(0, |point| length - point - 1);
    (length > usize::from(point.is_some()))
        .then(|| (digits as f64 / POWERS_OF_TEN[decimals], length))
}

/// Reads the whole of `bytes` as a number.
pub fn parse_number(bytes: &[u8]) -> Result<f64, Fault> {
    if let Some((value, length)) = plain_decimal(bytes)
        && length == bytes.len()
    {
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
