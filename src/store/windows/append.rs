//! Adds a batch's windows, and gives late data to every tier that a rollup has already passed.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

use super::block::{BlockWriter, FirstWrites};
use super::key::Key;
use super::record;
use super::rollup::RollupPosition;
use crate::base::{Seconds, TimeRange, align_down};
use crate::model::{Batch, SeriesTable, Window};
use crate::store::keys::{MAX_SERIES_ID, SeriesId};
use crate::store::kv::Transaction;
use crate::store::layout::Place;
use crate::store::manifest::{Tier, TierSet};

/// A loose window within its tier. The fields are in key order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Slot {
    partition: Seconds,
    series: SeriesId,
    start: Seconds,
}

impl Slot {
    fn holding(tier: &Tier, series: SeriesId, time: Seconds) -> Self {
        Self { partition: tier.partition(time), series, start: align_down(time, tier.length) }
    }
}

impl Tier {
    /// The key for the window of `series` at `start` in the open generation.
    pub(super) fn open_key(&self, series: SeriesId, start: Seconds) -> Key {
        Key::of_record(self, Place::Loose(self.layout.open.id), series, start)
    }

    /// Makes the open generation's span cover the windows at `start`.
    pub(super) fn note_written(&mut self, start: Seconds) {
        let (span, window) =
            (&mut self.layout.open.span, TimeRange { from: start, to: start + self.length });
        *span = if span.is_empty() { window } else { span.union(window) };
    }
}

/// A window of a batch, and where it goes. A flush may have millions, so the fields are packed, in the order that they sort by.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Placed(u128);

impl Placed {
    /// Places the window at `position`, which starts at `start`, in the tier at `level`.
    pub fn new(
        tier_set: &TierSet,
        level: usize,
        series: SeriesId,
        start: Seconds,
        position: usize,
    ) -> Self {
        let start = align_down(start, tier_set.tiers[level].length);
        Self(
            (start as u128) << 80
                | u128::from(series) << 40
                | (position as u128) << 8
                | level as u128,
        )
    }

    /// The start of the tier's window that holds it.
    fn start(self) -> Seconds {
        (self.0 as i128 >> 80) as Seconds
    }

    pub fn series(self) -> SeriesId {
        (self.0 >> 40) as SeriesId & MAX_SERIES_ID
    }

    /// Its position in the batch.
    pub fn position(self) -> usize {
        (self.0 >> 8) as u32 as usize
    }

    /// The finest tier that still holds its time.
    fn level(self) -> usize {
        usize::from(self.0 as u8)
    }
}

/// What a batch wrote to one tier.
#[derive(Clone, Default)]
pub struct Changed {
    pub starts: BTreeSet<Seconds>,
    /// How many windows came after the rollup that should have built them.
    pub late: u64,
}

/// Adds the `placed` windows of `batch` to `transaction`, and gives what that changed in each tier.
pub fn append(
    tier_set: &mut TierSet,
    (rollup, first_writes): (Option<RollupPosition>, &mut FirstWrites),
    batch: &Batch,
    placed: &mut [Placed],
    transaction: &mut dyn Transaction,
) -> Vec<Changed> {
    placed.sort_unstable();
    first_writes.follow(&tier_set.tiers[0]);
    let mut blocks = BlockWriter::default();
    let tiers = &tier_set.tiers[..];
    let mut late = LateWindows { rollup, tiers, by_level: vec![BTreeMap::new(); tiers.len()] };
    let (mut value, mut changed) = (Vec::new(), vec![Changed::default(); tiers.len()]);
    for (done, next) in placed.iter().enumerate() {
        if done % SeriesTable::BLOCK == 0 {
            batch.look_ahead(placed[done..].iter().map(|placed| placed.position()));
        }
        let (series, start, level) = (next.series(), next.start(), next.level());
        let window = batch.window(next.position());
        let slot = Slot::holding(&tiers[level], series, start);
        value.clear();
        value.extend_from_slice(window.aggregate);
        record::push_span(window.span, slot.start, &mut value);
        if level > 0 {
            transaction.merge(&tiers[level].open_key(series, start), &value);
            changed[level].late += 1;
        } else if first_writes.note(series, start) {
            blocks.write_first(&tiers[0], (series, start), &value, transaction);
        } else {
            blocks.write_later(&tiers[0], (series, start), &value, transaction);
        }
        changed[level].starts.insert(slot.start);
        if late.has_passed(level + 1, slot)
            && let Ok(decoded) = window.decode()
        {
            late.carry(level + 1, slot, decoded);
        }
    }
    blocks.finish(&tiers[0], transaction);
    for (level, tier) in tiers.iter().enumerate().skip(1) {
        for (slot, window) in std::mem::take(&mut late.by_level[level]) {
            value.clear();
            record::encode(&window, slot.start, &mut value);
            transaction.merge(&tier.open_key(slot.series, slot.start), &value);
            changed[level].starts.insert(slot.start);
            changed[level].late += 1;
            late.carry(level + 1, slot, window);
        }
    }
    for (tier, Changed { starts, .. }) in tier_set.tiers.iter_mut().zip(&changed) {
        starts.iter().for_each(|&start| tier.note_written(start));
    }
    changed
}

/// Windows that a rollup has already passed, merged into one write for each coarser window.
struct LateWindows<'a> {
    rollup: Option<RollupPosition>,
    tiers: &'a [Tier],
    by_level: Vec<BTreeMap<Slot, Window>>,
}

impl LateWindows<'_> {
    /// Whether the rollup into the tier at `level` has already read the finer tier's `slot`.
    fn has_passed(&self, level: usize, slot: Slot) -> bool {
        self.tiers.get(level).is_some_and(|tier| {
            slot.start < tier.rolled_until
                || self.rollup.is_some_and(|next| {
                    next.tier == self.tiers[level - 1].id
                        && (slot.partition, slot.series) < (next.partition, next.series)
                })
        })
    }

    /// Adds a window to the one that holds it in the tier at `level`, if the rollup has passed it.
    fn carry(&mut self, level: usize, finer: Slot, window: Window) {
        if self.has_passed(level, finer) {
            match self.by_level[level].entry(Slot::holding(
                &self.tiers[level],
                finer.series,
                finer.start,
            )) {
                Entry::Occupied(mut merged) => merged.get_mut().merge(&window),
                Entry::Vacant(slot) => drop(slot.insert(window)),
            }
        }
    }
}
