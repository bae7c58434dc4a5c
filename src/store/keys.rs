//! The layout of keys. `docs/formats/store.md` describes it.

/// Never reused, so the windows of a deleted series can never be taken for another's.
pub type SeriesId = u64;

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
pub const MARKS: u8 = b'M';
/// The first byte of a key in the catalog.
pub const SERIES: u8 = b'S';
/// The first byte of a window's key.
pub const WINDOWS: u8 = b'W';

/// Five bytes hold any time up to the year 9999, and a trillion series.
const WIDE: usize = 5;

fn wide(number: u64) -> [u8; WIDE] {
    let [_, _, _, bytes @ ..] = number.min((1 << (8 * WIDE)) - 1).to_be_bytes();
    bytes
}

fn read_big_endian(bytes: &[u8]) -> u64 {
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
pub fn change_key(time: i64) -> [u8; 1 + WIDE] {
    series_key(CHANGES, time.max(0) as u64)
}

/// The key for a stream of batches.
pub fn mark_key(stream: u128) -> Vec<u8> {
    [&[MARKS][..], &stream.to_be_bytes()].concat()
}

/// The key of the `position`th event that was written with `sequence`.
pub fn event_key(time: i64, sequence: u64, position: u32) -> Vec<u8> {
    [&[EVENTS][..], &wide(time.max(0) as u64), &sequence.to_be_bytes(), &position.to_be_bytes()]
        .concat()
}

/// Where a window is. The fields are in key order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct WindowKey {
    /// The id of its tier.
    pub tier: u16,
    /// The start of the period that is rolled up and expired as one.
    pub bucket: i64,
    /// Whose window it is.
    pub series: SeriesId,
    /// Epoch seconds.
    pub start: i64,
}

impl WindowKey {
    const LENGTH: usize = 17;

    /// A key below every window of `bucket`, and above every earlier bucket's.
    pub fn first_in(tier: u16, bucket: i64) -> Self {
        Self { tier, bucket, series: 0, start: bucket }
    }

    /// The key's bytes.
    pub fn encode(self) -> [u8; Self::LENGTH] {
        let mut key = [WINDOWS; Self::LENGTH];
        key[1..3].copy_from_slice(&self.tier.to_be_bytes());
        key[3..8].copy_from_slice(&wide(self.bucket.max(0) as u64));
        key[8..13].copy_from_slice(&wide(self.series));
        key[13..].copy_from_slice(&((self.start - self.bucket) as u32).to_be_bytes());
        key
    }

    /// `None` if `key` is not a window's.
    pub fn decode(key: &[u8]) -> Option<Self> {
        let key: &[u8; Self::LENGTH] = key.try_into().ok().filter(|_| key[0] == WINDOWS)?;
        let bucket = read_big_endian(&key[3..8]) as i64;
        Some(Self {
            tier: read_big_endian(&key[1..3]) as u16,
            bucket,
            series: read_big_endian(&key[8..13]),
            start: bucket + read_big_endian(&key[13..]) as i64,
        })
    }
}
