//! One view of all the data: what is stored, and what is on its way there.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::head::Memtable;
use crate::base::{TimeRange, align_down};
use crate::model::{Event, Selector, SeriesRef, SeriesTable, Unit, Window, merge_overlapping};
use crate::store::{Resolution, Store, StoreError, StoreReader, StoredWindows};

/// Sees each value exactly once, whatever is flushed, rolled up or expired meanwhile. Threads may share it.
pub struct Snapshot<'a> {
    /// This node's store, and those of the others that share its bucket.
    stored: Vec<StoreReader<'a>>,
    /// The memtables whose data is in none of `stored`.
    memtables: Vec<Arc<Memtable>>,
    unwritten_read: AtomicU64,
}

/// What a [`Snapshot`] has read, counting the streams that have been dropped.
#[derive(Debug, Default)]
pub struct Reads {
    /// Stored windows, by their length in seconds.
    pub stored: BTreeMap<i64, u64>,
    /// Windows that were still in memory.
    pub unwritten: u64,
    /// How often damaged data was passed over. Above zero, answers may be short.
    pub skipped: u64,
}

impl<'a> Snapshot<'a> {
    /// A view of a store that no [`Db`](super::Db) is running on.
    pub fn of_store(store: &'a Store) -> Result<Self, StoreError> {
        Self::new(Vec::new(), Some(store))
    }

    /// `memtables` must be listed first: any that were committed before that are in the store's view, which is taken here.
    pub fn new(
        mut memtables: Vec<Arc<Memtable>>,
        store: Option<&'a Store>,
    ) -> Result<Self, StoreError> {
        let mut stored = store.map_or(Ok(Vec::new()), Store::peer_readers)?;
        let own = store.map(Store::reader).transpose()?;
        let written = own.as_ref().map_or(0, StoreReader::sequence);
        stored.splice(0..0, own);
        stored.retain(StoreReader::has_tiers);
        memtables
            .retain(|memtable| memtable.sequence.get().is_none_or(|&sequence| sequence > written));
        Ok(Self { stored, memtables, unwritten_read: AtomicU64::new(0) })
    }

    /// Visits, once and in no order, each selected series that may have windows in `range`.
    ///
    /// With each comes its lifetime: from its first window's start to some time after its last
    /// one's end. `visit` must not use this snapshot, and may break with a value such as an error.
    pub fn find<B>(
        &self,
        selector: &Selector,
        range: TimeRange,
        mut visit: impl FnMut(SeriesRef<'_>, TimeRange) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let (unwritten, mut extents) = self.find_unwritten(selector, range);
        let mut flow = ControlFlow::Continue(());
        let _ = StoreReader::find(&self.stored, selector, range, |series, lifetime| {
            let extent = unwritten.get(series).and_then(|index| extents[index as usize].take());
            flow = visit(series, extent.map_or(lifetime, |extent| lifetime.union(extent)));
            if flow.is_break() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
        flow?;
        let mut only_unwritten =
            (0..).zip(extents).filter_map(|(index, extent)| Some((index, extent?)));
        only_unwritten.try_for_each(|(index, extent)| visit(unwritten.at(index), extent))
    }

    fn find_unwritten(
        &self,
        selector: &Selector,
        range: TimeRange,
    ) -> (SeriesTable, Vec<Option<TimeRange>>) {
        let (mut found, mut extents) = (SeriesTable::default(), Vec::<Option<TimeRange>>::new());
        for memtable in &self.memtables {
            let extent = memtable.extent();
            if extent.intersect(range).is_empty() {
                continue;
            }
            memtable.find(selector, |series| match found.get(series) {
                Some(index) => extents[index as usize]
                    .iter_mut()
                    .for_each(|known| *known = known.union(extent)),
                None => extents.extend(found.push(series).map(|_| Some(extent))),
            });
        }
        (found, extents)
    }

    /// The windows of `series` that start in `range`, in order, none overlapping, read as they are asked for.
    ///
    /// Where `resolution` lets a coarse window stand in for finer ones, it has their first start and last
    /// end. Where the finest tiers have expired, a window has its tier's length and may reach outside `range`.
    pub fn windows<'r>(
        &'r self,
        series: SeriesRef<'_>,
        range: TimeRange,
        resolution: Resolution,
    ) -> impl Iterator<Item = Result<Window, StoreError>> + Send + use<'r, 'a> {
        let unwritten = self.unwritten(series, range);
        let stored =
            self.stored.iter().flat_map(|stored| stored.windows(series, range, resolution));
        let unwritten = (!unwritten.is_empty()).then(|| Stream::Unwritten(unwritten.into_iter()));
        merge_overlapping(stored.map(Stream::Stored).chain(unwritten).collect::<Vec<_>>())
    }

    /// Windows that together hold all that [`Snapshot::windows`] gives for each of `series`, which are of one type.
    ///
    /// They come in no order, and may overlap. This is far cheaper than a series at a time, since each stretch of
    /// keys is scanned once, and windows are mostly merged on the way, as far as `resolution` allows.
    pub fn combined_windows<'r>(
        &'r self,
        series: &'r [SeriesRef<'r>],
        range: TimeRange,
        resolution: Resolution,
    ) -> impl Iterator<Item = Result<Window, StoreError>> + use<'r, 'a> {
        let stored =
            self.stored.iter().flat_map(move |it| it.combined_windows(series, range, resolution));
        let unwritten = series.iter().flat_map(move |&series| self.unwritten(series, range));
        stored.flatten().chain(unwritten.map(Ok))
    }

    /// All that [`Snapshot::windows`] gives for each of `series`, with its position among them.
    ///
    /// The windows come in no order, and those of one series may overlap. Each stretch of keys is scanned once.
    pub fn windows_of_each<'r>(
        &'r self,
        series: &'r [SeriesRef<'r>],
        range: TimeRange,
        resolution: Resolution,
    ) -> impl Iterator<Item = Result<(usize, Window), StoreError>> + use<'r, 'a> {
        let stored =
            self.stored.iter().flat_map(move |it| it.windows_of_each(series, range, resolution));
        let unwritten = series.iter().enumerate().flat_map(move |(position, &series)| {
            self.unwritten(series, range).into_iter().map(move |window| Ok((position, window)))
        });
        stored.flatten().chain(unwritten)
    }

    /// The windows of `series` that start in `range` and are still in memory, in order.
    fn unwritten(&self, series: SeriesRef<'_>, range: TimeRange) -> Vec<Window> {
        let mut unwritten = Vec::new();
        for memtable in &self.memtables {
            memtable.collect_windows(series, range, &mut unwritten);
        }
        unwritten.sort_by_key(|window| window.start);
        self.unwritten_read.fetch_add(unwritten.len() as u64, Ordering::Relaxed);
        unwritten
    }

    /// Whether [`Snapshot::windows`] would give any. It reads at most one from each store.
    pub fn has_windows(&self, series: SeriesRef<'_>, range: TimeRange) -> Result<bool, StoreError> {
        if self.memtables.iter().any(|memtable| memtable.unit(series, range).is_some()) {
            return Ok(true);
        }
        let streams =
            self.stored.iter().flat_map(|it| it.windows(series, range, Resolution::Coarsest));
        Ok(streams.flatten().next().transpose()?.is_some())
    }

    /// The unit that `series` was last sent in.
    pub fn unit(&self, series: SeriesRef<'_>) -> Unit {
        let unwritten = self.memtables.iter().rev().find_map(|it| it.unit(series, TimeRange::ALL));
        unwritten.or_else(|| StoreReader::unit(&self.stored, series)).unwrap_or_default()
    }

    /// The length of the finest windows that are kept for all the time from `time` on. `None` without a store.
    pub fn finest_length_at(&self, time: i64) -> Option<i64> {
        self.stored.iter().map(|stored| stored.finest_length_at(time)).max()
    }

    /// The time before which nothing is kept.
    pub fn min_time(&self) -> i64 {
        self.stored.iter().map(StoreReader::min_time).min().unwrap_or(0)
    }

    /// Whether any agent's batch is stored.
    pub fn has_agents(&self) -> Result<bool, StoreError> {
        self.stored.iter().try_fold(false, |found, stored| Ok(found || stored.has_agents()?))
    }

    /// For each multiple of `step` in `range` that stored windows follow, a number that changes when they do.
    pub fn revisions(&self, range: TimeRange, step: i64) -> Result<BTreeMap<i64, u64>, StoreError> {
        let mut revisions = BTreeMap::<i64, u64>::new();
        for stored in &self.stored {
            stored.revisions(range, |start, revision| {
                let sum = revisions.entry(align_down(start, step)).or_default();
                *sum = sum.wrapping_add(revision);
            })?;
        }
        Ok(revisions)
    }

    /// The first `limit` events in `range` that `keep` accepts, in order of time.
    pub fn events(
        &self,
        range: TimeRange,
        limit: usize,
        keep: &dyn Fn(&Event) -> bool,
    ) -> Result<Vec<Event>, StoreError> {
        let mut events = Vec::new();
        for stored in &self.stored {
            events.extend(stored.events(range, limit, keep)?);
        }
        for memtable in &self.memtables {
            events
                .extend(memtable.events(limit, |event| range.contains(event.time) && keep(event)));
        }
        events.sort_by_key(|event| event.time);
        events.truncate(limit);
        Ok(events)
    }

    /// What has been read so far.
    pub fn reads(&self) -> Reads {
        let mut stored = BTreeMap::new();
        for (length, count) in self.stored.iter().flat_map(StoreReader::windows_read) {
            *stored.entry(length).or_default() += count;
        }
        Reads {
            stored,
            unwritten: self.unwritten_read.load(Ordering::Relaxed),
            skipped: self.stored.iter().map(StoreReader::skipped).sum(),
        }
    }
}

enum Stream<'a> {
    Stored(StoredWindows<'a>),
    Unwritten(std::vec::IntoIter<Window>),
}

impl Iterator for Stream<'_> {
    type Item = Result<Window, StoreError>;

    fn next(&mut self) -> Option<Self::Item> {
        match self {
            Self::Stored(windows) => windows.next(),
            Self::Unwritten(windows) => windows.next().map(Ok),
        }
    }
}
