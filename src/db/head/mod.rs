//! What is being filled in memory. The head rotates to a new memtable at every window boundary and every flush.
//!
//! Both align to the wall clock, so by default they coincide and a window is written once.

mod accumulator;
mod accumulators;
mod aggregator;
mod chunks;
mod destination;
mod fast_path;
mod gauges;
mod memtable;
mod merged_names;
mod open_series;
mod refusals;
mod resolver;
mod rules;
mod series_names;
mod shard;
mod update;

use std::ops::Range;
use std::sync::Arc;

use accumulator::Inheritance;
pub use accumulators::Accumulators;
pub use aggregator::Aggregator;
pub use destination::{Destination, Write};
pub use fast_path::{FastPath, FastPathStatus};
pub use memtable::{Memtable, Outcome};
pub use merged_names::Merge;
use open_series::Renumbering;
pub use refusals::{RefusedPrefix, refused_prefixes};
pub use rules::warn_of_unsanitized;
pub use series_names::SeriesNames;
pub use shard::SHARDS;
pub use update::{Update, Verdict};

use super::stats::{BadLine, LineCounts};
use crate::base::{Micros, Seconds, TimeRange, align_down};
use crate::model::Batch;

/// The end of a flush interval.
#[derive(Clone, Copy, Debug)]
pub struct Flush {
    /// The multiple of the interval at which it ends.
    pub at: Micros,
    /// Whether the server is stopping, before the interval is over.
    pub is_last: bool,
    /// The totals at that moment.
    pub counts: LineCounts,
}

/// What leaves the head, in order of time.
pub enum Output {
    /// A memtable that takes no more, and has its sequence number.
    Frozen(Arc<Memtable>),
    /// With the latest bad line, for the log.
    Flush(Flush, Option<BadLine>),
}

/// The open memtable, and all that must see lines in their order of arrival. One lock guards it.
pub struct Head {
    pub aggregator: Aggregator,
    pub open: Arc<Memtable>,
    /// The content of the open memtable.
    pub accumulators: Arc<Accumulators>,
    /// New handles for the open series, which the next rotation brings into use.
    pub renumbering: Option<Renumbering>,
    inheritance: Inheritance,
    /// The time that the open memtable is for.
    period: Range<Micros>,
    window_length: Seconds,
    /// Whether a memtable of this window was frozen early for its size.
    outgrown_in_window: bool,
    next_sequence: u64,
    /// Called under the head's lock, so it must not wait.
    emit: Box<dyn Fn(Output) + Send>,
}

impl Head {
    pub fn new(
        aggregator: Aggregator,
        window_length: Seconds,
        last_sequence: u64,
        emit: Box<dyn Fn(Output) + Send>,
        now: Micros,
    ) -> Self {
        let inheritance = Inheritance::default();
        let accumulators = Accumulators::new(TimeRange::NONE, 0, Arc::default(), &[], &inheritance);
        let mut head = Self {
            aggregator,
            open: Memtable::raw(accumulators.clone()),
            accumulators,
            renumbering: None,
            inheritance,
            period: now..now,
            window_length,
            outgrown_in_window: false,
            next_sequence: last_sequence + 1,
            emit,
        };
        head.rotate(now);
        head
    }

    /// Makes the open memtable the one for `now`, whichever way the clock has moved.
    pub fn advance(&mut self, now: Micros) {
        if self.period.contains(&now) {
            return;
        }
        let (window, flush_at) = (self.window_at(self.period.start), self.next_flush());
        let mut signals = Batch::default();
        if window != self.window_at(now) {
            // Frees the spare pages that went unused for a whole window.
            self.inheritance.spare_pages.clear();
            self.aggregator.short_of_memory = std::mem::take(&mut self.outgrown_in_window);
            self.aggregator.signals.report(window, &mut signals);
        }
        self.rotate(now);
        if !signals.is_empty() {
            self.freeze(Memtable::sealed(signals));
        }
        if flush_at != self.next_flush() {
            self.flush(flush_at, false);
        }
        self.aggregator.forget_silent_series(now.seconds(), self.window_length);
    }

    /// The start of a renumbering, if one is due.
    pub fn plan_renumbering(&self) -> Option<Renumbering> {
        if self.renumbering.is_some() {
            return None;
        }
        let series = &self.aggregator.resolver.series;
        series.plan_renumbering(series.heap_bytes() >= self.aggregator.memory_for_series())
    }

    /// Empty accumulators for the window that holds `now`, for handles that are indexes of `series`.
    pub fn new_accumulators(&self, now: Micros, series: Arc<SeriesNames>) -> Arc<Accumulators> {
        let sketches = &self.aggregator.settings.sketches;
        Accumulators::new(self.window_at(now), now.0 as u64, series, sketches, &self.inheritance)
    }

    /// The memory of the open series and their values, which `max_memory` limits.
    pub fn open_bytes(&self) -> usize {
        self.aggregator.resolver.series.heap_bytes() + self.content_bytes()
    }

    fn content_bytes(&self) -> usize {
        self.accumulators.content_bytes(&self.accumulators.intake.lock())
    }

    /// When the open memtable ends.
    pub fn deadline(&self) -> Micros {
        self.period.end
    }

    /// Rotates early if the open memtable has outgrown its memory: sealed, it takes far less.
    pub fn rotate_if_outgrown(&mut self, now: Micros) {
        if self.content_bytes() > self.aggregator.memory_for_values() {
            (self.outgrown_in_window, self.aggregator.short_of_memory) = (true, true);
            self.rotate(now);
        }
    }

    /// Freezes the open memtable, and opens one for `now`.
    pub fn rotate(&mut self, now: Micros) {
        let (window, flush) = (self.window_at(now), now.align_down(self.interval()));
        let (from, to) = (Micros::from_seconds(window.from), Micros::from_seconds(window.to));
        self.period = from.max(flush)..to.min(flush + self.interval());

        if let Some(renumbering) = self.renumbering.take() {
            self.aggregator.renumber(renumbering);
        }
        self.inheritance.values = self.accumulators.intake.lock().entered;
        let next = self.new_accumulators(now, self.aggregator.resolver.series.table.clone());
        let full = std::mem::replace(&mut self.open, Memtable::raw(next.clone()));
        let accumulators = std::mem::replace(&mut self.accumulators, next);
        let mut intake = accumulators.intake.lock();
        if intake.is_empty() {
            return;
        }
        // A gauge that was set again after it was forgotten has a value to keep.
        intake.forgotten_gauges.retain(|gauge| !self.aggregator.gauges.contains(gauge.as_ref()));
        drop(intake);
        self.freeze(full);
    }

    /// Gives a memtable its place in the order of commits, and passes it on to be sealed.
    pub fn freeze(&mut self, memtable: Arc<Memtable>) {
        let is_first_time = memtable.sequence.set(self.next_sequence).is_ok();
        debug_assert!(is_first_time, "a memtable is frozen once");
        self.next_sequence += 1;
        (self.emit)(Output::Frozen(memtable));
    }

    /// Freezes the open memtable and flushes for the last time, which lets the flush thread end.
    pub fn finish(&mut self, now: Micros) {
        self.advance(now);
        self.rotate(now);
        self.flush(self.next_flush(), true);
    }

    /// The window that holds `time`.
    fn window_at(&self, time: Micros) -> TimeRange {
        let from = align_down(time.seconds(), self.window_length);
        TimeRange { from, to: from + self.window_length }
    }

    fn flush(&self, at: Micros, is_last: bool) {
        let stats = &self.aggregator.stats;
        let flush = Flush { at, is_last, counts: stats.counts };
        (self.emit)(Output::Flush(flush, stats.bad_lines().next()));
    }

    fn interval(&self) -> Micros {
        self.aggregator.settings.flush_interval.into()
    }

    fn next_flush(&self) -> Micros {
        self.period.start.align_down(self.interval()) + self.interval()
    }
}
