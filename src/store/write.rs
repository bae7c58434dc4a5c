//! Commits batches: lists new series, and writes windows, events and the saved values of gauges.

use super::catalog::Listing;
use super::keys;
use super::kv::{Durability, Transaction};
use super::manifest::Manifest;
use super::windows::{self, Changed, Placed, record};
use super::{Store, StoreError, WriterState, delivery_offsets};
use crate::base::{TimeRange, align_up};
use crate::model::{Aggregate, Batch, BatchWindow, Gauge, MetricType, SeriesTable, Window};

/// A series' record is rewritten this many times in the longest retention, and not at every flush.
const LIFETIME_STEPS: i64 = 16;
/// How many series are listed before queries get a turn at the catalog.
const LISTED_AT_ONCE: usize = 4096;

/// The most records of series in one commit.
const SAVED_AT_ONCE: usize = if cfg!(test) { 8 } else { 1 << 16 };

/// The windows of a batch that were not stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Refused {
    /// Older than every tier.
    pub too_old: u64,
    /// Of new series, while the store has as many as it may.
    pub too_many_series: u64,
}

impl Refused {
    /// For either cause.
    pub fn total(self) -> u64 {
        self.too_old + self.too_many_series
    }
}

impl Store {
    /// Writes numbered batches atomically and syncs them. After an error, the same call is safe to repeat.
    pub fn write(&self, batches: &[(u64, &Batch)]) -> Result<Vec<Refused>, StoreError> {
        self.check_writable()?;
        let state = &mut *self.writer.lock();
        self.try_write(state, batches).or_else(|error| {
            self.repair_if_damaged(state, Err(error))?;
            self.try_write(state, batches)
        })
    }

    fn try_write(
        &self,
        state: &mut WriterState,
        batches: &[(u64, &Batch)],
    ) -> Result<Vec<Refused>, StoreError> {
        self.settle_sequence(state)?;
        let stored_sequence = state.manifest.sequence;
        let mut transaction = self.kv.begin();
        // Untouched room costs nothing, and growing would copy. A window may bring its series' record.
        let total = |size: fn(&Batch) -> usize| batches.iter().map(|(_, batch)| size(batch)).sum();
        let (windows, bytes): (usize, usize) =
            (total(|it| it.windows().len()), total(Batch::heap_bytes));
        transaction.reserve(2 * windows + 16, bytes + (64 << 10));
        let mut refused = vec![Refused::default(); batches.len()];
        let mut sequence = stored_sequence;
        for (&(number, batch), refused) in batches.iter().zip(&mut refused) {
            if number > stored_sequence {
                let mut placed = self.place(state, batch, refused);
                self.save_series_ahead(state)?;
                save_gauges(batch, &placed, &mut *transaction);
                if let Some(tier_set) = state.manifest.tier_sets.last_mut() {
                    let known = (state.rollup_resumes_at, &mut state.first_writes);
                    let changed =
                        windows::append(tier_set, known, batch, &mut placed, &mut *transaction);
                    for &start in &changed[0].starts {
                        transaction.put(&keys::change_key(start), &number.to_be_bytes());
                    }
                    for (tier, Changed { starts, late }) in tier_set.tiers.iter().zip(changed) {
                        state.packer.note_starts(tier, starts);
                        state.packer.note_late(tier, late);
                    }
                }
                self.write_others(&state.manifest, batch, number, &mut *transaction);
                sequence = sequence.max(number);
            }
        }
        self.save_series(state, usize::MAX, &mut *transaction);
        Manifest { sequence, ..state.manifest.clone() }.write(&mut *transaction);
        state.is_sequence_in_doubt = true;
        transaction.commit(Durability::Synced)?;
        (state.manifest.sequence, state.is_sequence_in_doubt) = (sequence, false);
        state.unsaved_series = Vec::new();
        Ok(refused)
    }

    /// Commits the records of a flood of new series ahead of their windows, which spares the memory of one huge commit.
    fn save_series_ahead(&self, state: &mut WriterState) -> Result<(), StoreError> {
        while state.unsaved_series.len() > SAVED_AT_ONCE {
            let mut transaction = self.kv.begin();
            let saved = self.save_series(state, SAVED_AT_ONCE, &mut *transaction);
            state.manifest.write(&mut *transaction);
            transaction.commit(Durability::Buffered)?;
            state.unsaved_series.drain(..saved);
        }
        Ok(())
    }

    /// Adds up to `most` changed catalog records to `transaction`, in order of id, and gives how many.
    pub(super) fn save_series(
        &self,
        state: &mut WriterState,
        most: usize,
        transaction: &mut dyn Transaction,
    ) -> usize {
        state.unsaved_series.sort_unstable();
        state.unsaved_series.dedup();
        let (catalog, mut record) = (self.catalog.read(), Vec::new());
        for &index in state.unsaved_series.iter().take(most) {
            let id = catalog.write(index, &mut record, transaction);
            state.catalog_log.note(id, &record);
        }
        state.catalog_log.write(transaction);
        most.min(state.unsaved_series.len())
    }

    /// Learns whether a write that reported failure took effect. Until then, storing the manifest could
    /// take its number back, and the write would be repeated.
    pub(super) fn settle_sequence(&self, state: &mut WriterState) -> Result<(), StoreError> {
        if state.is_sequence_in_doubt {
            let stored = Manifest::read(&*self.kv.snapshot()?)?.sequence;
            state.manifest.sequence = state.manifest.sequence.max(stored);
            state.is_sequence_in_doubt = false;
        }
        Ok(())
    }

    /// Finds each window's series and finest tier.
    ///
    /// Series enter the catalog before their data is committed, so that no snapshot has data it cannot find.
    fn place(&self, state: &mut WriterState, batch: &Batch, refused: &mut Refused) -> Vec<Placed> {
        let WriterState { manifest, unsaved_series, .. } = state;
        let Some(tier_set) = manifest.tier_sets.last_mut() else {
            return Vec::new();
        };
        let step = (self.settings.retention.longest_keep() / LIFETIME_STEPS).max(1);
        let mut placed = Vec::with_capacity(batch.windows().len());
        // Consecutive windows may share one name, which is read once: for each, it would cost windows × bytes.
        let mut unhashed = batch.runs().flat_map(|(series, windows)| {
            let hash = series.table_hash();
            windows.map(move |_| hash)
        });
        let mut hashes = Vec::new();
        let mut previous: Option<(&str, u32)> = None;
        let mut catalog = self.catalog.write();
        for (position, BatchWindow { series, unit, span, .. }) in batch.windows().enumerate() {
            if position % LISTED_AT_ONCE == 0 {
                parking_lot::RwLockWriteGuard::bump(&mut catalog);
                hashes.clear();
                hashes.extend(unhashed.by_ref().take(LISTED_AT_ONCE));
            }
            if position % SeriesTable::BLOCK == 0 {
                catalog.look_ahead(&hashes[position % LISTED_AT_ONCE..]);
            }
            let Some(level) = tier_set.tiers.iter().position(|tier| tier.min_time <= span.from)
            else {
                refused.too_old += 1;
                continue;
            };
            let lifetime = TimeRange { to: align_up(span.to, step), ..span };
            let known = match previous.filter(|(text, _)| std::ptr::eq(*text, series.text)) {
                Some((_, index)) => Some((index, catalog.listing(index))),
                None => catalog.get(series),
            };
            previous = known.map(|(index, _)| (series.text, index));
            let (id, changed) = match known {
                Some((index, listing))
                    if listing.lifetime.union(span) == listing.lifetime
                        && catalog.unit(index) == unit =>
                {
                    (listing.id, None)
                }
                Some((index, listing)) => {
                    catalog.extend_lifetime(index, lifetime);
                    (listing.id, Some(index))
                }
                None => {
                    let id = manifest.last_series + 1;
                    let has_room = catalog.len() < self.settings.max_series;
                    let Some(index) =
                        has_room.then(|| catalog.push(series, Listing { id, lifetime })).flatten()
                    else {
                        refused.too_many_series += 1;
                        continue;
                    };
                    manifest.last_series = id;
                    (id, Some(index))
                }
            };
            if let Some(index) = changed {
                catalog.set_unit(index, unit);
                unsaved_series.push(index);
            }
            tier_set.newest = tier_set.newest.max(span.to);
            placed.push(Placed::new(tier_set, level, id, span.from, position));
        }
        placed
    }

    fn write_others(
        &self,
        manifest: &Manifest,
        batch: &Batch,
        sequence: u64,
        transaction: &mut dyn Transaction,
    ) {
        if let Some(id) = batch.id {
            let newest = manifest.tier_sets.iter().map(|tier_set| tier_set.newest);
            let times = newest.chain(batch.events.iter().map(|event| event.time));
            delivery_offsets::write(id, times.fold(manifest.clock, i64::max), transaction);
        }
        for (position, event) in (0..).zip(&batch.events) {
            let key = keys::event_key(event.time, sequence, position);
            transaction.put(&key, serde_json::json!(event).to_string().as_bytes());
        }
        let catalog = self.catalog.read();
        for (_, listing) in
            batch.forgotten_gauges.iter().filter_map(|gauge| catalog.get(gauge.as_ref()))
        {
            transaction.delete(&keys::series_key(keys::GAUGES, listing.id));
        }
    }
}

/// Saves the latest value of each gauge among the `placed` windows, for the next start.
fn save_gauges(batch: &Batch, placed: &[Placed], transaction: &mut dyn Transaction) {
    let mut value = Vec::new();
    for placed in placed {
        let window = batch.window(placed.position());
        if window.series.kind == MetricType::Gauge
            && let Ok(Window { aggregate: Aggregate::Gauge(gauge), .. }) = window.decode()
        {
            let aggregate = Aggregate::Gauge(Gauge::new(gauge.last, gauge.last_at));
            value.clear();
            record::encode(&Window { start: 0, end: 1, aggregate }, 0, &mut value);
            transaction.merge(&keys::series_key(keys::GAUGES, placed.series()), &value);
        }
    }
}
