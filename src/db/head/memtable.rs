//! Data on its way to the store, which queries can read at every stage.

use std::sync::{Arc, OnceLock};

use parking_lot::{MappedRwLockWriteGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::accumulator::{Accumulator, SpareBuffers};
use super::accumulators::Accumulators;
use crate::base::TimeRange;
use crate::model::{Batch, Event, SeriesRef, SeriesTable, Window};
use crate::store::Refused;

/// What arrived between two rotations, or in one acknowledged write. It is open, then frozen, sealed and committed.
pub struct Memtable {
    content: RwLock<Content>,
    /// Its place in the order of commits, which is set when it is frozen.
    pub sequence: OnceLock<u64>,
    pub outcome: OnceLock<Outcome>,
}

/// How a memtable left the write queue.
#[derive(Clone, Copy)]
pub enum Outcome {
    Written(Refused),
    /// It was given up, because more than `max_unwritten` was waiting.
    Dropped,
    /// Another process took this node's name. That is recorded here because `check_health` may not report it yet.
    Fenced,
}

/// Raw values, or the same data encoded.
pub enum Content {
    Raw(Box<Accumulators>),
    Sealed(Arc<Batch>, TimeRange),
}

impl Memtable {
    pub fn raw(windows: Accumulators) -> Arc<Self> {
        Self::new(Content::Raw(Box::new(windows)))
    }

    /// A memtable that needs no sealing.
    pub fn sealed(mut batch: Batch) -> Arc<Self> {
        batch.finish();
        let extent = batch.windows().map(|window| window.span).reduce(TimeRange::union);
        Self::new(Content::Sealed(Arc::new(batch), extent.unwrap_or(TimeRange { from: 0, to: 0 })))
    }

    fn new(content: Content) -> Arc<Self> {
        Arc::new(Self {
            content: RwLock::new(content),
            sequence: OnceLock::new(),
            outcome: OnceLock::new(),
        })
    }

    /// Locks it for reading. While a memtable is open this holds up the receivers, so be brief.
    pub fn read(&self) -> RwLockReadGuard<'_, Content> {
        self.content.read()
    }

    /// Locks the windows of the open memtable.
    pub fn fill(&self) -> MappedRwLockWriteGuard<'_, Accumulators> {
        RwLockWriteGuard::map(self.content.write(), |content| match content {
            Content::Raw(windows) => &mut **windows,
            Content::Sealed(..) => unreachable!("a slice is sealed only after it is frozen"),
        })
    }

    /// Appends the windows of `series` that start in `range`.
    pub fn collect_windows(&self, series: SeriesRef<'_>, range: TimeRange, out: &mut Vec<Window>) {
        let content = self.read();
        let overlaps = !content.extent().intersect(range).is_empty();
        let Some(index) = overlaps.then(|| content.series().get(series)).flatten() else {
            return;
        };
        match &*content {
            Content::Raw(open) => {
                // Receivers wait for the copying, and not for the sketching.
                let in_range = open.accumulators_of(index).filter(|it| range.contains(it.0));
                let copy = |(start, it): (_, &Accumulator)| {
                    (start, open.seed_of(index, start), it.clone())
                };
                let (copies, length) =
                    (Vec::from_iter(in_range.map(copy)), open.window.to - open.window.from);
                drop(content);
                out.extend(copies.into_iter().filter_map(|(start, seed, accumulator)| {
                    Some(Window {
                        start,
                        end: start + length,
                        aggregate: accumulator.aggregate(seed)?,
                    })
                }));
            }
            Content::Sealed(batch, _) => {
                let in_range = batch.windows_of(index).filter(|it| range.contains(it.span.from));
                out.extend(in_range.filter_map(|window| window.decode().ok()));
            }
        }
    }

    /// Encodes a frozen memtable, showing each window to `inspect`. Queries wait only for the final swap.
    pub fn seal(&self, inspect: impl FnMut(u32, &Window)) -> (Arc<Batch>, SpareBuffers) {
        let (mut batch, extent) = match &*self.read() {
            Content::Raw(windows) => (windows.encode(inspect), windows.extent),
            Content::Sealed(batch, _) => return (batch.clone(), Vec::new()),
        };
        let mut content = self.content.write();
        let mut accumulators = Vec::new();
        if let Content::Raw(windows) = &mut *content {
            batch.set_series(std::mem::take(&mut windows.series));
            accumulators = std::mem::take(&mut windows.accumulators);
        }
        let batch = Arc::new(batch);
        let raw = std::mem::replace(&mut *content, Content::Sealed(batch.clone(), extent));
        drop(content);
        drop(raw);
        let mut spare = Vec::new();
        spare.extend(accumulators.into_iter().filter_map(Accumulator::into_spare_buffer));
        (batch, spare)
    }
}

impl Content {
    /// The series that may have windows here.
    pub fn series(&self) -> &SeriesTable {
        match self {
            Self::Raw(windows) => &windows.series,
            Self::Sealed(batch, _) => batch.series(),
        }
    }

    /// A range that covers every window here.
    pub fn extent(&self) -> TimeRange {
        match self {
            Self::Raw(windows) => windows.extent,
            Self::Sealed(_, extent) => *extent,
        }
    }

    pub fn events(&self) -> &[Event] {
        match self {
            Self::Raw(windows) => &windows.events,
            Self::Sealed(batch, _) => &batch.events,
        }
    }

    /// Whether any window of `series` starts in `range`.
    pub fn has_windows(&self, series: SeriesRef<'_>, range: TimeRange) -> bool {
        self.series().get(series).is_some_and(|index| match self {
            Self::Raw(windows) => windows
                .accumulators_of(index)
                .any(|(start, accumulator)| range.contains(start) && !accumulator.is_empty()),
            Self::Sealed(batch, _) => {
                batch.windows_of(index).any(|it| range.contains(it.span.from))
            }
        })
    }

    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Raw(windows) => windows.heap_bytes(),
            Self::Sealed(batch, _) => batch.heap_bytes(),
        }
    }
}
