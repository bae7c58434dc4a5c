//! Builds each coarser window as its period ends.
//!
//! A partition of one tier is a window of the next, so a rollup is one sequential scan. It goes in
//! steps, between which flushes are written. Queries ignore the new windows until the last step
//! moves `rolled_until`. After a crash the partition starts again, and overwrites what it wrote.

use super::key::WindowKey;
use super::record;
use crate::base::{Seconds, align_down};
use crate::model::Window;
use crate::store::kv::{Durability, Transaction};
use crate::store::manifest::{Manifest, Tier};
use crate::store::scan::Scan;
use crate::store::{Store, StoreError, WriterState};

/// The last flush of a period gets this many seconds to arrive. Later data costs more writes.
const GRACE: Seconds = 2;
/// A step ends with the first series that takes it past this much reading.
const STEP_BYTES: usize = if cfg!(test) { 256 } else { 8 << 20 };

/// The first key that a rollup under way has not read.
#[derive(Clone, Copy)]
pub struct RollupPosition(pub(super) WindowKey);

impl RollupPosition {
    /// The id of the tier that is being read.
    pub fn tier(self) -> u16 {
        self.0.tier
    }
}

impl Store {
    /// Does one step of a rollup that is due. False if none is.
    pub(in crate::store) fn roll_up(
        &self,
        state: &mut WriterState,
        now: Seconds,
    ) -> Result<bool, StoreError> {
        let Some((tier_set, level, until)) =
            next_due(&state.manifest, state.rollup_resumes_at, now)
        else {
            return Ok(false);
        };
        let mut manifest = state.manifest.clone();
        let (finer, coarser) = manifest.tier_sets[tier_set].tiers.split_at_mut(level);
        let (source, target) = (&finer[level - 1], &mut coarser[0]);

        let snapshot = self.kv.snapshot()?;
        let unreadable = self.damage.child();
        let mut scan = Scan::new(&*snapshot, &unreadable);
        let first =
            state.rollup_resumes_at.map_or(source.partition_key(target.rolled_until), |at| at.0);
        scan.seek(&first.encode());
        let mut transaction = self.kv.begin();
        let next = self.merge_partition(&mut scan, first, target, &mut *transaction)?;
        // A damaged block hides other tables' valid windows too, and a rebuild brings those back.
        if unreadable.count() > 0 && self.kv.check_rebuild().is_ok() {
            return Err(StoreError::Damaged("a rollup met an unreadable block".to_owned()));
        }

        let resumes_at = next
            .filter(|next| next.partition == first.partition)
            .map(|next| RollupPosition(WindowKey { start: next.partition, ..next }));
        if resumes_at.is_none() {
            // Time with no data is passed in one go.
            let following = first.partition + target.length;
            target.rolled_until =
                next.map_or(until, |next| next.partition.min(until)).max(following);
            manifest.write(&mut *transaction);
        }
        transaction.commit(Durability::Buffered)?;
        (state.manifest, state.rollup_resumes_at) = (manifest, resumes_at);
        Ok(true)
    }

    /// Merges each series' windows in the partition of `first`. Gives the tier's first key that it did not use.
    fn merge_partition(
        &self,
        scan: &mut Scan<'_>,
        first: WindowKey,
        target: &Tier,
        transaction: &mut dyn Transaction,
    ) -> Result<Option<WindowKey>, StoreError> {
        let mut value = Vec::new();
        let mut put = |series, merged: Option<Window>| {
            if let Some(window) = merged {
                value.clear();
                record::encode(&window, first.partition, &mut value);
                transaction.put(&target.key(series, first.partition).encode(), &value);
            }
        };
        let (mut series, mut merged, mut bytes_read) = (first.series, None::<Window>, 0);
        let next = loop {
            let Some((key, value)) = scan.window(first.tier)? else {
                break None;
            };
            if key.partition != first.partition
                || (key.series != series && bytes_read >= STEP_BYTES)
            {
                break Some(key);
            }
            if key.series != series {
                put(std::mem::replace(&mut series, key.series), merged.take());
            }
            bytes_read += size_of::<WindowKey>() + value.len();
            match (record::decode(value, key.start), &mut merged) {
                (Ok(window), Some(merged)) => merged.merge(&window),
                (Ok(window), None) => merged = Some(window),
                (Err(error), _) => self.damage.report(format_args!(
                    "the window at {} of series {series}: {error}",
                    key.start
                )),
            }
            scan.advance();
        };
        put(series, merged);
        Ok(next)
    }
}

/// The tier set and level of a tier that is behind, and the time that it may be rolled up to.
fn next_due(
    manifest: &Manifest,
    under_way: Option<RollupPosition>,
    now: Seconds,
) -> Option<(usize, usize, i64)> {
    manifest.tier_sets.iter().enumerate().find_map(|(index, tier_set)| {
        tier_set.tiers.array_windows().zip(1..).find_map(|([source, target], level)| {
            let until = align_down(source.rolled_until.min(now - GRACE), target.length);
            let is_due =
                under_way.map_or(target.rolled_until < until, |next| next.tier() == source.id);
            is_due.then_some((index, level, until))
        })
    })
}
