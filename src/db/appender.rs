//! Writes that are acknowledged: the answer comes once the data is on disk.

use std::sync::Arc;
use std::time::Duration;

use memchr::{memchr, memchr_iter};
use serde::Serialize;

use super::Db;
use super::head::{Accumulators, Memtable, Outcome};
use super::records::Lines;
use super::stats::{BadLine, Rejection};
use super::write_budget::Allowance;
use crate::format::archive::ArchiveError;
use crate::format::statsd;
use crate::model::{Batch, SeriesTable};
use crate::store::{Refused, Store, StoreError};

/// The receivers wait for a write to apply this much text at most.
const PIECE_BYTES: usize = 32 << 10;
/// The memory that a byte of lines is expected to need: as much as if each short line were a new series.
const MEMORY_PER_BYTE: usize = 32;
const MAX_LISTED_ERRORS: usize = 100;
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);

/// Why a write was not acknowledged.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum WriteError {
    #[error("nothing was written: {0}")]
    Unavailable(String),
    #[error("nothing was written: {0}")]
    BadArchive(#[from] ArchiveError),
    #[error("nothing was written: this server is read-only")]
    ReadOnly,
    #[error("nothing was written: an agent's batches need a server with a store")]
    NoStore,
    #[error("nothing was written: every record was rejected; the first, {0:?}: {1}")]
    AllRejected(String, String),
    #[error("this node was fenced during the write, which its replacement may or may not have")]
    Fenced,
    #[error("an earlier copy of this batch is still being written")]
    InProgress,
    #[error(
        "the data is not on disk after 30 s; it waits in memory and sending it again would count it twice"
    )]
    Pending,
    #[error("nothing was written: too much data is waiting for the disk")]
    Dropped,
    #[error(
        "{0} windows of new series were not written: the store is at its limit (store.max_series)"
    )]
    StoreFull(u64),
}

impl WriteError {
    /// Whether any of the data may be stored. A commit that failed may have reached the disk all the same.
    pub fn may_have_written(&self) -> bool {
        use WriteError::{Dropped, Fenced, InProgress, Pending, StoreFull};
        matches!(self, Pending | InProgress | Dropped | Fenced | StoreFull(_))
    }
}

/// What became of a write.
#[derive(Debug, Default, Serialize)]
pub struct WriteReport {
    /// Lines or windows that were taken, including any that a rule then dropped.
    pub accepted: u64,
    /// Those that were not.
    pub rejected: u64,
    /// The first 100 of those.
    pub errors: Vec<LineError>,
}

/// One rejected line or window.
#[derive(Debug, Serialize)]
pub struct LineError {
    /// Its place in the request, from 1.
    pub number: usize,
    /// Its start.
    pub line: String,
    /// What is wrong with it.
    pub reason: String,
}

impl WriteReport {
    /// Counts a rejection. If it is listed, `describe` gives its number and its text.
    pub(super) fn reject<Text: AsRef<[u8]>>(
        &mut self,
        reason: Rejection,
        describe: impl FnOnce() -> (usize, Text),
    ) {
        self.rejected += 1;
        if self.errors.len() < MAX_LISTED_ERRORS {
            let (number, text) = describe();
            let BadLine { line, reason, .. } = BadLine::new(0, text.as_ref(), reason);
            self.errors.push(LineError { number, line, reason });
        }
    }
}

impl Db {
    /// Takes statsd lines, and waits for the disk.
    pub fn write_lines(&self, text: &[u8]) -> Result<WriteReport, WriteError> {
        self.check_writable()?;
        let shared = &self.shared;
        let mut allowance = self.allowance(text.len().saturating_mul(MEMORY_PER_BYTE))?;
        let (dialect, started) = (self.dialect(), shared.clock.micros());
        let window = shared.head.lock().window_at(started);
        let mut windows = Accumulators::new(window, started as u64, &SeriesTable::default());
        let mut report = WriteReport::default();
        let (mut lines, mut total, mut rest) = (Lines::default(), 0, text);
        // The line number at an offset that only grows.
        let (mut counted_to, mut number) = (0, 1);
        while !rest.is_empty() {
            let end = rest
                .get(PIECE_BYTES..)
                .and_then(|tail| memchr(b'\n', tail))
                .map_or(rest.len(), |at| PIECE_BYTES + at + 1);
            let piece;
            (piece, rest) = rest.split_at(end);
            shared.listener.iter().for_each(|listener| listener.packet(piece));
            lines = lines.recycle();
            statsd::lines(piece).for_each(|line| lines.parse(line, &dialect));
            total += lines.count;
            // Twice the estimate, for lines that need more than that.
            let wanted =
                windows.heap_bytes() + 2 * MEMORY_PER_BYTE * piece.len().max(PIECE_BYTES / 8);
            windows.allowance = Some(allowance.grow_to(wanted));

            let mut head = shared.head.lock();
            let aggregator = &mut head.aggregator;

            aggregator.apply(&mut windows, &lines, shared.clock.micros(), |line, reason| {
                report.reject(reason, || {
                    let offset = line.as_ptr().addr() - text.as_ptr().addr();
                    number += memchr_iter(
                        b'\n',
                        &text[std::mem::replace(&mut counted_to, offset)..offset],
                    )
                    .count();
                    (number, line)
                });
            });

            aggregator.stats.note_packets(u64::from(rest.is_empty()), started);
            parking_lot::MutexGuard::unlock_fair(head);
        }
        drop(lines);
        report.accepted = total - report.rejected;
        if !windows.is_empty() {
            self.commit(Memtable::raw(windows))?;
        }
        Ok(report)
    }

    /// Waits for a part of the memory that writes share.
    pub(super) fn allowance(&self, bytes: usize) -> Result<Allowance<'_>, WriteError> {
        let limit = self.shared.head.lock().aggregator.settings.max_memory.0 as usize;
        self.write_budget.take(bytes, limit, WRITE_TIMEOUT).ok_or_else(|| {
            WriteError::Unavailable("other writes hold all the memory (ingest.max_memory)".into())
        })
    }

    /// Writes everything received so far, and waits for the disk.
    pub fn sync(&self) -> Result<(), WriteError> {
        let mut head = self.shared.head.lock();
        let now = self.shared.clock.micros();
        head.advance(now);
        head.rotate(now);
        drop(head);
        self.commit(Memtable::sealed(Batch::default()))
    }

    pub(super) fn check_writable(&self) -> Result<(), WriteError> {
        if self.store().is_some_and(Store::is_read_only) {
            return Err(WriteError::ReadOnly);
        }
        let problem =
            self.is_fenced().then(|| StoreError::Fenced.to_string()).or_else(|| self.problem());
        problem.map_or(Ok(()), |problem| Err(WriteError::Unavailable(problem)))
    }

    fn is_fenced(&self) -> bool {
        matches!(self.store().map(Store::check_health), Some(Err(StoreError::Fenced)))
    }

    /// Writes `memtable` and waits for the disk. An error unless all of it had room.
    pub(super) fn commit(&self, memtable: Arc<Memtable>) -> Result<(), WriteError> {
        match self.commit_what_fits(memtable)?.too_many_series {
            0 => Ok(()),
            refused => Err(WriteError::StoreFull(refused)),
        }
    }

    pub(super) fn commit_what_fits(&self, memtable: Arc<Memtable>) -> Result<Refused, WriteError> {
        let mut head = self.shared.head.lock();
        head.advance(self.shared.clock.micros());
        head.close(memtable.clone());
        drop(head);
        self.shared.write_queue.wait_for(&memtable, WRITE_TIMEOUT);
        match memtable.outcome.get() {
            Some(&Outcome::Written(refused)) => Ok(refused),
            Some(Outcome::Dropped) => Err(WriteError::Dropped),
            Some(Outcome::Fenced) => Err(WriteError::Fenced),
            None => Err(WriteError::Pending),
        }
    }
}
