//! Reads RocksDB's log format, which frames both the write-ahead logs and the list of tables.

use super::format::{Change, DELETE, DELETE_RANGE, MERGE, PUT, fixed, masked_crc};
use crate::base::codec::Reader;

/// No fragment of a record crosses a multiple of this, so reading can go on there after damage.
const BLOCK_BYTES: usize = 32 << 10;
/// A checksum, a length and a type.
const HEADER_BYTES: usize = 7;
const WHOLE: u8 = 1;
const FIRST: u8 = 2;
const MIDDLE: u8 = 3;
const LAST: u8 = 4;

/// What a log holds.
#[derive(Default)]
pub struct LogFile {
    /// The valid records, in order.
    pub records: Vec<Vec<u8>>,
    /// Whether some part fails its checksum.
    pub is_damaged: bool,
    /// Whether it ends inside a record, as after a crash during a write.
    pub is_cut_short: bool,
}

impl LogFile {
    /// Splits a file's bytes into records.
    pub fn parse(bytes: &[u8]) -> Self {
        let mut log = Self::default();
        let mut unfinished: Option<Vec<u8>> = None;
        // A power cut can leave zeros where the last write was to go.
        let end = bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
        let mut at = 0;
        while at < end {
            let block_end = (at / BLOCK_BYTES + 1) * BLOCK_BYTES;
            if block_end - at < HEADER_BYTES {
                at = block_end;
                continue;
            }
            let Some(&[a, b, c, d, low, high, kind]) = bytes.get(at..at + HEADER_BYTES) else {
                log.is_cut_short = true;
                break;
            };
            let next = at + HEADER_BYTES + usize::from(u16::from_le_bytes([low, high]));
            if next > bytes.len() && next <= block_end {
                log.is_cut_short = true;
                break;
            }
            // The checksum covers the type too.
            if next > block_end || masked_crc(&bytes[at + 6..next]).to_le_bytes() != [a, b, c, d] {
                (log.is_damaged, unfinished, at) = (true, None, block_end);
                continue;
            }
            let fragment = &bytes[at + HEADER_BYTES..next];
            match (kind, &mut unfinished) {
                (WHOLE | FIRST, _) => unfinished = Some(fragment.to_vec()),
                (MIDDLE | LAST, Some(record)) => record.extend_from_slice(fragment),
                _ => {}
            }
            if matches!(kind, WHOLE | LAST) {
                log.records.extend(unfinished.take());
            }
            at = next;
        }
        log.is_cut_short |= unfinished.is_some();
        log
    }
}

/// The sequence number of the first change in a record of a write-ahead log.
pub fn first_sequence(record: &[u8]) -> Option<u64> {
    fixed::<8>(&mut Reader::new(record))
}

/// The changes in a record of a write-ahead log. `None` if it holds a kind that sketchd never writes.
pub fn changes(record: &[u8]) -> Option<Vec<Change>> {
    let reader = &mut Reader::new(record);
    let (first, count) = (fixed::<8>(reader)?, fixed::<4>(reader)?);
    let mut changes = Vec::new();
    for sequence in first..first.checked_add(count)? {
        let (tag, key) = (fixed::<1>(reader)? as u8, reader.prefixed().ok()?.to_vec());
        let value = match tag {
            DELETE => Vec::new(),
            PUT | MERGE | DELETE_RANGE => reader.prefixed().ok()?.to_vec(),
            _ => return None,
        };
        changes.push(Change { key, sequence, tag, value });
    }
    Some(changes)
}
