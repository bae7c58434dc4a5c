//! The key of a window.

use crate::base::{Seconds, align_down};
use crate::store::StoreError;
use crate::store::keys::{SeriesId, WINDOWS, read_big_endian, wide};
use crate::store::manifest::Tier;
use crate::store::scan::Scan;

/// Where a window is. The fields are in key order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct WindowKey {
    /// The id of its tier.
    pub tier: u16,
    /// The start of the period that is rolled up and expired as one.
    pub partition: Seconds,
    /// Whose window it is.
    pub series: SeriesId,
    /// Epoch seconds.
    pub start: Seconds,
}

impl WindowKey {
    const LENGTH: usize = 17;

    /// A key below every window of `partition`, and above every earlier partition's.
    pub fn first_in(tier: u16, partition: Seconds) -> Self {
        Self { tier, partition, series: 0, start: partition }
    }

    /// The key's bytes.
    pub fn encode(self) -> [u8; Self::LENGTH] {
        let mut key = [WINDOWS; Self::LENGTH];
        key[1..3].copy_from_slice(&self.tier.to_be_bytes());
        key[3..8].copy_from_slice(&wide(self.partition.max(0) as u64));
        key[8..13].copy_from_slice(&wide(self.series));
        key[13..].copy_from_slice(&((self.start - self.partition) as u32).to_be_bytes());
        key
    }

    /// `None` if `key` is not a window's.
    pub fn decode(key: &[u8]) -> Option<Self> {
        let key: &[u8; Self::LENGTH] = key.try_into().ok().filter(|_| key[0] == WINDOWS)?;
        let partition = read_big_endian(&key[3..8]) as i64;
        Some(Self {
            tier: read_big_endian(&key[1..3]) as u16,
            partition,
            series: read_big_endian(&key[8..13]),
            start: partition + read_big_endian(&key[13..]) as i64,
        })
    }
}

impl Tier {
    /// The key of the window of `series` that holds `time`.
    pub(super) fn key(&self, series: SeriesId, time: Seconds) -> WindowKey {
        let partition = align_down(time, self.partition_length);
        WindowKey { tier: self.id, partition, series, start: align_down(time, self.length) }
    }

    /// A key below every window of the partition that holds `time`.
    pub(super) fn partition_key(&self, time: Seconds) -> WindowKey {
        WindowKey::first_in(self.id, align_down(time, self.partition_length))
    }
}

impl Scan<'_> {
    /// The current window and its value, or `None` past the last of `tier`.
    pub(super) fn window(&mut self, tier: u16) -> Result<Option<(WindowKey, &[u8])>, StoreError> {
        let window = self.entry()?.and_then(|(key, value)| Some((WindowKey::decode(key)?, value)));
        Ok(window.filter(|(key, _)| key.tier == tier))
    }
}
