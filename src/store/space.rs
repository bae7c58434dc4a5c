//! Keeps the store from filling its disk.

use std::fs;
use std::path::Path;

use bytesize::ByteSize;
use parking_lot::Mutex;
use serde::Serialize;

use super::expiry::reclaim;
use super::manifest::Tier;
use super::retention::short_duration;
use super::scan::Scan;
use super::{Location, Settings, Store, StoreError, WriterState};
use crate::model::align_up;

/// Unless a floor is set, this much is left free, or a twentieth of a smaller disk.
const DEFAULT_FREE_BYTES: u64 = 1 << 30;

/// The latest look at the disk.
#[derive(Clone, Debug, Default, Serialize)]
pub struct DiskUsage {
    /// The size of the store's files.
    pub disk_bytes: u64,
    /// The space left on their file system.
    pub free_bytes: u64,
    /// Which limit is broken, if one is.
    #[serde(skip)]
    shortage: Option<String>,
}

/// Watches the data directory.
#[derive(Default)]
pub struct Space {
    /// `None` for a store in a bucket.
    usage: Mutex<Option<DiskUsage>>,
}

impl Space {
    /// Looks at the disk. True if a limit is broken.
    pub fn measure(&self, settings: &Settings) -> bool {
        if matches!(settings.location, Location::S3 { .. }) {
            return false;
        }
        let disk_bytes = size_of_tree(&settings.data_dir);
        let (free_bytes, total_bytes) =
            rustix::fs::statvfs(&settings.data_dir).map_or((u64::MAX, 0), |disk| {
                (
                    disk.f_bavail.saturating_mul(disk.f_frsize),
                    disk.f_blocks.saturating_mul(disk.f_frsize),
                )
            });
        let floor = settings.min_free.unwrap_or(ByteSize(DEFAULT_FREE_BYTES.min(total_bytes / 20)));
        let shortage = match settings.max_size {
            _ if free_bytes < floor.0 => Some(format!(
                "the disk is nearly full: {} is free, and store.min_free is {floor}",
                ByteSize(free_bytes)
            )),
            Some(limit) if disk_bytes > limit.0 => Some(format!(
                "the store is full: it takes {}, and store.max_size is {limit}",
                ByteSize(disk_bytes)
            )),
            _ => None,
        };
        let is_short = shortage.is_some();
        *self.usage.lock() = Some(DiskUsage { disk_bytes, free_bytes, shortage });
        is_short
    }

    /// The latest figures.
    pub fn usage(&self) -> Option<DiskUsage> {
        self.usage.lock().clone()
    }

    /// An error while a limit is broken.
    pub fn allow_writing(&self) -> Result<(), StoreError> {
        (self.usage().and_then(|usage| usage.shortage))
            .map_or(Ok(()), |shortage| Err(StoreError::NoSpace(shortage)))
    }
}

fn size_of_tree(directory: &Path) -> u64 {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    let size = |entry: fs::DirEntry| match entry.metadata() {
        Ok(metadata) if metadata.is_dir() => size_of_tree(&entry.path()),
        metadata => metadata.map_or(0, |metadata| metadata.len()),
    };
    entries.map(size).sum()
}

impl Store {
    /// Drops the oldest quarter of the finest tier that can spare any. False if none can.
    ///
    /// The coarsest tier holds the only copy of its data, so it goes last and only by permission.
    pub(super) fn shed(&self, state: &mut WriterState) -> Result<bool, StoreError> {
        let mut candidates = Vec::new();
        for (index, ladder) in state.manifest.ladders.iter().enumerate() {
            for (level, tier) in ladder.tiers.iter().enumerate() {
                let next = ladder.tiers.get(level + 1);
                let end =
                    next.map_or(state.manifest.clock, |next| next.rolled_until).min(ladder.newest);
                let oldest = self.oldest_bucket(tier)?.map(|bucket| bucket.max(tier.floor));
                if let Some(oldest) = oldest
                    .filter(|&oldest| oldest < end && (next.is_some() || self.settings.drop_oldest))
                {
                    let floor = align_up(oldest + ((end - oldest) / 4).max(1), tier.bucket_length)
                        .min(state.manifest.clock);
                    candidates.push((next.is_none(), tier.length, index, level, floor));
                }
            }
        }
        candidates.sort_unstable();
        for (is_only_copy, length, index, level, floor) in candidates {
            if self.raise_floors(
                state,
                |ladder, _, tier| if ladder == index && tier <= level { floor } else { 0 },
            )? {
                let remains =
                    if is_only_copy { "no copy remains" } else { "coarser windows remain" };
                let before = jiff::Timestamp::from_second(floor).unwrap_or_default();
                log::warn!(
                    "short of disk space: dropped {} windows before {before}; {remains}",
                    short_duration(length)
                );
                reclaim(&*self.engine, &state.manifest);
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn oldest_bucket(&self, tier: &Tier) -> Result<Option<i64>, StoreError> {
        let snapshot = self.engine.snapshot()?;
        let mut scan = Scan::new(&*snapshot, &self.damage);
        scan.seek(&tier.bucket_key(tier.floor).encode());
        Ok(scan.window(tier.id)?.map(|(key, _)| key.bucket))
    }
}
