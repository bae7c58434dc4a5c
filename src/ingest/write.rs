//! Writes that are acknowledged: the answer comes once the data is on disk.

use std::sync::Arc;
use std::time::Duration;

use memchr::{memchr, memchr_iter};
use serde::Serialize;

use super::Ingest;
use super::lines::Lines;
use super::open::OpenWindows;
use super::slice::Slice;
use super::tally::{BadLine, Rejection};
use crate::model::{Batch, Event, MetricType, SeriesKey, SeriesTable, Summary, Window};

/// The receivers wait for a write to apply this much text at most.
const PIECE_BYTES: usize = 32 << 10;
const MAX_LISTED_ERRORS: usize = 100;
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);

/// Why a write was not acknowledged.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum WriteError {
    #[error("nothing was written: {0}")]
    Unavailable(String),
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
    fn reject(&mut self, line: &[u8], reason: Rejection, number: impl FnOnce() -> usize) {
        self.rejected += 1;
        if self.errors.len() < MAX_LISTED_ERRORS {
            let BadLine { line, reason, .. } = BadLine::new(0, line, reason);
            self.errors.push(LineError { number: number(), line, reason });
        }
    }
}

impl Ingest {
    /// Takes statsd lines, and waits for the disk.
    pub fn write_lines(&self, text: &[u8]) -> Result<WriteReport, WriteError> {
        self.check_writable()?;
        let shared = &self.shared;
        let (dialect, started) = (self.dialect(), shared.clock.micros());
        let window = shared.cutter.lock().window_at(started);
        let mut windows = OpenWindows::new(window, started as u64, &SeriesTable::default());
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
            shared.forward.iter().for_each(|forward| forward.packet(piece));
            lines = lines.recycle();
            lines.parse(piece, &dialect);
            total += lines.count;

            let mut cutter = shared.cutter.lock();
            let aggregator = &mut cutter.aggregator;

            aggregator.apply(&mut windows, &lines, shared.clock.micros(), |line, reason| {
                report.reject(line, reason, || {
                    let offset = line.as_ptr().addr() - text.as_ptr().addr();
                    number += memchr_iter(
                        b'\n',
                        &text[std::mem::replace(&mut counted_to, offset)..offset],
                    )
                    .count();
                    number
                });
            });

            aggregator.tally.note_packets(u64::from(rest.is_empty()), started);
            parking_lot::MutexGuard::unlock_fair(cutter);
        }
        report.accepted = total - report.rejected;
        if !windows.is_empty() {
            self.commit(Slice::raw(windows))?;
        }
        Ok(report)
    }

    /// Takes windows that were summarised elsewhere, and waits for the disk. A window may have any length.
    pub fn write_windows(
        &self,
        windows: impl IntoIterator<Item = (SeriesKey, Window)>,
        events: Vec<Event>,
    ) -> Result<WriteReport, WriteError> {
        self.check_writable()?;
        let (now, mut batch, mut report) =
            (self.shared.clock.seconds(), Batch::default(), WriteReport::default());
        let horizon = self.shared.cutter.lock().aggregator.horizon(now);
        for (position, (series, window)) in windows.into_iter().enumerate() {
            let series = series.as_ref();
            // A long window is worth having while any of it is kept.
            let checked = horizon.check(window.start.max(horizon.oldest.min(window.end - 1)));
            let is_sound = window.start >= 0
                && window.start < window.end
                && window.summary.kind() == series.kind;
            match checked {
                Ok(()) if is_sound && batch.push(series, &window) => report.accepted += 1,
                _ => report.reject(
                    series.to_string().as_bytes(),
                    checked.err().unwrap_or(Rejection::BadWindow),
                    || position + 1,
                ),
            }
            if let (Summary::Gauge(gauge), MetricType::Gauge, Ok(())) =
                (&window.summary, series.kind, checked)
            {
                self.shared.cutter.lock().aggregator.gauges.restore(series, gauge);
            }
        }
        for (position, event) in events.into_iter().enumerate() {
            match horizon.check(event.time) {
                Ok(()) => {
                    report.accepted += 1;
                    batch.events.push(event);
                }
                Err(reason) => report.reject(event.title.as_bytes(), reason, || position + 1),
            }
        }
        if !batch.is_empty() {
            self.commit(Slice::sealed(batch))?;
        }
        Ok(report)
    }

    /// Writes everything received so far, and waits for the disk.
    pub fn sync(&self) -> Result<(), WriteError> {
        let mut cutter = self.shared.cutter.lock();
        let now = self.shared.clock.micros();
        cutter.advance(now);
        cutter.cut(now);
        drop(cutter);
        self.commit(Slice::sealed(Batch::default()))
    }

    fn check_writable(&self) -> Result<(), WriteError> {
        self.problem().map_or(Ok(()), |problem| Err(WriteError::Unavailable(problem)))
    }

    fn commit(&self, slice: Arc<Slice>) -> Result<(), WriteError> {
        let mut cutter = self.shared.cutter.lock();
        cutter.advance(self.shared.clock.micros());
        cutter.close(slice.clone());
        drop(cutter);
        self.shared.backlog.wait_for(&slice, WRITE_TIMEOUT);
        match slice.outcome.get() {
            None => Err(WriteError::Pending),
            Some(None) => Err(WriteError::Dropped),
            Some(Some(refused)) if refused.too_many_series > 0 => {
                Err(WriteError::StoreFull(refused.too_many_series))
            }
            Some(Some(_)) => Ok(()),
        }
    }
}
