//! Reads from one snapshot of the store.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use parking_lot::Mutex;

use super::catalog::Listing;
use super::keys::{self, SeriesId};
use super::kv::KvSnapshot;
use super::manifest::Manifest;
use super::scan::Scan;
use super::windows::plan::{Resolution, Segment, cover};
use super::windows::record;
use super::{Damage, Role, Store, StoreError, delivery_offsets};
use crate::base::{TimeRange, align_down, align_up};
use crate::model::{Aggregate, Event, Gauge, Selector, SeriesRef, Window};

/// A consistent view: later flushes, rollups and expiry do not change what it reads.
pub struct StoreReader<'a> {
    store: &'a Store,
    snapshot: Box<dyn KvSnapshot + 'a>,
    pub(super) manifest: Manifest,
    windows_read: Mutex<BTreeMap<i64, u64>>,
    damage: Damage,
}

impl<'a> StoreReader<'a> {
    pub(super) fn new(store: &'a Store) -> Result<Self, StoreError> {
        let snapshot = store.engine.snapshot()?;
        if store.role == Role::Follower {
            store.writer.lock().catalog_log.follow(&*snapshot, &store.catalog, &store.damage)?;
        }
        let manifest = Manifest::read(&*snapshot)?;
        Ok(Self {
            store,
            snapshot,
            manifest,
            windows_read: Mutex::default(),
            damage: store.damage.child(),
        })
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
    pub fn floor(&self) -> i64 {
        self.manifest.floor()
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
        let grain = self.finest_length_at(range.from);
        TimeRange { from: range.from.saturating_sub(grain), to: range.to.saturating_add(grain) }
    }

    /// Whether any agent has written here.
    pub fn has_agents(&self) -> Result<bool, StoreError> {
        delivery_offsets::any(&*self.snapshot, &self.damage)
    }

    /// Visits each start of finest windows in `range`, with a number that rises whenever they are written to.
    pub fn revisions(
        &self,
        range: TimeRange,
        mut visit: impl FnMut(i64, u64),
    ) -> Result<(), StoreError> {
        let (mut scan, end) = (self.scan(), keys::change_key(range.to));
        scan.seek(&keys::change_key(range.from));
        while let Some((key, value)) = scan.entry()?.filter(|(key, _)| **key < end[..]) {
            visit(keys::series_id(key) as i64, value.try_into().map_or(0, u64::from_be_bytes));
            scan.advance();
        }
        Ok(())
    }

    /// The length of the finest windows that are kept for all the time from `time` on.
    pub fn finest_length_at(&self, time: i64) -> i64 {
        let Some((active, older)) = self.manifest.tier_sets.split_last() else {
            return 1;
        };
        let tier_sets = older.iter().filter(|tier_set| tier_set.newest > time).chain([active]);
        let finest = tier_sets.filter_map(|tier_set| {
            tier_set.tiers.iter().find(|tier| tier.floor <= time).or(tier_set.tiers.last())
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
        let streams = tier_sets.map(|tier_set| {
            let mut segments = cover(tier_set, range, resolution);
            for Segment { tier, range, .. } in &mut segments {
                let from = align_down(listing.lifetime.from, tier.length);
                *range = range
                    .intersect(TimeRange { from, to: listing.lifetime.to.min(tier_set.newest) });
            }
            segments.retain(|segment| !segment.range.is_empty());
            segments.reverse();
            StoredWindows {
                reader: self,
                series: listing.id,
                segments,
                scan: None,
                in_segment: false,
                read: 0,
            }
        });
        streams.collect()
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
        let mut scan = self.scan();
        scan.seek(&keys::event_key(range.from.max(self.manifest.floor()), 0, 0));
        while let Some((_, value)) =
            scan.entry()?.filter(|(key, _)| **key < *end && events.len() < limit)
        {
            match serde_json::from_slice::<Event>(value) {
                Ok(event) => events.extend(keep(&event).then_some(event)),
                Err(error) => self.damage.report(format_args!("an event: {error}")),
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
        self.scan().for_each_in(keys::GAUGES, |key, value| {
            let id = keys::series_id(key);
            match (catalog.by_id(id), record::decode(value, 0)) {
                (Some(series), Ok(Window { aggregate: Aggregate::Gauge(gauge), .. })) => {
                    visit(series, gauge)
                }
                _ => self.damage.report(format_args!("the current value of gauge {id}")),
            }
        })
    }

    /// How many windows of each length were read by the streams that have been dropped.
    pub fn windows_read(&self) -> BTreeMap<i64, u64> {
        self.windows_read.lock().clone()
    }

    /// How often damaged data was passed over. Above zero, answers may be short.
    pub fn skipped(&self) -> u64 {
        self.damage.count()
    }

    fn scan(&self) -> Scan<'_> {
        Scan::new(&*self.snapshot, &self.damage)
    }
}

/// One series' windows in one tier set, read as they are asked for.
pub struct StoredWindows<'a> {
    reader: &'a StoreReader<'a>,
    series: SeriesId,
    /// The current one is last. Its range shrinks as it is read.
    segments: Vec<Segment<'a>>,
    scan: Option<Scan<'a>>,
    /// Whether the scan has been moved to the current segment.
    in_segment: bool,
    /// Windows read from the current segment.
    read: u64,
}

impl StoredWindows<'_> {
    /// Hops from bucket to bucket, over other series' keys and over empty time.
    fn next_in_segment(&mut self) -> Result<Option<Window>, StoreError> {
        let (reader, series) = (self.reader, self.series);
        let Some(Segment { tier, range, grain }) = self.segments.last_mut() else {
            return Ok(None);
        };
        let scan = self.scan.get_or_insert_with(|| reader.scan());
        let mut must_seek = !std::mem::replace(&mut self.in_segment, true);
        while !range.is_empty() {
            let wanted = tier.key(series, range.from);
            if std::mem::take(&mut must_seek) {
                scan.seek(&wanted.encode());
            }
            let Some((key, value)) = scan.window(tier.id)? else {
                break;
            };
            if key < wanted || key.series != series {
                let next_bucket =
                    key.bucket + if key.series > series { tier.bucket_length } else { 0 };
                range.from = range.from.max(next_bucket);
                must_seek = true;
                continue;
            }
            if key.start >= range.to {
                break;
            }
            let window = record::decode(value, key.start);
            range.from = key.start + tier.length;
            if !range.is_empty() {
                scan.advance();
            }
            match window {
                Ok(Window { start, end, aggregate }) => {
                    self.read += 1;
                    return Ok(Some(Window {
                        start: align_down(start, *grain),
                        end: align_up(end, *grain),
                        aggregate,
                    }));
                }
                Err(error) => reader.damage.report(format_args!(
                    "the window at {} of series {series}: {error}",
                    key.start
                )),
            }
        }
        Ok(None)
    }

    fn finish_segment(&mut self) {
        self.in_segment = false;
        if let Some(segment) = self.segments.pop().filter(|_| self.read > 0) {
            *self.reader.windows_read.lock().entry(segment.tier.length).or_default() +=
                std::mem::take(&mut self.read);
        }
    }
}

impl Iterator for StoredWindows<'_> {
    type Item = Result<Window, StoreError>;

    fn next(&mut self) -> Option<Self::Item> {
        while !self.segments.is_empty() {
            match self.next_in_segment().transpose() {
                None => self.finish_segment(),
                Some(Err(error)) => {
                    self.segments.clear();
                    return Some(Err(error));
                }
                window => return window,
            }
        }
        self.scan = None;
        None
    }
}

impl Drop for StoredWindows<'_> {
    fn drop(&mut self) {
        self.finish_segment();
    }
}
