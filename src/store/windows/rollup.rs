//! Builds each coarser window as its period ends.
//!
//! A partition of one tier is a window of the next, so a rollup is one sequential scan. It goes in
//! steps, between which flushes are written. Queries ignore the new windows until the last step
//! moves `rolled_until`. After a crash the partition starts again, and deletes what it wrote.

use super::block::BlockWriter;
use super::extent::first_start;
use super::record;
use super::run::Run;
use super::section::{Section, SeriesWalk};
use crate::base::{Seconds, TimeRange, align_down};
use crate::model::Window;
use crate::store::keys::SeriesId;
use crate::store::kv::{Durability, KvSnapshot, Transaction};
use crate::store::manifest::{Manifest, Tier};
use crate::store::scan::Scan;
use crate::store::{Damage, Store, StoreError, WriterState};

/// The last flush of a period gets this many seconds to arrive. Later data costs more writes.
const GRACE: Seconds = 2;

/// The first series that a rollup under way has not read.
#[derive(Clone, Copy)]
pub struct RollupPosition {
    /// The id of the tier that is being read.
    pub tier: u16,
    pub(super) partition: Seconds,
    pub(super) series: SeriesId,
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
        let start = RollupPosition { tier: source.id, partition: target.rolled_until, series: 0 };
        let position = state.rollup_resumes_at.unwrap_or(start);

        let (snapshot, unreadable) = (self.kv.snapshot()?, self.damage.child());
        let mut transaction = self.kv.begin();
        if state.rollup_resumes_at.is_none() {
            let mut scan = Scan::new(&*snapshot, &unreadable);
            delete_leftovers(&mut scan, target, position.partition, &mut *transaction)?;
        }
        let (has_written, next_series) = self.merge_partition(
            &*snapshot,
            &unreadable,
            position,
            source,
            target,
            &mut *transaction,
        )?;
        if has_written {
            target.note_written(position.partition);
            state.packer.note_starts(target, [position.partition]);
        }
        if next_series.is_none() {
            // Time with no data is passed in one go.
            let following = position.partition + target.length;
            let rest = TimeRange { from: following, to: until };
            let next = first_start(&mut Scan::new(&*snapshot, &unreadable), source, rest)?;
            target.rolled_until = next.map_or(until, |next| source.partition(next)).max(following);
        }
        // A damaged block hides other tables' valid windows too, and a rebuild brings those back.
        if unreadable.count() > 0 && self.kv.check_rebuild().is_ok() {
            return Err(StoreError::Damaged("a rollup met an unreadable block".to_owned()));
        }
        manifest.write(&mut *transaction);
        if let Err(error) = transaction.commit(Durability::Buffered) {
            // It may have taken effect all the same, so the partition starts again as after a crash.
            state.manifest.tier_sets[tier_set].tiers[level].note_written(position.partition);
            state.rollup_resumes_at = None;
            return Err(error);
        }
        state.manifest = manifest;
        state.rollup_resumes_at = next_series.map(|series| RollupPosition { series, ..position });
        Ok(true)
    }

    /// Merges each series' windows from `position` on, for one step. Says if there were any, and which series is next.
    fn merge_partition(
        &self,
        snapshot: &dyn KvSnapshot,
        unreadable: &Damage,
        RollupPosition { partition, series, .. }: RollupPosition,
        source: &Tier,
        target: &Tier,
        transaction: &mut dyn Transaction,
    ) -> Result<(bool, Option<SeriesId>), StoreError> {
        let places =
            source.layout.places(TimeRange { from: partition, to: partition + target.length });
        let mut walk =
            SeriesWalk::new(snapshot, unreadable, source, places, series)?.by_neighbours();
        let (mut run, mut value, mut blocks) = (Run::default(), Vec::new(), BlockWriter::default());
        let mut merged = Vec::<Option<Window>>::new();
        while let Some(series) = walk.peek().filter(|_| walk.bytes_read < super::STEP_BYTES) {
            merged.resize((series.end - series.start) as usize, None);
            walk.read(series.clone(), |section, record| {
                let merged = &mut merged[(record.0.series - series.start) as usize];
                section.decode(record, &mut run, &self.damage, |window| match merged {
                    Some(merged) => merged.merge(&window),
                    None => *merged = Some(window),
                });
            })?;
            for (series, window) in series.zip(merged.drain(..)) {
                let Some(window) = window else { continue };
                value.clear();
                record::encode(&window, partition, &mut value);
                blocks.write_first(target, (series, partition), &value, transaction);
            }
        }
        blocks.finish(target, transaction);
        Ok((!value.is_empty(), walk.peek().map(|series| series.start)))
    }
}

/// Deletes what an interrupted rollup wrote of the windows at `start`, and the late data that followed it there.
fn delete_leftovers(
    scan: &mut Scan<'_>,
    tier: &Tier,
    start: Seconds,
    transaction: &mut dyn Transaction,
) -> Result<(), StoreError> {
    let window = TimeRange { from: start, to: start + tier.length };
    let places = tier.layout.open.places().filter(|(_, span)| span.contains(start));
    for section in Section::list(scan, tier, places.map(|(place, _)| (place, window)))? {
        section.delete(scan, transaction)?;
    }
    Ok(())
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
                under_way.map_or(target.rolled_until < until, |next| next.tier == source.id);
            is_due.then_some((index, level, until))
        })
    })
}
