//! Takes windows that were summarised elsewhere: imports, and agents' batches.

use serde::{Deserialize, Serialize};

use super::slice::Slice;
use super::tally::Rejection;
use super::{Ingest, WriteError, WriteReport};
use crate::model::archive::{ArchiveError, ArchiveReader, Record};
use crate::model::delivery::Envelope;
use crate::model::{Batch, BatchId};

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

impl Ingest {
    /// Adds an archive in one atomic write, and waits for the disk. A window may have any length.
    pub fn import(&self, archive: &[u8]) -> Result<WriteReport, WriteError> {
        let (batch, report) = self.read_archive(archive)?;
        self.check_writable()?;
        if !batch.is_empty() {
            self.restore_gauges(&batch);
            self.commit(Slice::sealed(batch))?;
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
        let (mut batch, report) = self.read_archive(archive)?;
        batch.id = Some(id);
        let slice = Slice::sealed(batch);
        // Claiming comes first: a copy that is written between the two steps is then in the store.
        if !self.agents.claim(id.stream, &slice) {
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
        self.restore_gauges(&slice.seal(|_, _| {}).0);
        let refused = self.commit_what_fits(slice)?;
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

    /// Every record must decode. Summaries stay encoded, since they are many times larger when not.
    fn read_archive(&self, archive: &[u8]) -> Result<(Batch, WriteReport), ArchiveError> {
        let horizon = self.shared.cutter.lock().aggregator.horizon(self.shared.clock.seconds());
        let (mut batch, mut report) = (Batch::default(), WriteReport::default());
        let mut reader = ArchiveReader::new(archive);
        while let Some(chunk) = reader.next_chunk()? {
            for record in chunk.records() {
                let fault = match record? {
                    Record::Window(window) => {
                        let is_sound = window.decode()?.summary.kind() == window.series.kind;
                        // A long window is worth having while any of it is kept.
                        let time = window.span.from.max(horizon.oldest.min(window.span.to - 1));
                        let fault = horizon.check(time).err().or_else(|| {
                            (!(is_sound && batch.push_encoded(window)))
                                .then_some(Rejection::BadWindow)
                        });
                        fault.map(|reason| (window.series.to_string(), reason))
                    }
                    Record::Event(event) => match horizon.check(event.time) {
                        Ok(()) => {
                            batch.events.push(event);
                            None
                        }
                        Err(reason) => Some((event.title, reason)),
                    },
                };
                let number = (report.accepted + report.rejected + 1) as usize;
                match fault {
                    Some((name, reason)) => report.reject(name.as_bytes(), reason, || number),
                    None => report.accepted += 1,
                }
            }
        }
        Ok((batch, report))
    }

    /// Lets later changes apply to these values. Receivers wait for one gauge at a time.
    fn restore_gauges(&self, batch: &Batch) {
        for (series, gauge) in batch.gauges() {
            self.shared.cutter.lock().aggregator.gauges.restore(series, &gauge);
        }
    }
}
