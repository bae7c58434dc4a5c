//! Adds a batch's windows, and gives late data to every tier that a rollup has already passed.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

use super::key::WindowKey;
use super::record;
use super::rollup::RollupPosition;
use crate::base::Seconds;
use crate::model::{Batch, SeriesTable, Window};
use crate::store::keys::SeriesId;
use crate::store::kv::Transaction;
use crate::store::manifest::TierSet;

/// A window of a batch, and where it goes.
pub struct Placed {
    pub series: SeriesId,
    partition: Seconds,
    /// Its position in the batch.
    pub position: u32,
    /// The finest tier that still holds its time.
    level: u8,
}

impl Placed {
    /// Places the window at `position`, which starts at `start`, in the tier at `level`.
    pub fn new(
        tier_set: &TierSet,
        level: usize,
        series: SeriesId,
        start: Seconds,
        position: usize,
    ) -> Self {
        let partition = tier_set.tiers[level].key(series, start).partition;
        Self { series, partition, position: position as u32, level: level as u8 }
    }
}

/// Adds the `placed` windows of `batch` to `transaction`. Gives the starts of the finest windows that changed.
pub fn append(
    tier_set: &TierSet,
    rollup: Option<RollupPosition>,
    batch: &Batch,
    placed: &mut [Placed],
    transaction: &mut dyn Transaction,
) -> BTreeSet<Seconds> {
    // Keys are far cheaper to insert in order.
    placed.sort_unstable_by_key(|placed| (placed.partition, placed.series, placed.position));
    let by_level = vec![BTreeMap::new(); tier_set.tiers.len()];
    let mut late = LateWindows { rollup, tier_set, by_level };
    let (mut value, mut changed) = (Vec::new(), BTreeSet::new());
    for (done, &Placed { series, position, level, .. }) in placed.iter().enumerate() {
        if done % SeriesTable::BLOCK == 0 {
            batch.look_ahead(placed[done..].iter().map(|placed| placed.position as usize));
        }
        let (window, level) = (batch.window(position as usize), usize::from(level));
        let key = tier_set.tiers[level].key(series, window.span.from);
        value.clear();
        value.extend_from_slice(window.aggregate);
        record::push_span(window.span, key.start, &mut value);
        transaction.merge(&key.encode(), &value);
        if level == 0 {
            changed.insert(key.start);
        }
        if late.has_passed(level + 1, key)
            && let Ok(decoded) = window.decode()
        {
            late.carry(level + 1, key, decoded);
        }
    }
    for level in 1..tier_set.tiers.len() {
        for (key, window) in std::mem::take(&mut late.by_level[level]) {
            value.clear();
            record::encode(&window, key.start, &mut value);
            transaction.merge(&key.encode(), &value);
            late.carry(level + 1, key, window);
        }
    }
    changed
}

/// Windows that a rollup has already passed, merged into one write for each coarser window.
struct LateWindows<'a> {
    rollup: Option<RollupPosition>,
    tier_set: &'a TierSet,
    by_level: Vec<BTreeMap<WindowKey, Window>>,
}

impl LateWindows<'_> {
    /// Whether the rollup into the tier at `level` has already read the finer tier's `key`.
    fn has_passed(&self, level: usize, key: WindowKey) -> bool {
        self.tier_set.tiers.get(level).is_some_and(|tier| {
            key.start < tier.rolled_until
                || self
                    .rollup
                    .is_some_and(|RollupPosition(next)| next.tier == key.tier && key < next)
        })
    }

    /// Adds a window to the one that holds it in the tier at `level`, if the rollup has passed it.
    fn carry(&mut self, level: usize, finer_key: WindowKey, window: Window) {
        if self.has_passed(level, finer_key) {
            match self.by_level[level]
                .entry(self.tier_set.tiers[level].key(finer_key.series, finer_key.start))
            {
                Entry::Occupied(mut merged) => merged.get_mut().merge(&window),
                Entry::Vacant(slot) => drop(slot.insert(window)),
            }
        }
    }
}
