//! Builds each coarser window as its period ends.
//!
//! A bucket of one tier is a window of the next, so a rollup is one sequential scan. It goes in
//! steps, between which flushes are written. Queries ignore the new windows until the last step
//! moves `rolled_until`. After a crash the bucket starts again, and overwrites what it wrote.

use super::record;
use crate::base::align_down;
use crate::model::Window;
use crate::store::keys::WindowKey;
use crate::store::kv::{Durability, Transaction};
use crate::store::manifest::{Manifest, Tier};
use crate::store::scan::Scan;
use crate::store::{Store, StoreError, WriterState};

/// The last flush of a period gets this many seconds to arrive. Later data costs more writes.
const GRACE: i64 = 2;
/// A step ends with the first series that takes it past this much reading.
const STEP_BYTES: usize = if cfg!(test) { 256 } else { 8 << 20 };

impl Store {
    /// Does one step of a rollup that is due. False if none is.
    pub(in crate::store) fn roll_up(
        &self,
        state: &mut WriterState,
        now: i64,
    ) -> Result<bool, StoreError> {
        let Some((tier_set, level, until)) =
            next_due(&state.manifest, state.rollup_resumes_at, now)
        else {
            return Ok(false);
        };
        let mut manifest = state.manifest.clone();
        let (finer, coarser) = manifest.tier_sets[tier_set].tiers.split_at_mut(level);
        let (source, target) = (&finer[level - 1], &mut coarser[0]);

        let snapshot = self.engine.snapshot()?;
        let unreadable = self.damage.child();
        let mut scan = Scan::new(&*snapshot, &unreadable);
        let first = state.rollup_resumes_at.unwrap_or(source.bucket_key(target.rolled_until));
        scan.seek(&first.encode());
        let mut transaction = self.engine.begin();
        let next = self.merge_bucket(&mut scan, first, target, &mut *transaction)?;
        // A damaged block hides other tables' sound windows too, and a rebuild brings those back.
        if unreadable.count() > 0 && self.engine.check_rebuild().is_ok() {
            return Err(StoreError::Damaged("a rollup met an unreadable block".to_owned()));
        }

        let resumes_at = next
            .filter(|next| next.bucket == first.bucket)
            .map(|next| WindowKey { start: next.bucket, ..next });
        if resumes_at.is_none() {
            // Time with no data is passed in one go.
            let following = first.bucket + target.length;
            target.rolled_until = next.map_or(until, |next| next.bucket.min(until)).max(following);
            manifest.write(&mut *transaction);
        }
        transaction.commit(Durability::Buffered)?;
        (state.manifest, state.rollup_resumes_at) = (manifest, resumes_at);
        Ok(true)
    }

    /// Merges each series' windows in the bucket of `first`. Gives the tier's first key that it did not use.
    fn merge_bucket(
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
                record::encode(&window, first.bucket, &mut value);
                transaction.put(&target.key(series, first.bucket).encode(), &value);
            }
        };
        let (mut series, mut merged, mut bytes_read) = (first.series, None::<Window>, 0);
        let next = loop {
            let Some((key, value)) = scan.window(first.tier)? else {
                break None;
            };
            if key.bucket != first.bucket || (key.series != series && bytes_read >= STEP_BYTES) {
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
    under_way: Option<WindowKey>,
    now: i64,
) -> Option<(usize, usize, i64)> {
    manifest.tier_sets.iter().enumerate().find_map(|(index, tier_set)| {
        tier_set.tiers.array_windows().zip(1..).find_map(|([source, target], level)| {
            let until = align_down(source.rolled_until.min(now - GRACE), target.length);
            let is_due =
                under_way.map_or(target.rolled_until < until, |next| next.tier == source.id);
            is_due.then_some((index, level, until))
        })
    })
}
