//! Loads bit fields eight bytes at a time, with one bounds check for a block of sixteen gaps.

/// Offsets into a block are below this. Taking them modulo it spares their bounds checks.
pub const MAX_OFFSET: usize = 128;
/// How far the loads and stores of one block may reach.
pub const REACH: usize = MAX_OFFSET + 8;

/// The start of `bytes`, or if they are too few, a copy in `padded` that zeros follow.
#[inline(always)]
pub fn within_reach<'a>(bytes: &'a [u8], padded: &'a mut Option<[u8; REACH]>) -> &'a [u8; REACH] {
    if let Some(start) = bytes.first_chunk() {
        return start;
    }
    let padded = padded.insert([0; REACH]);
    padded[..bytes.len()].copy_from_slice(bytes);
    padded
}

/// At least 57 bits, from the one at `position` on.
#[inline(always)]
pub fn bits_from(block: &[u8; REACH], position: usize) -> u64 {
    let bytes = block[position / 8 % MAX_OFFSET..].first_chunk();
    bytes.map_or(0, |bytes| u64::from_le_bytes(*bytes)) >> (position % 8)
}
