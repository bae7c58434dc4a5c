//! The primitives of every stored format: one bounds-checked reader and the matching writers.

/// Why stored bytes could not be read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    /// The bytes end before the value does.
    #[error("the data ends too early")]
    Truncated,
    /// The bytes break the named rule of their format.
    #[error("invalid data: {0}")]
    Invalid(&'static str),
}

/// Fails with `problem` unless `holds`.
#[inline]
pub fn ensure(holds: bool, problem: &'static str) -> Result<(), DecodeError> {
    if holds { Ok(()) } else { Err(DecodeError::Invalid(problem)) }
}

/// Each power is exact as an `f64`, so dividing an integer by one rounds as parsing the decimal does.
pub const POWERS_OF_TEN: [f64; 16] =
    [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15];

/// Adding this to a float below 2^51 in size rounds it to an integer, held in the low bits.
pub const ROUNDER: f64 = (3u64 << 51) as f64;

/// The largest size of a scaled decimal.
pub const MAX_SCALED: f64 = (1u64 << 50) as f64;

/// A number's tag is its low two bits: an integer, a decimal or a raw float.
const TAG_DECIMAL: u64 = 1;
const TAG_RAW: u64 = 3;

/// A cursor over stored bytes that never reads past their end.
#[derive(Debug, Clone)]
pub struct Reader<'a> {
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { rest: bytes }
    }

    pub fn remaining(&self) -> usize {
        self.rest.len()
    }

    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    /// The unread bytes, which stay unread.
    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8, DecodeError> {
        let (&first, rest) = self.rest.split_first().ok_or(DecodeError::Truncated)?;
        self.rest = rest;
        Ok(first)
    }

    /// Borrows the next `count` bytes.
    #[inline]
    pub fn bytes(&mut self, count: usize) -> Result<&'a [u8], DecodeError> {
        let (taken, rest) = self.rest.split_at_checked(count).ok_or(DecodeError::Truncated)?;
        self.rest = rest;
        Ok(taken)
    }

    /// Reads a varint length, and borrows that many bytes.
    #[inline]
    pub fn prefixed(&mut self) -> Result<&'a [u8], DecodeError> {
        let length = usize::try_from(self.varint()?).unwrap_or(usize::MAX);
        self.bytes(length)
    }

    /// Reads what [`put_varint`] wrote.
    #[inline]
    pub fn varint(&mut self) -> Result<u64, DecodeError> {
        let (value, rest) = match self.rest {
            [low @ ..0x80, rest @ ..] => (u64::from(*low), rest),
            [low, high @ ..0x80, rest @ ..] => {
                (u64::from(low & 0x7f) | u64::from(*high) << 7, rest)
            }
            _ => return self.long_varint(),
        };
        self.rest = rest;
        Ok(value)
    }

    fn long_varint(&mut self) -> Result<u64, DecodeError> {
        let mut value = 0;
        for shift in (0..63).step_by(7) {
            let byte = self.byte()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        let last = self.byte()?;
        ensure(last <= 1, "an integer has more than 64 bits")?;
        Ok(value | u64::from(last) << 63)
    }

    /// Reads what [`put_signed_varint`] wrote.
    #[inline]
    pub fn signed_varint(&mut self) -> Result<i64, DecodeError> {
        self.varint().map(unzigzag)
    }

    /// Reads a little-endian float, which may be NaN or infinite.
    #[inline]
    pub fn f64(&mut self) -> Result<f64, DecodeError> {
        let (bytes, rest) = self.rest.split_first_chunk().ok_or(DecodeError::Truncated)?;
        self.rest = rest;
        Ok(f64::from_le_bytes(*bytes))
    }

    /// Reads what [`put_number`] wrote, which may be NaN or infinite.
    #[inline]
    pub fn number(&mut self) -> Result<f64, DecodeError> {
        match self.varint()? {
            code if code & 1 == 0 => Ok(unzigzag(code >> 1) as f64),
            code if code & 3 == TAG_DECIMAL => {
                let digits = (code >> 2 & 7) as usize + 1;
                Ok(unzigzag(code >> 5) as f64 / POWERS_OF_TEN[digits])
            }
            TAG_RAW => self.f64(),
            _ => Err(DecodeError::Invalid("a number has an unknown tag")),
        }
    }

    /// Reads a varint that counts something of which there are at most `limit`.
    #[inline]
    pub fn count(&mut self, limit: usize) -> Result<usize, DecodeError> {
        let count = self.varint()?;
        ensure(count <= limit as u64, "a count is over its limit")?;
        Ok(count as usize)
    }

    /// Reads a number that must lie from `low` to `high`.
    #[inline]
    pub fn number_in(&mut self, low: f64, high: f64) -> Result<f64, DecodeError> {
        let number = self.number()?;
        ensure((low..=high).contains(&number), "a number is out of range")?;
        Ok(number)
    }
}

/// Writes seven bits a byte, the lowest first (LEB128).
#[inline]
pub fn put_varint(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

/// Writes a varint that is short for small values of either sign.
#[inline]
pub fn put_signed_varint(out: &mut Vec<u8>, value: i64) {
    put_varint(out, zigzag(value));
}

/// Writes any float bit for bit: 1 to 3 bytes for small integers and short decimals, 9 at most.
#[inline]
pub fn put_number(out: &mut Vec<u8>, value: f64) {
    let small = value as i32;
    if f64::from(small).to_bits() == value.to_bits() {
        put_varint(out, zigzag(small.into()) << 1);
    } else {
        put_other_number(out, value);
    }
}

fn put_other_number(out: &mut Vec<u8>, value: f64) {
    for digits in 0..=8 {
        match scaled(value, digits) {
            Some(integer) if digits == 0 => return put_varint(out, zigzag(integer) << 1),
            Some(integer) => {
                let tag = (digits as u64 - 1) << 2 | TAG_DECIMAL;
                return put_varint(out, zigzag(integer) << 5 | tag);
            }
            None => {}
        }
    }
    out.push(TAG_RAW as u8);
    out.extend_from_slice(&value.to_le_bytes());
}

/// The integer that gives exactly `value` when divided by ten to the power of `digits`.
#[inline]
pub fn scaled(value: f64, digits: usize) -> Option<i64> {
    let power = POWERS_OF_TEN[digits];
    let rounded = (value * power + ROUNDER) - ROUNDER;
    let exact = rounded.abs() <= MAX_SCALED && (rounded / power).to_bits() == value.to_bits();
    exact.then_some(rounded as i64)
}

fn zigzag(value: i64) -> u64 {
    (value << 1 ^ value >> 63) as u64
}

fn unzigzag(code: u64) -> i64 {
    (code >> 1) as i64 ^ -((code & 1) as i64)
}

/// CRC-32C.
pub fn checksum(bytes: &[u8]) -> u32 {
    crc_fast::checksum(crc_fast::CrcAlgorithm::Crc32Iscsi, bytes) as u32
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn number_bytes(value: f64) -> usize {
        let mut out = Vec::new();
        put_number(&mut out, value);
        let mut reader = Reader::new(&out);
        assert_eq!(reader.number().unwrap().to_bits(), value.to_bits());
        assert!(reader.is_empty());
        out.len()
    }

    #[test]
    fn short_numbers_take_few_bytes() {
        let cases = [(0.0, 1), (-31.0, 1), (1000.0, 2), (12.3, 2), (20.125, 3), (1.0 / 3.0, 9)];
        for (value, bytes) in cases {
            assert_eq!(number_bytes(value), bytes, "{value}");
        }
        for odd in [-0.0, f64::NAN, f64::INFINITY, f64::MAX, 5e-324] {
            assert_eq!(number_bytes(odd), 9);
        }
    }

    #[test]
    fn overlong_and_cut_varints_are_refused() {
        assert!(matches!(Reader::new(&[0xff; 11]).varint(), Err(DecodeError::Invalid(_))));
        assert_eq!(Reader::new(&[0x80]).varint(), Err(DecodeError::Truncated));
        assert_eq!(Reader::new(&[1]).bytes(usize::MAX), Err(DecodeError::Truncated));
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]
        #[test]
        fn everything_written_reads_back(bits: u64, shift in 0..64u32, digits in 0..12usize) {
            let signed = bits as i64 >> shift;
            let mut out = Vec::new();
            put_varint(&mut out, bits >> shift);
            put_signed_varint(&mut out, signed);
            let mut reader = Reader::new(&out);
            prop_assert_eq!(reader.varint(), Ok(bits >> shift));
            prop_assert_eq!(reader.signed_varint(), Ok(signed));
            prop_assert!(number_bytes(f64::from_bits(bits)) <= 9);
            prop_assert!(number_bytes(signed as f64 / POWERS_OF_TEN[digits]) <= 9);
        }
    }
}
