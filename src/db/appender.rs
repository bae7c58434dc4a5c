//! The one way in. An [`Appender`] applies the rules and limits to whatever a protocol has parsed.

use std::sync::Arc;

use parking_lot::MutexGuard;

use super::head::{Accumulators, Aggregator, Destination, Head, Memtable, SHARDS, Update, Write};
use super::records::Records;
use super::write_budget::Allowance;
use super::{Db, Rejection, WriteError};
use crate::base::TimeRange;
use crate::model::{
    Batch, BatchId, BatchWindow, Dialect, Event, Fingerprint, Sanitizer, SeriesRef,
};
use crate::store::Refused;

/// Records are refused while twice this, or twice `max_memory`, is waiting to be sealed.
const MIN_UNSEALED_BYTES: u64 = 32 << 20;
/// The memory that a byte of records is expected to need: as much as if each short one were a new series.
const MEMORY_PER_RECORD_BYTE: usize = 32;
/// The memory that a byte of encoded windows is expected to need, once they are indexed.
const MEMORY_PER_WINDOW_BYTE: usize = 6;

/// Adds data to a [`Db`]. Only appending takes the head's lock, so inputs look up and parse side by side.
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
    accumulators: Arc<Accumulators>,
    write: Write,
    allowance: Allowance<'a>,
}

/// Windows that were aggregated elsewhere go to a batch, which is committed whole.
pub struct Windows<'a> {
    batch: Batch,
    writable: TimeRange,
    sanitizer: Option<Sanitizer>,
    _allowance: Allowance<'a>,
}

/// Why none of some records was appended or counted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NotAppended {
    /// The rules or the handles have changed since they were looked up, which must be done again.
    Outdated,
    /// The flush thread is too far behind to be given more.
    Overloaded,
}

/// Records that are in the open memtable's queues.
#[must_use = "the queues grow until they are applied"]
pub struct Queued<'a> {
    db: &'a Db,
    accumulators: Arc<Accumulators>,
    /// The queues' lengths and the memtable's memory as the append left them. By now the next thread has the intake.
    lengths: [usize; SHARDS],
    bytes: usize,
    limit: usize,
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
        let accumulators = self.head().new_accumulators(self.clock().now(), Arc::default());
        let mode = Acknowledged { accumulators, write: Write::default(), allowance };
        Ok(Appender { db: self, mode })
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
    /// Starts `records` afresh with a record for each fingerprint, and says how lines are to be read.
    ///
    /// A record is complete if its fingerprint is cached and its number, which is not NaN, is all that it needs.
    /// The positions of the others are added to `others`, and each of those must be given entries.
    pub fn look_up(
        &self,
        fingerprints: &[impl AsRef<Fingerprint>],
        numbers: &[f64],
        records: &mut Records<'_>,
        others: &mut Vec<usize>,
    ) -> Dialect {
        records.clear();
        let fast_path = self.db.fast_path.read();
        fast_path.look_up(fingerprints, numbers, &mut records.updates, others);
        records.generation = fast_path.generation;
        fast_path.dialect
    }

    /// Replaces what is known of the records at some positions by what other fingerprints find, or by nothing.
    pub fn look_up_again(&self, again: &[(usize, Option<Fingerprint>)], records: &mut Records<'_>) {
        let fast_path = self.db.fast_path.read();
        for again in again.chunks(32) {
            again.iter().filter_map(|it| it.1).for_each(|it| fast_path.prefetch(it));
            for &(position, fingerprint) in again {
                records.updates[position] =
                    fingerprint.map_or(Update::UNKNOWN, |it| fast_path.get(it));
            }
        }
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

    /// An error unless what `records` were looked up as still holds. It goes on holding while `_head` is locked.
    fn check_generation(&self, _head: &Head, records: &Records<'_>) -> Result<(), NotAppended> {
        let is_current = self.db.fast_path.read().generation == records.generation;
        if is_current { Ok(()) } else { Err(NotAppended::Outdated) }
    }
}

impl<'a> Appender<'a, Live> {
    /// Adds the `records` of `packets` packets, and counts those that are rejected. Calls take effect in their order.
    pub fn append(&self, packets: u64, records: &Records<'_>) -> Result<Queued<'a>, NotAppended> {
        let (head, now) = (&mut *self.db.head(), self.db.clock().now());
        head.advance(now);
        self.check_generation(head, records)?;
        head.aggregator.stats.note_packets(packets, now.seconds());
        if self.is_overloaded(head) {
            return Err(NotAppended::Overloaded);
        }
        let (accumulators, limit) =
            (head.accumulators.clone(), head.aggregator.memory_for_values());
        let mut to = Destination::open(&accumulators, limit);
        head.aggregator.append(&mut to, records, now, |_, _| {});
        let (lengths, bytes) = (to.intake.lengths(), accumulators.content_bytes(&to.intake));
        drop(to);
        let limit = head.aggregator.memory_for_values();
        Ok(Queued { db: self.db, accumulators, lengths, bytes, limit })
    }

    /// Whether the flush thread is too far behind to be given more.
    fn is_overloaded(&self, head: &Head) -> bool {
        let limit = head.aggregator.settings.max_memory.0.max(MIN_UNSEALED_BYTES);
        self.db.shared.write_queue.unsealed_bytes() as u64 / 2 > limit
    }
}

impl Queued<'_> {
    /// Moves waiting values into their accumulators. Threads can do this side by side, and in any order.
    pub fn apply(self) {
        self.accumulators.apply_long_queues(self.lengths);
        if self.bytes > self.limit {
            // Values may take less memory in their accumulators than in the queues.
            self.accumulators.apply_all();
            let (head, now) = (&mut *self.db.head(), self.db.clock().now());
            head.advance(now);
            head.rotate_if_outgrown(now);
        }
    }
}

impl Appender<'_, Acknowledged<'_>> {
    /// Adds `records`, whose text has `bytes` bytes, and tells `rejected` the text and first fault of each bad one.
    /// Gives how many records there were.
    ///
    /// Live appenders wait meanwhile, so a long write should come in pieces.
    pub fn append<'r>(
        &mut self,
        bytes: usize,
        records: &Records<'r>,
        rejected: impl FnMut(&'r [u8], Rejection),
    ) -> Result<u64, NotAppended> {
        let mut head = self.db.head();
        self.check_generation(&head, records)?;
        let Acknowledged { accumulators, write, allowance } = &mut self.mode;
        // Twice the estimate, for records that need more than that.
        let more = 2 * MEMORY_PER_RECORD_BYTE * bytes.max(4096);
        write.allowance = allowance.grow_to(accumulators.heap_bytes() + write.series_bytes + more);
        let mut destination = Destination::write(accumulators, write, records.generation);
        head.aggregator.append(&mut destination, records, self.db.clock().now(), rejected);
        let lengths = destination.intake.lengths();
        drop(destination);
        MutexGuard::unlock_fair(head);
        accumulators.apply_long_queues(lengths);
        Ok(records.updates.len() as u64)
    }

    /// Counts the write as one packet, and waits until it is on disk.
    pub fn commit(self) -> Result<(), WriteError> {
        self.db.head().aggregator.stats.note_packets(1, self.db.clock().seconds());
        if self.mode.accumulators.intake.lock().is_empty() {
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
        let Aggregator { resolver, settings, .. } = &mut self.db.head().aggregator;
        let stored = resolver.rules.apply(settings, sent, sanitized, |_| false)?;
        let index = stored.map(|series| batch.index_of(series).ok_or(Rejection::OutOfMemory));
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
        for (series, gauge) in memtable.seal(|_, _| {}).gauges() {
            self.head().aggregator.gauges.restore(series, &gauge);
        }
        self.commit(memtable)
    }
}
