//! The one way in. An [`Appender`] applies the rules and limits to whatever a protocol has parsed.

use std::sync::Arc;

use parking_lot::MutexGuard;

use super::head::{Accumulators, Aggregator, Head, Memtable};
use super::records::Records;
use super::write_budget::Allowance;
use super::{Db, Rejection, WriteError};
use crate::base::TimeRange;
use crate::model::{
    Batch, BatchId, BatchWindow, Dialect, Event, Fingerprint, Sanitizer, SeriesRef, SeriesTable,
};
use crate::store::Refused;

/// Records are refused while twice this, or twice `max_memory`, is waiting to be sealed.
const MIN_UNSEALED_BYTES: u64 = 32 << 20;
/// The memory that a byte of records is expected to need: as much as if each short one were a new series.
const MEMORY_PER_RECORD_BYTE: usize = 32;
/// The memory that a byte of encoded windows is expected to need, once they are indexed.
const MEMORY_PER_WINDOW_BYTE: usize = 6;

/// Adds data to a [`Db`]. Each call takes the head's lock for itself, so an input parses without it.
///
/// The mode says what is added and where it goes: [`Live`], [`Acknowledged`] or [`Windows`].
pub struct Appender<'a, Mode> {
    db: &'a Db,
    mode: Mode,
}

/// Records go to the open memtable, and reach the disk with the next flush.
pub struct Live;

/// Records go to a memtable of their own, which is committed whole.
pub struct Acknowledged<'a> {
    accumulators: Accumulators,
    allowance: Allowance<'a>,
}

/// Windows that were aggregated elsewhere go to a batch, which is committed whole.
pub struct Windows<'a> {
    batch: Batch,
    writable: TimeRange,
    sanitizer: Option<Sanitizer>,
    _allowance: Allowance<'a>,
}

/// Where the windows of one series go. `None` if a rule drops them.
#[derive(Clone, Copy)]
pub struct SeriesHandle(Option<u32>);

impl Db {
    /// An appender for senders that wait for no answer.
    pub fn live_appender(&self) -> Appender<'_, Live> {
        Appender { db: self, mode: Live }
    }

    /// An appender for `bytes` of records whose sender waits for the disk. It waits for memory first.
    pub fn acknowledged_appender(
        &self,
        bytes: usize,
    ) -> Result<Appender<'_, Acknowledged<'_>>, WriteError> {
        self.check_writable()?;
        let allowance = self.allowance(bytes.saturating_mul(MEMORY_PER_RECORD_BYTE))?;
        let now = self.clock().now();
        let window = self.head().window_at(now);
        let accumulators = Accumulators::new(window, now.0 as u64, &SeriesTable::default());
        Ok(Appender { db: self, mode: Acknowledged { accumulators, allowance } })
    }

    /// An appender for `bytes` of encoded windows and events. It waits for memory first.
    pub fn window_appender(&self, bytes: usize) -> Result<Appender<'_, Windows<'_>>, WriteError> {
        let _allowance = self.allowance(bytes.saturating_mul(MEMORY_PER_WINDOW_BYTE))?;
        let aggregator = &self.head().aggregator;
        let writable = aggregator.writable_range(self.clock().seconds());
        let sanitizer = aggregator.sanitizes_names().then(Sanitizer::default);
        let mode = Windows { batch: Batch::default(), writable, sanitizer, _allowance };
        Ok(Appender { db: self, mode })
    }
}

impl<Mode> Appender<'_, Mode> {
    /// How lines are to be read at present.
    pub fn dialect(&self) -> Dialect {
        self.db.head().aggregator.settings.dialect
    }

    /// Shows a packet of statsd lines to the listener, which may repeat it.
    pub fn repeat(&self, packet: &[u8]) {
        if let Some(listener) = &self.db.shared.listener {
            listener.packet(packet);
        }
    }

    /// Counts a record that could not even be parsed, such as one that was cut off.
    pub fn refuse(&self, text: &[u8], reason: Rejection) {
        self.db.head().aggregator.stats.refuse_line(self.db.clock().seconds(), text, reason);
    }

    /// Counts a line whose packed values look like part of its name.
    pub fn note_colon_in_name(&self, line: &[u8]) {
        self.db.head().aggregator.stats.note_colon_in_name(line);
    }
}

impl Appender<'_, Live> {
    /// Adds the records of `packets` packets whose fingerprints are cached, by their values alone.
    ///
    /// The positions of the others are added to `missed`, as are those whose value is NaN.
    pub fn append_cached(
        &self,
        packets: u64,
        fingerprints: &[impl AsRef<Fingerprint>],
        values: &[f64],
        missed: &mut Vec<usize>,
    ) {
        let (head, now) = (&mut *self.db.head(), self.db.clock().now());
        head.advance(now);
        head.aggregator.stats.note_packets(packets, now.seconds());
        if self.is_overloaded(head) {
            return missed.extend(0..values.len());
        }
        let Aggregator { fast_path, spare_buffers, stats, .. } = &mut head.aggregator;
        stats.counts.lines_received +=
            fast_path.append(fingerprints, values, &mut head.open.fill(), spare_buffers, missed);
        head.rotate_if_outgrown(now);
    }

    /// Adds `records`, and counts those that are rejected.
    pub fn append(&self, records: &Records<'_>) {
        let (head, now) = (&mut *self.db.head(), self.db.clock().now());
        head.advance(now);
        if self.is_overloaded(head) {
            for record in &records.records {
                head.aggregator.stats.refuse_line(
                    now.seconds(),
                    record.text,
                    Rejection::OutOfMemory,
                );
            }
            return;
        }
        head.aggregator.append(&mut head.open.fill(), records, now, |_, _| {});
        head.rotate_if_outgrown(now);
    }

    /// Whether the flush thread is too far behind to be given more.
    fn is_overloaded(&self, head: &Head) -> bool {
        let limit = head.aggregator.settings.max_memory.0.max(MIN_UNSEALED_BYTES);
        self.db.shared.write_queue.unsealed_bytes() as u64 / 2 > limit
    }
}

impl Appender<'_, Acknowledged<'_>> {
    /// Adds `records`, and tells `rejected` the text and first fault of each bad one. Gives how many there were.
    ///
    /// Live appenders wait meanwhile, so a long write should come in pieces.
    pub fn append<'r>(
        &mut self,
        records: &Records<'r>,
        rejected: impl FnMut(&'r [u8], Rejection),
    ) -> u64 {
        let Acknowledged { accumulators, allowance } = &mut self.mode;
        // Twice the estimate, for records that need more than that.
        let bytes: usize = records.records.iter().map(|record| record.text.len()).sum();
        let wanted = accumulators.heap_bytes() + 2 * MEMORY_PER_RECORD_BYTE * bytes.max(4096);
        accumulators.allowance = Some(allowance.grow_to(wanted));
        let mut head = self.db.head();
        head.aggregator.append(accumulators, records, self.db.clock().now(), rejected);
        MutexGuard::unlock_fair(head);
        records.records.len() as u64
    }

    /// Counts the write as one packet, and waits until it is on disk.
    pub fn commit(self) -> Result<(), WriteError> {
        self.db.head().aggregator.stats.note_packets(1, self.db.clock().seconds());
        if self.mode.accumulators.is_empty() {
            return Ok(());
        }
        WriteError::unless_all_fit(self.db.commit(Memtable::raw(self.mode.accumulators))?)
    }
}

impl Appender<'_, Windows<'_>> {
    /// An error unless some of `span` may be written. A long window is worth having while any of it is kept.
    pub fn check_span(&self, span: TimeRange) -> Result<(), Rejection> {
        let writable = self.mode.writable;
        Rejection::check_time(span.from.max(writable.from.min(span.to - 1)), writable)
    }

    /// Applies the rules to a series, once for any number of its windows.
    pub fn series(&mut self, sent: SeriesRef<'_>) -> Result<SeriesHandle, Rejection> {
        let Windows { batch, sanitizer, .. } = &mut self.mode;
        // Sanitising must split no history, so it spares a series that is stored as it was sent.
        let is_stored = || self.db.store().is_some_and(|store| store.has_series(sent));
        let sanitized = (sanitizer.as_mut().map(|sanitizer| sanitizer.series(sent)))
            .filter(|&sanitized| sanitized == Some(sent) || !is_stored())
            .map(|sanitized| sanitized.ok_or(Rejection::NothingLeftOfName));
        let Aggregator { rules, settings, .. } = &mut self.db.head().aggregator;
        let stored = rules.apply(settings, sent, sanitized, |_| false)?;
        let index = stored.map(|series| batch.index_of(series).ok_or(Rejection::BadWindow));
        index.transpose().map(SeriesHandle)
    }

    /// Adds a window whose span has been checked, and whose aggregate decodes and has its series' type.
    pub fn append(&mut self, series: SeriesHandle, window: BatchWindow<'_>) {
        debug_assert!(self.check_span(window.span).is_ok());
        match series.0 {
            Some(index) => self.mode.batch.push_encoded_at(index, window),
            None => self.db.head().aggregator.stats.counts.windows_dropped_by_rule += 1,
        }
    }

    pub fn append_event(&mut self, event: &Event) -> Result<(), Rejection> {
        Rejection::check_time(event.time, self.mode.writable)?;
        self.mode.batch.events.push(event.clone());
        Ok(())
    }

    /// Waits until everything is on disk.
    pub fn commit(self) -> Result<(), WriteError> {
        self.db.check_writable()?;
        if self.mode.batch.is_empty() {
            return Ok(());
        }
        WriteError::unless_all_fit(self.db.commit_windows(Memtable::sealed(self.mode.batch))?)
    }

    /// Commits a delivery, and gives what the store refused of it. `None` if the store has `id` already.
    pub fn commit_once(mut self, id: BatchId) -> Result<Option<Refused>, WriteError> {
        self.mode.batch.id = Some(id);
        let memtable = Memtable::sealed(self.mode.batch);
        // Claiming comes first: a copy that is committed between the two steps is then in the store.
        self.db.claim_session(id.stream, &memtable)?;
        if self.db.has_delivery(id)? {
            return Ok(None);
        }
        self.db.commit_windows(memtable).map(Some)
    }
}

impl Db {
    /// Commits windows, after letting later deltas apply to their gauges. Receivers wait for one gauge at a time.
    fn commit_windows(&self, memtable: Arc<Memtable>) -> Result<Refused, WriteError> {
        for (series, gauge) in memtable.seal(|_, _| {}).0.gauges() {
            self.head().aggregator.gauges.restore(series, &gauge);
        }
        self.commit(memtable)
    }
}
