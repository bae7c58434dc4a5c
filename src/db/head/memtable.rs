//! Data on its way to the store, which queries can read at every stage.

use std::ops::ControlFlow;
use std::sync::{Arc, OnceLock};

use parking_lot::RwLock;

use super::accumulators::Accumulators;
use crate::base::TimeRange;
use crate::model::{Batch, Event, Selector, SeriesRef, Unit, Window};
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
#[derive(Clone)]
enum Content {
    Raw(Arc<Accumulators>),
    Sealed(Arc<Batch>, TimeRange),
}

impl Memtable {
    pub fn raw(accumulators: Arc<Accumulators>) -> Arc<Self> {
        Self::new(Content::Raw(accumulators))
    }

    /// A memtable that needs no sealing.
    pub fn sealed(mut batch: Batch) -> Arc<Self> {
        batch.finish();
        let extent = batch.windows().map(|window| window.span).reduce(TimeRange::union);
        Self::new(Content::Sealed(Arc::new(batch), extent.unwrap_or(TimeRange::NONE)))
    }

    fn new(content: Content) -> Arc<Self> {
        Arc::new(Self {
            content: RwLock::new(content),
            sequence: OnceLock::new(),
            outcome: OnceLock::new(),
        })
    }

    fn content(&self) -> Content {
        self.content.read().clone()
    }

    /// Lets the methods that read windows see all that has arrived so far.
    pub fn apply_all(&self) {
        if let Content::Raw(accumulators) = self.content() {
            accumulators.apply_all();
        }
    }

    /// A range that covers every window here.
    pub fn extent(&self) -> TimeRange {
        match self.content() {
            Content::Raw(accumulators) => accumulators.intake.lock().extent,
            Content::Sealed(_, extent) => extent,
        }
    }

    /// Visits each selected series that may have windows here.
    pub fn find(&self, selector: &Selector, mut visit: impl FnMut(SeriesRef<'_>)) {
        match self.content() {
            Content::Raw(accumulators) => accumulators.find(selector, visit),
            Content::Sealed(batch, _) => {
                let table = batch.series();
                let _ = table.search(&table.plan_search(selector), 0..table.len(), |index| {
                    if batch.windows_of(index).next().is_some() {
                        visit(table.at(index));
                    }
                    ControlFlow::Continue(())
                });
            }
        }
    }

    /// Appends the windows of `series` that start in `range`.
    pub fn collect_windows(&self, series: SeriesRef<'_>, range: TimeRange, out: &mut Vec<Window>) {
        match &*self.content.read() {
            Content::Raw(accumulators) => accumulators.collect_windows(series, range, out),
            Content::Sealed(batch, extent) => {
                let overlaps = !extent.intersect(range).is_empty();
                if let Some(index) = overlaps.then(|| batch.series().get(series)).flatten() {
                    let in_range =
                        batch.windows_of(index).filter(|it| range.contains(it.span.from));
                    out.extend(in_range.filter_map(|window| window.decode().ok()));
                }
            }
        }
    }

    /// The unit of `series`, if any of its windows here starts in `range`.
    pub fn unit(&self, series: SeriesRef<'_>, range: TimeRange) -> Option<Unit> {
        match &*self.content.read() {
            Content::Raw(accumulators) => accumulators.unit(series, range),
            Content::Sealed(batch, _) => {
                let mut windows = batch.windows_of(batch.series().get(series)?);
                windows.find(|window| range.contains(window.span.from)).map(|window| window.unit)
            }
        }
    }

    /// The earliest `limit` events that `keep` accepts.
    pub fn events(&self, limit: usize, keep: impl Fn(&Event) -> bool) -> Vec<Event> {
        let pick = |events: &[Event]| {
            // Sorted first, since `keep` may charge a query's budget for each event that it accepts.
            let mut in_order = Vec::from_iter(events);
            in_order.sort_by_key(|event| event.time);
            in_order.into_iter().filter(|event| keep(event)).take(limit).cloned().collect()
        };
        match self.content() {
            Content::Raw(accumulators) => pick(&accumulators.intake.lock().events),
            Content::Sealed(batch, _) => pick(&batch.events),
        }
    }

    /// Encodes a frozen memtable, showing each window to `inspect`. Queries wait only for the final swap.
    pub fn seal(&self, inspect: impl FnMut(u32, &Window)) -> Arc<Batch> {
        match self.content() {
            Content::Raw(accumulators) => {
                let (batch, extent) = (Arc::new(accumulators.encode(inspect)), self.extent());
                *self.content.write() = Content::Sealed(batch.clone(), extent);
                batch
            }
            Content::Sealed(batch, _) => batch,
        }
    }

    pub fn heap_bytes(&self) -> usize {
        match self.content() {
            Content::Raw(accumulators) => accumulators.heap_bytes(),
            Content::Sealed(batch, _) => batch.heap_bytes(),
        }
    }
}
