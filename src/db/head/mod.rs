//! Cuts time into memtables at every window boundary and every flush.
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
mod series_limiter;

pub use accumulators::Accumulators;
pub use aggregator::Aggregator;
pub use memtable::{Content, Memtable, Outcome};
pub use merged_names::Merge;
pub use name_cache::raw_name_hash;
pub use series_limiter::{RefusedPrefix, refused_prefixes};

use std::sync::Arc;
use std::sync::mpsc::Sender;

use super::flush::{Flush, Job};
use super::write_queue::WriteQueue;
use crate::base::{MICROS_PER_SECOND, TimeRange, align_down, allow_huge_pages};
use crate::model::{Batch, SeriesTable};

/// A memtable of this size shows that the server is busy.
const BUSY_BYTES: usize = 1 << 20;

/// The open memtable and everything that filling it needs. One lock guards it all.
pub struct Head {
    pub aggregator: Aggregator,
    pub open: Arc<Memtable>,
    /// The microseconds that the open memtable is for.
    period: TimeRange,
    window_length: i64,
    /// Whether a memtable of this window was cut early for its size.
    outgrown_in_window: bool,
    next_sequence: u64,
    write_queue: Arc<WriteQueue>,
    jobs: Sender<Job>,
}

impl Head {
    pub fn new(
        aggregator: Aggregator,
        window_length: i64,
        last_sequence: u64,
        write_queue: Arc<WriteQueue>,
        jobs: Sender<Job>,
        now: i64,
    ) -> Self {
        let nothing = TimeRange { from: 0, to: 0 };
        let mut head = Self {
            aggregator,
            open: Memtable::raw(Accumulators::new(nothing, 0, &SeriesTable::default())),
            period: nothing,
            window_length,
            outgrown_in_window: false,
            next_sequence: last_sequence + 1,
            write_queue,
            jobs,
        };
        head.rotate(now);
        head
    }

    /// Makes the open memtable the one for `now`, whichever way the clock has moved. All times are microseconds.
    pub fn advance(&mut self, now: i64) {
        if self.period.contains(now) {
            return;
        }
        let (window, flush_at) = (self.window_at(self.period.from), self.next_flush());
        let window_is_over = window != self.window_at(now);
        let mut signals = Batch::default();
        self.aggregator.signals.report(window, window_is_over, &mut signals);
        self.rotate(now);
        if !signals.is_empty() {
            self.close(Memtable::sealed(signals));
        }
        if window_is_over {
            // Those that a whole window did not need.
            self.aggregator.spare_buffers.clear();
            self.aggregator.short_of_memory = std::mem::take(&mut self.outgrown_in_window);
        }
        if flush_at != self.next_flush() {
            self.flush(flush_at, false);
        }
        self.aggregator.sweep(now / MICROS_PER_SECOND, self.window_length);
    }

    /// The open memtable, with everything received so far in its accumulators.
    pub fn drained(&mut self) -> Arc<Memtable> {
        self.aggregator.drain(&mut self.open.fill());
        self.open.clone()
    }

    /// When the open memtable ends.
    pub fn deadline(&self) -> i64 {
        self.period.to
    }

    /// Cuts early if the open memtable has outgrown its memory: sealed, it takes far less.
    pub fn rotate_if_outgrown(&mut self, bytes: usize, now: i64) {
        if bytes > BUSY_BYTES {
            allow_huge_pages();
        }
        if bytes as u64 > self.aggregator.settings.max_memory.0 {
            (self.outgrown_in_window, self.aggregator.short_of_memory) = (true, true);
            self.rotate(now);
        }
    }

    /// Closes the open memtable, and opens one for `now`.
    pub fn rotate(&mut self, now: i64) {
        let window = self.window_at(now);
        let flush = align_down(now, self.interval());
        let window_micros =
            TimeRange { from: window.from * MICROS_PER_SECOND, to: window.to * MICROS_PER_SECOND };
        self.period =
            window_micros.intersect(TimeRange { from: flush, to: flush + self.interval() });

        let mut windows = self.open.fill();
        self.aggregator.finish(&mut windows);
        let next = Accumulators::new(window, now as u64, &windows.series);
        if windows.is_empty() {
            *windows = next;
            return;
        }
        // A gauge that was set again after it was forgotten has a value to keep.
        windows.forgotten_gauges.retain(|gauge| !self.aggregator.gauges.contains(gauge.as_ref()));
        drop(windows);
        let closed = std::mem::replace(&mut self.open, Memtable::raw(next));
        self.close(closed);
    }

    /// Gives a memtable its place in the order of writing, and sends it to be sealed.
    pub fn close(&mut self, memtable: Arc<Memtable>) {
        memtable.sequence.get_or_init(|| self.next_sequence);
        self.next_sequence += 1;
        self.write_queue.push(memtable.clone());
        self.send(Job::Seal(memtable));
    }

    /// Closes the open memtable, flushes for the last time, and lets the flush thread end.
    pub fn finish(&mut self, now: i64) {
        self.advance(now);
        self.rotate(now);
        self.flush(self.next_flush(), true);
    }

    /// The window that holds a microsecond.
    pub fn window_at(&self, micros: i64) -> TimeRange {
        let from = align_down(micros / MICROS_PER_SECOND, self.window_length);
        TimeRange { from, to: from + self.window_length }
    }

    fn flush(&self, at_micros: i64, is_last: bool) {
        let stats = &self.aggregator.stats;
        self.send(Job::Flush(
            Flush { at_micros, is_last, counts: stats.counts },
            stats.bad_lines().next(),
        ));
    }

    fn send(&self, job: Job) {
        // The receiver is gone only after the last flush.
        let _ = self.jobs.send(job);
    }

    fn interval(&self) -> i64 {
        self.aggregator.settings.flush_interval.as_micros() as i64
    }

    fn next_flush(&self) -> i64 {
        align_down(self.period.from, self.interval()) + self.interval()
    }
}
