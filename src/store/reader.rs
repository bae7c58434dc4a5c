//! Reads from one snapshot of the store.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use parking_lot::Mutex;

use super::catalog::Listing;
use super::keys;
use super::manifest::Manifest;
use super::windows::{
    CombinedWindows, Resolution, Source, StoredWindows, WideScan, WindowsOfEach, record,
};
use super::{Role, Store, StoreError, delivery_offsets};
use crate::base::{Seconds, TimeRange};
use crate::model::{Aggregate, Event, Gauge, Selector, SeriesRef, Unit, Window};

/// A consistent view: later flushes, rollups and expiry do not change what it reads.
pub struct StoreReader<'a> {
    store: &'a Store,
    source: Source<'a>,
    pub(super) manifest: Manifest,
}

impl<'a> StoreReader<'a> {
    pub(super) fn new(store: &'a Store) -> Result<Self, StoreError> {
        let snapshot = store.kv.snapshot()?;
        if store.role == Role::Follower {
            store.writer.lock().catalog_log.follow(&*snapshot, &store.catalog, &store.damage)?;
        }
        let manifest = Manifest::read(&*snapshot)?;
        let source =
            Source { snapshot, damage: store.damage.child(), windows_read: Mutex::default() };
        Ok(Self { store, source, manifest })
    }

    /// The number of the latest batch in view.
    pub fn sequence(&self) -> u64 {
        self.manifest.sequence
    }

    /// False for the store of a node that has never been able to write.
    pub fn has_tiers(&self) -> bool {
        !self.manifest.tier_sets.is_empty()
    }

    /// The time before which nothing is kept.
    pub fn min_time(&self) -> Seconds {
        self.manifest.min_time()
    }

    /// Visits once each selected series that may have windows in `range` in any of `readers`, with its lifetime.
    pub fn find(
        readers: &[Self],
        selector: &Selector,
        range: TimeRange,
        mut visit: impl FnMut(SeriesRef<'_>, TimeRange) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        // Every search locks them in the same order, so none can wait for another.
        let parts: Vec<_> = readers
            .iter()
            .map(|reader| (reader.store.catalog.read(), reader.reach(range)))
            .collect();
        let alive = |listing: Listing, reach: TimeRange| {
            Some(listing.lifetime).filter(|lifetime| !lifetime.intersect(reach).is_empty())
        };
        for (position, (catalog, reach)) in parts.iter().enumerate() {
            catalog.find(selector, |series, listing| {
                let lifetime_in = |part: usize| alive(parts[part].0.get(series)?.1, parts[part].1);
                match alive(listing, *reach) {
                    Some(lifetime) if (0..position).find_map(lifetime_in).is_none() => {
                        let later = (position + 1..parts.len()).filter_map(lifetime_in);
                        visit(series, later.fold(lifetime, TimeRange::union))
                    }
                    _ => ControlFlow::Continue(()),
                }
            })?;
        }
        ControlFlow::Continue(())
    }

    /// The windows that cover a range can reach outside it.
    fn reach(&self, range: TimeRange) -> TimeRange {
        let finest_length = self.finest_length_at(range.from);
        TimeRange {
            from: range.from.saturating_sub(finest_length),
            to: range.to.saturating_add(finest_length),
        }
    }

    /// The unit of `series` in whichever of `readers` has had it latest.
    pub fn unit(readers: &[Self], series: SeriesRef<'_>) -> Option<Unit> {
        let listed = readers.iter().rev().filter_map(|reader| {
            let catalog = reader.store.catalog.read();
            catalog.get(series).map(|(index, listing)| (listing.lifetime.to, catalog.unit(index)))
        });
        listed.max_by_key(|&(end, _)| end).map(|(_, unit)| unit)
    }

    /// Whether any agent has written here.
    pub fn has_agents(&self) -> Result<bool, StoreError> {
        delivery_offsets::any(&*self.source.snapshot, &self.source.damage)
    }

    /// Visits each start of finest windows in `range`, with a number that rises whenever they are written to.
    pub fn revisions(
        &self,
        range: TimeRange,
        mut visit: impl FnMut(i64, u64),
    ) -> Result<(), StoreError> {
        let (mut scan, end) = (self.source.scan(), keys::change_key(range.to));
        scan.seek(&keys::change_key(range.from));
        while let Some((key, value)) = scan.entry()?.filter(|(key, _)| **key < end[..]) {
            visit(keys::series_id(key) as i64, value.try_into().map_or(0, u64::from_be_bytes));
            scan.advance();
        }
        Ok(())
    }

    /// The length of the finest windows that are kept for all the time from `time` on.
    pub fn finest_length_at(&self, time: Seconds) -> Seconds {
        let Some((active, older)) = self.manifest.tier_sets.split_last() else {
            return 1;
        };
        let tier_sets = older.iter().filter(|tier_set| tier_set.newest > time).chain([active]);
        let finest = tier_sets.filter_map(|tier_set| {
            tier_set.tiers.iter().find(|tier| tier.min_time <= time).or(tier_set.tiers.last())
        });
        finest.map(|tier| tier.length).max().unwrap_or(1)
    }

    /// Streams of disjoint data that together are the windows of `series`. Each is in order of start.
    pub fn windows(
        &self,
        series: SeriesRef<'_>,
        range: TimeRange,
        resolution: Resolution,
    ) -> Vec<StoredWindows<'_>> {
        let Some((_, listing)) = self.store.catalog.read().get(series) else {
            return Vec::new();
        };
        let tier_sets = self.manifest.tier_sets.iter().filter(|tier_set| tier_set.newest > 0);
        tier_sets
            .map(|set| StoredWindows::new(&self.source, set, listing, range, resolution))
            .collect()
    }

    /// Streams of disjoint data that together are the windows of all `series`, merged as `resolution` allows.
    pub fn combined_windows(
        &self,
        series: &[SeriesRef<'_>],
        range: TimeRange,
        resolution: Resolution,
    ) -> impl Iterator<Item = CombinedWindows<'_>> + use<'_, 'a> {
        let scans = self.wide_scans(series, range, resolution).into_iter();
        scans.map(move |scan| CombinedWindows::new(scan, resolution))
    }

    /// Streams of disjoint data that together are the windows of all `series`, each with its position among them.
    pub fn windows_of_each(
        &self,
        series: &[SeriesRef<'_>],
        range: TimeRange,
        resolution: Resolution,
    ) -> impl Iterator<Item = WindowsOfEach<'_>> + use<'_, 'a> {
        self.wide_scans(series, range, resolution).into_iter().map(WindowsOfEach::new)
    }

    fn wide_scans(
        &self,
        series: &[SeriesRef<'_>],
        range: TimeRange,
        resolution: Resolution,
    ) -> Vec<WideScan<'_>> {
        let catalog = self.store.catalog.read();
        let listed =
            (0..).zip(series).filter_map(|(at, series)| Some((at, catalog.get(*series)?.1)));
        let (mut members, lifetimes): (Vec<_>, Vec<_>) =
            listed.map(|(position, listing)| ((listing.id, position), listing.lifetime)).unzip();
        drop(catalog);
        let Some(lifetime) = lifetimes.into_iter().reduce(TimeRange::union) else {
            return Vec::new();
        };
        members.sort_unstable();
        let tier_sets = self.manifest.tier_sets.iter().filter(|tier_set| tier_set.newest > 0);
        let stream =
            |set| WideScan::new(&self.source, set, (members.clone(), lifetime), range, resolution);
        tier_sets.map(stream).collect()
    }

    /// The first `limit` events in `range` that `keep` accepts, in order of time.
    pub fn events(
        &self,
        range: TimeRange,
        limit: usize,
        keep: &dyn Fn(&Event) -> bool,
    ) -> Result<Vec<Event>, StoreError> {
        let end = keys::event_key(range.to, 0, 0);
        let mut events = Vec::new();
        let mut scan = self.source.scan();
        scan.seek(&keys::event_key(range.from.max(self.manifest.min_time()), 0, 0));
        while let Some((_, value)) =
            scan.entry()?.filter(|(key, _)| **key < *end && events.len() < limit)
        {
            match serde_json::from_slice::<Event>(value) {
                Ok(event) => events.extend(keep(&event).then_some(event)),
                Err(error) => self.source.damage.report(format_args!("an event: {error}")),
            }
            scan.advance();
        }
        Ok(events)
    }

    /// Visits the latest value of every gauge that has not been forgotten.
    pub fn current_gauges(
        &self,
        mut visit: impl FnMut(SeriesRef<'_>, Gauge),
    ) -> Result<(), StoreError> {
        let catalog = self.store.catalog.read();
        self.source.scan().for_each_in(keys::GAUGES, |key, value| {
            let id = keys::series_id(key);
            match (catalog.by_id(id), record::decode(value, 0)) {
                (Some(series), Ok(Window { aggregate: Aggregate::Gauge(gauge), .. })) => {
                    visit(series, gauge)
                }
                _ => self.source.damage.report(format_args!("the current value of gauge {id}")),
            }
        })
    }

    /// How many windows of each length were read by the streams that have been dropped.
    pub fn windows_read(&self) -> BTreeMap<i64, u64> {
        self.source.windows_read.lock().clone()
    }

    /// How often damaged data was passed over. Above zero, answers may be short.
    pub fn skipped(&self) -> u64 {
        self.source.damage.count()
    }
}
