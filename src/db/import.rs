//! Takes windows that were summarised elsewhere: imports, and agents' batches.

use serde::{Deserialize, Serialize};

use super::head::Memtable;
use super::stats::Rejection;
use super::{Db, WriteError, WriteReport};
use crate::format::archive::{ArchiveError, ArchiveReader, Record};
use crate::format::delivery::{BatchId, Envelope};
use crate::format::statsd::Fault;
use crate::model::{Batch, BatchWindow, Sanitizer, SeriesRef};

/// The memory that a byte of an archive is expected to need once its windows are indexed.
const MEMORY_PER_BYTE: usize = 6;

/// A server's answer to an agent.
#[derive(Debug, Default, Deserialize, Serialize)]
pub struct Receipt {
    /// Whether it had the batch already, and so changed nothing.
    pub duplicate: bool,
    /// Windows and events that it stored.
    pub accepted: u64,
    /// Those that it never will.
    pub rejected: u64,
    /// What was wrong with the first of those.
    pub reason: Option<String>,
}

impl Db {
    /// Adds an archive in one atomic write, and waits for the disk. A window may have any length.
    pub fn import(&self, archive: &[u8]) -> Result<WriteReport, WriteError> {
        let _held = self.allowance(archive.len().saturating_mul(MEMORY_PER_BYTE))?;
        let (batch, report) = self.read_archive(archive)?;
        self.check_writable()?;
        if !batch.is_empty() {
            self.restore_gauges(&batch);
            self.commit(Memtable::sealed(batch))?;
        }
        Ok(report)
    }

    /// Takes an agent's heartbeat, or its batch unless that was taken before, and waits for the disk.
    ///
    /// `arrived` is when the request began, in epoch microseconds.
    pub fn deliver(
        &self,
        envelope: &Envelope,
        archive: &[u8],
        arrived: i64,
    ) -> Result<Receipt, WriteError> {
        self.store().ok_or(WriteError::NoStore)?;
        self.check_writable()?;
        let receipt = envelope.id.map(|id| self.write_once(id, archive)).transpose()?;
        self.agents.note(envelope, receipt.as_ref(), arrived);
        Ok(receipt.unwrap_or_default())
    }

    fn write_once(&self, id: BatchId, archive: &[u8]) -> Result<Receipt, WriteError> {
        let _held = self.allowance(archive.len().saturating_mul(MEMORY_PER_BYTE))?;
        let (mut batch, report) = self.read_archive(archive)?;
        batch.id = Some(id);
        let memtable = Memtable::sealed(batch);
        // Claiming comes first: a copy that is written between the two steps is then in the store.
        if !self.agents.claim(id.stream, &memtable) {
            return Err(WriteError::InProgress);
        }
        let is_stored = self.store().map_or(Ok(false), |store| store.has_batch(id));
        if is_stored.map_err(|error| WriteError::Unavailable(error.to_string()))? {
            return Ok(Receipt { duplicate: true, ..Receipt::default() });
        }
        let first_error = report.errors.into_iter().next();
        if let (0, Some(error)) = (report.accepted, &first_error) {
            return Err(WriteError::AllRejected(error.line.clone(), error.reason.clone()));
        }
        self.restore_gauges(&memtable.seal(|_, _| {}).0);
        let refused = self.commit_what_fits(memtable)?;
        let dropped = refused.too_old + refused.too_many_series;
        let reason = match first_error {
            Some(error) => Some(format!("{:?}: {}", error.line, error.reason)),
            None if refused.too_old > 0 => Some(Rejection::TooOld.to_string()),
            None if dropped > 0 => Some(WriteError::StoreFull(dropped).to_string()),
            None => None,
        };
        let (accepted, rejected) = (report.accepted - dropped, report.rejected + dropped);
        Ok(Receipt { duplicate: false, accepted, rejected, reason })
    }

    /// Every record must decode. Aggregates stay encoded, since they are many times larger when not.
    fn read_archive(&self, archive: &[u8]) -> Result<(Batch, WriteReport), ArchiveError> {
        let writable_range =
            self.shared.head.lock().aggregator.writable_range(self.shared.clock.seconds());
        let (mut batch, mut report) = (Batch::default(), WriteReport::default());
        let mut reader = ArchiveReader::new(archive);
        let mut sanitizer = self.sanitizes_names().then(Sanitizer::default);
        while let Some(chunk) = reader.next_chunk()? {
            // A run of windows shares one name, which is looked up once: for each, it would cost windows × bytes.
            let mut run: Option<(SeriesRef<'_>, Result<u32, Rejection>)> = None;
            for record in chunk.records() {
                let number = (report.accepted + report.rejected + 1) as usize;
                match record? {
                    Record::Window(window) => {
                        let BatchWindow { series, span, aggregate } = window;
                        let is_sound = window.decode()?.aggregate.kind() == series.kind;
                        // A long window is worth having while any of it is kept.
                        let time = span.from.max(writable_range.oldest.min(span.to - 1));
                        let index = writable_range.check(time).and_then(|()| {
                            if !is_sound {
                                return Err(Rejection::BadWindow);
                            }
                            run.take_if(|(earlier, _)| !std::ptr::eq(earlier.text, series.text));
                            let mut look_up = || {
                                let stored = match &mut sanitizer {
                                    Some(sanitizer) => self.sanitized(series, sanitizer)?,
                                    None => series,
                                };
                                batch.index_of(stored).ok_or(Rejection::BadWindow)
                            };
                            run.get_or_insert_with(|| (series, look_up())).1
                        });
                        match index {
                            Ok(index) => {
                                batch.push_encoded_at(index, span, aggregate);
                                report.accepted += 1;
                            }
                            Err(reason) => report.reject(reason, || (number, series.to_string())),
                        }
                    }
                    Record::Event(event) => match writable_range.check(event.time) {
                        Ok(()) => {
                            batch.events.push(event);
                            report.accepted += 1;
                        }
                        Err(reason) => report.reject(reason, || (number, event.title)),
                    },
                }
            }
        }
        Ok((batch, report))
    }

    /// statsd's spelling of `series`, unless the store has it as it is: sanitising must split no history.
    fn sanitized<'a>(
        &self,
        series: SeriesRef<'a>,
        sanitizer: &'a mut Sanitizer,
    ) -> Result<SeriesRef<'a>, Rejection> {
        let sanitized = sanitizer.series(series);
        if sanitized != Some(series) && self.store().is_some_and(|store| store.has_series(series)) {
            return Ok(series);
        }
        let sanitized = sanitized.ok_or(Fault::EmptyName)?;
        let merged_names = &mut self.shared.head.lock().aggregator.merged_names;
        merged_names.note(series, sanitized, |_| false);
        Ok(sanitized)
    }

    /// Lets later changes apply to these values. Receivers wait for one gauge at a time.
    fn restore_gauges(&self, batch: &Batch) {
        for (series, gauge) in batch.gauges() {
            self.shared.head.lock().aggregator.gauges.restore(series, &gauge);
        }
    }
}
