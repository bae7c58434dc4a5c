//! What is being filled in memory. The head rotates to a new memtable at every window boundary and every flush.
//!
//! Both align to the wall clock, so by default they coincide and a window is written once.

mod accumulator;
mod accumulators;
mod aggregator;
mod fast_path;
mod gauges;
mod memtable;
mod merged_names;
mod name_cache;
mod rules;
mod series_limiter;

use std::ops::Range;
use std::sync::Arc;

pub use accumulators::Accumulators;
pub use aggregator::Aggregator;
pub use fast_path::FastPathStatus;
pub use memtable::{Content, Memtable, Outcome};
pub use merged_names::Merge;
pub use rules::warn_of_unsanitized;
pub use series_limiter::{RefusedPrefix, refused_prefixes};

use super::stats::{BadLine, LineCounts};
use crate::base::{Micros, Seconds, TimeRange, align_down, allow_huge_pages};
use crate::model::{Batch, SeriesTable};

/// A memtable of this size shows that the server is busy.
const BUSY_BYTES: usize = 1 << 20;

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

/// The open memtable and everything that filling it needs. One lock guards it all.
pub struct Head {
    pub aggregator: Aggregator,
    pub open: Arc<Memtable>,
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
        let nothing = TimeRange { from: 0, to: 0 };
        let mut head = Self {
            aggregator,
            open: Memtable::raw(Accumulators::new(nothing, 0, &SeriesTable::default())),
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
        let window_is_over = window != self.window_at(now);
        let mut signals = Batch::default();
        self.aggregator.signals.report(window, window_is_over, &mut signals);
        self.rotate(now);
        if !signals.is_empty() {
            self.freeze(Memtable::sealed(signals));
        }
        if window_is_over {
            // Frees the spare buffers that went unused for a whole window.
            self.aggregator.spare_buffers.clear();
            self.aggregator.short_of_memory = std::mem::take(&mut self.outgrown_in_window);
        }
        if flush_at != self.next_flush() {
            self.flush(flush_at, false);
        }
        self.aggregator.forget_silent_series(now.seconds(), self.window_length);
    }

    /// Moves the values in one of the fast path's buffers into their accumulators. False if there is no such buffer.
    pub fn drain_buffer(&mut self, position: usize) -> bool {
        let Aggregator { fast_path, spare_buffers, .. } = &mut self.aggregator;
        fast_path.drain(position, &mut self.open.fill(), spare_buffers)
    }

    /// When the open memtable ends.
    pub fn deadline(&self) -> Micros {
        self.period.end
    }

    /// Rotates early if the open memtable has outgrown its memory: sealed, it takes far less.
    pub fn rotate_if_outgrown(&mut self, now: Micros) {
        let bytes = self.open.read().heap_bytes();
        if bytes > BUSY_BYTES {
            allow_huge_pages();
        }
        if bytes as u64 > self.aggregator.settings.max_memory.0 {
            (self.outgrown_in_window, self.aggregator.short_of_memory) = (true, true);
            self.rotate(now);
        }
    }

    /// Freezes the open memtable, and opens one for `now`.
    pub fn rotate(&mut self, now: Micros) {
        let (window, flush) = (self.window_at(now), now.align_down(self.interval()));
        let (from, to) = (Micros::from_seconds(window.from), Micros::from_seconds(window.to));
        self.period = from.max(flush)..to.min(flush + self.interval());

        let mut open = self.open.fill();
        self.aggregator.fast_path.finish(&mut open, &mut self.aggregator.spare_buffers);
        let next = Accumulators::new(window, now.0 as u64, &open.series);
        if open.is_empty() {
            *open = next;
            return;
        }
        // A gauge that was set again after it was forgotten has a value to keep.
        open.forgotten_gauges.retain(|gauge| !self.aggregator.gauges.contains(gauge.as_ref()));
        drop(open);
        let full = std::mem::replace(&mut self.open, Memtable::raw(next));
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
    pub fn window_at(&self, time: Micros) -> TimeRange {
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
