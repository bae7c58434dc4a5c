//! The layout of windows on disk. No other module knows their keys or records.

mod append;
mod key;
mod plan;
mod read;
pub mod record;
mod rollup;

use std::ops::{ControlFlow, Range};

pub use append::{Placed, append};
use key::WindowKey;
pub use plan::Resolution;
pub use read::{Source, StoredWindows};
pub use rollup::RollupPosition;

use super::StoreError;
use super::keys::SeriesId;
use super::manifest::Tier;
use super::scan::Scan;
use crate::base::Seconds;

/// The keys of a tier's partitions, from the one that holds `from` up to the one that holds `to`.
pub fn key_range(tier: &Tier, from: Seconds, to: Seconds) -> Range<Vec<u8>> {
    let key = |time| tier.partition_key(time).encode().to_vec();
    key(from)..key(to.max(from))
}

/// The start of a tier's first partition that has windows which have not expired.
pub fn oldest_partition(scan: &mut Scan<'_>, tier: &Tier) -> Result<Option<Seconds>, StoreError> {
    scan.seek(&tier.partition_key(tier.min_time).encode());
    Ok(scan.window(tier.id)?.map(|(key, _)| key.partition))
}

/// Visits the start and the size of each window of a tier that has not expired and ends by `time`.
pub fn visit_ended_by(
    scan: &mut Scan<'_>,
    tier: &Tier,
    time: Seconds,
    mut visit: impl FnMut(Seconds, usize) -> ControlFlow<()>,
) -> Result<(), StoreError> {
    scan.seek(&tier.partition_key(tier.min_time).encode());
    while let Some((key, value)) = scan.window(tier.id)?.filter(|(key, _)| key.partition < time) {
        let is_meant = tier.min_time <= key.start && key.start + tier.length <= time;
        if is_meant && visit(key.start, value.len()).is_break() {
            break;
        }
        scan.advance();
    }
    Ok(())
}

/// The tier's id, the series and the start of the window that has `key`. `None` if it is not a window's.
pub fn locate(key: &[u8]) -> Option<(u16, SeriesId, Seconds)> {
    WindowKey::decode(key).map(|key| (key.tier, key.series, key.start))
}
