//! Numbers as statsd reads them: JavaScript's `Number()`, less the infinities.

use super::Fault;
use crate::model::is_javascript_space;

/// Keeps sums of squares finite however many values are merged.
const LARGEST_VALUE: f64 = 1e100;

const LONG_POWERS: [f64; 19] = [
    1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15, 1e16,
    1e17, 1e18,
];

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

/// Reads `bytes` if they are an unsigned decimal of up to eight characters.
#[inline]
pub fn short_decimal(bytes: &[u8]) -> Option<f64> {
    Some(ShortText::new(bytes, 0).decimal()).filter(|value| !value.is_nan())
}

/// Up to eight characters in a word. Digits have become their values, and zeros lead them.
#[derive(Clone, Copy)]
pub struct ShortText(pub u64);

impl ShortText {
    /// Not a decimal.
    pub const OTHER: Self = Self(u64::MAX);

    /// `bytes[start..]`.
    #[inline(always)]
    pub fn new(bytes: &[u8], start: usize) -> Self {
        match (bytes.len().wrapping_sub(start), last_eight(bytes)) {
            (length @ 1..=8, word) => {
                Self((word ^ each_byte(b'0')) & (u64::MAX << (64 - 8 * length)))
            }
            _ => Self::OTHER,
        }
    }

    /// Its value if it is an unsigned decimal, or NaN. It has no branch, so a loop over it is vectorised.
    ///
    /// Both the digits and the power of ten are exact, so the one division rounds correctly.
    #[inline(always)]
    pub fn decimal(self) -> f64 {
        // Bit 4 is set in a point, and in no digit.
        let points = self.0 & each_byte(0x10);
        let one_at_point = (points & points.wrapping_neg()) >> 4;
        let point = (one_at_point << 8).wrapping_sub(one_at_point);
        let (before, scale) = match one_at_point {
            0 => (0, 1 << 56),
            one => (one - 1, one),
        };
        let digits = (self.0 & !(before | point)) | (self.0 & before) << 8;
        let faults = (digits | digits.wrapping_add(each_byte(0x7f - 9))) & each_byte(0x80)
            | (self.0 ^ each_byte(b'.' ^ b'0')) & point;
        let value = eight_digits(digits) / eight_digits(scale);
        // A point alone looks like `0.`, so neither is read here.
        if (faults == 0) & (self.0 != u64::from(b'.' ^ b'0') << 56) { value } else { f64::NAN }
    }
}

/// The number whose digits are the bytes of `digits`, the lowest byte first.
#[inline(always)]
fn eight_digits(digits: u64) -> f64 {
    let four = |digits: u32| {
        let pairs = digits.wrapping_mul(10).wrapping_add(digits >> 8) & 0x00ff_00ff;
        pairs.wrapping_mul(100).wrapping_add(pairs >> 16) & 0xffff
    };
    f64::from((four(digits as u32) * 10_000 + four((digits >> 32) as u32)) as i32)
}

/// Reads the whole of `bytes` as a number.
pub fn parse_number(bytes: &[u8]) -> Result<f64, Fault> {
    if let Some(value) = short_decimal(bytes).or_else(|| long_decimal(bytes)) {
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

/// Reads an unsigned decimal whose digits and power of ten are both exact as floats, so that one division rounds correctly.
fn long_decimal(bytes: &[u8]) -> Option<f64> {
    if !(9..=19).contains(&bytes.len()) {
        return None;
    }
    let (mut digits, mut places) = (0_u64, None);
    for (position, &byte) in bytes.iter().enumerate() {
        match byte {
            b'0'..=b'9' => digits = digits * 10 + u64::from(byte - b'0'),
            b'.' if places.is_none() => places = Some(bytes.len() - 1 - position),
            _ => return None,
        }
    }
    let power = LONG_POWERS[places.unwrap_or(0)];
    (digits < 1 << f64::MANTISSA_DIGITS).then(|| digits as f64 / power)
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

/// Reads epoch seconds above zero.
pub fn parse_timestamp(bytes: &[u8]) -> Result<i64, Fault> {
    let seconds = str::from_utf8(bytes).ok().and_then(|text| text.parse().ok());
    seconds.filter(|&seconds| seconds > 0).ok_or(Fault::BadTimestamp)
}
