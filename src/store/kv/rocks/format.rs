//! What RocksDB's file formats have in common.

use crate::base::codec::{Reader, checksum};

/// RocksDB's tag for removing a key, in tables and in logs alike.
pub const DELETE: u8 = 0;
/// The tag for replacing a value.
pub const PUT: u8 = 1;
/// The tag for a merge operand.
pub const MERGE: u8 = 2;
/// The tag for removing the keys from the change's key up to its value.
pub const DELETE_RANGE: u8 = 15;

/// One change to a key.
pub struct Change {
    pub key: Vec<u8>,
    /// RocksDB's sequence number. A later change has a higher one.
    pub sequence: u64,
    pub tag: u8,
    pub value: Vec<u8>,
}

/// CRC-32C, masked as RocksDB stores it.
pub fn masked_crc(bytes: &[u8]) -> u32 {
    checksum(bytes).rotate_right(15).wrapping_add(0xa282_ead8)
}

/// Reads a little-endian integer of `N` bytes, at most 8.
pub fn fixed<const N: usize>(reader: &mut Reader<'_>) -> Option<u64> {
    let bytes = reader.bytes(N).ok()?;
    Some(bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte)))
}
