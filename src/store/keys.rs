//! The tables of keys, and the keys of all but windows. `docs/formats/store.md` describes it.

use crate::base::Seconds;

/// Never reused, so the windows of a deleted series can never be taken for another's.
pub type SeriesId = u64;
/// The largest that a key has room for.
pub const MAX_SERIES_ID: SeriesId = (1 << 40) - 1;

/// The keys of the [`super::manifest::Manifest`]. Nothing can be read without it, so it is kept twice, far apart.
pub const MANIFESTS: [&[u8]; 2] = [b"A", b"Z"];

/// The first byte of a key that says when the windows with one start were last written to.
pub const CHANGES: u8 = b'C';
/// The first byte of an event's key.
pub const EVENTS: u8 = b'E';
/// The first byte of the key of a gauge's current value.
pub const GAUGES: u8 = b'G';
/// The first byte of a key in the log of changes to the catalog.
pub const CATALOG_LOG: u8 = b'L';
/// The first byte of the key of an agent's latest batch.
pub const DELIVERY_OFFSETS: u8 = b'M';
/// The first byte of a run's key.
pub const RUNS: u8 = b'R';
/// The first byte of a key in the catalog.
pub const SERIES: u8 = b'S';
/// The first byte of the key of a block of loose windows.
pub const BLOCKS: u8 = b'U';
/// The first byte of a loose window's key.
pub const LOOSE_WINDOWS: u8 = b'V';
/// The first byte of the key of a window that format 1 wrote.
pub const FORMAT_1_WINDOWS: u8 = b'W';

/// Five bytes hold any time up to the year 9999, and a trillion series.
const WIDE: usize = 5;

/// A time or a series id as it stands in a key.
pub fn wide(number: u64) -> [u8; WIDE] {
    let [_, _, _, bytes @ ..] = number.min((1 << (8 * WIDE)) - 1).to_be_bytes();
    bytes
}

/// The number in some bytes of a key.
#[inline]
pub fn read_big_endian(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// The key of a series in the table that starts with `table`.
pub fn series_key(table: u8, id: SeriesId) -> [u8; 1 + WIDE] {
    let mut key = [table; 1 + WIDE];
    key[1..].copy_from_slice(&wide(id));
    key
}

/// The id in a [`series_key`].
pub fn series_id(key: &[u8]) -> SeriesId {
    read_big_endian(key.get(1..).unwrap_or_default())
}

/// The key for the windows that start at `time`.
pub fn change_key(time: Seconds) -> [u8; 1 + WIDE] {
    series_key(CHANGES, time.max(0) as u64)
}

/// The key for the deliveries of one session of an agent.
pub fn delivery_offset_key(stream: u128) -> Vec<u8> {
    [&[DELIVERY_OFFSETS][..], &stream.to_be_bytes()].concat()
}

/// The key of the `position`th event that was written with `sequence`.
pub fn event_key(time: Seconds, sequence: u64, position: u32) -> Vec<u8> {
    [&[EVENTS][..], &wide(time.max(0) as u64), &sequence.to_be_bytes(), &position.to_be_bytes()]
        .concat()
}
