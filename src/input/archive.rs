//! Appends archives: imports, and the deliveries of agents.

use super::WriteReport;
use crate::db::{Appender, Db, Rejection, Windows, WriteError};
use crate::format::archive::{ArchiveError, ArchiveReader, Record};
use crate::format::delivery::Receipt;
use crate::model::BatchId;

/// Adds an archive in one atomic write, and waits for the disk. A window may have any length.
pub fn import(db: &Db, archive: &[u8]) -> Result<WriteReport, WriteError> {
    let (appender, report) = read(db, archive)?;
    appender.commit().map(|()| report)
}

/// Adds an agent's delivery unless it was added before, and waits for the disk. Without an id it is a heartbeat.
pub fn deliver(
    db: &Db,
    id: Option<BatchId>,
    archive: &[u8],
) -> Result<Option<Receipt>, WriteError> {
    db.store().ok_or(WriteError::NoStore)?;
    db.check_writable()?;
    let Some(id) = id else { return Ok(None) };
    let (appender, report) = read(db, archive)?;
    let first_error = report.errors.into_iter().next();
    if let (0, Some(error)) = (report.accepted, &first_error)
        && !db.has_delivery(id)?
    {
        return Err(WriteError::AllRejected(error.line.clone(), error.reason.clone()));
    }
    let Some(refused) = appender.commit_once(id)? else {
        return Ok(Some(Receipt { duplicate: true, ..Receipt::default() }));
    };
    let dropped = refused.total();
    let reason = match first_error {
        Some(error) => Some(format!("{:?}: {}", error.line, error.reason)),
        None if refused.too_old > 0 => Some(Rejection::TooOld.to_string()),
        None if dropped > 0 => Some(WriteError::StoreFull(dropped).to_string()),
        None => None,
    };
    let (accepted, rejected) = (report.accepted - dropped, report.rejected + dropped);
    Ok(Some(Receipt { duplicate: false, accepted, rejected, reason }))
}

fn read<'a>(
    db: &'a Db,
    archive: &[u8],
) -> Result<(Appender<'a, Windows<'a>>, WriteReport), WriteError> {
    let mut appender = db.window_appender(archive.len())?;
    let report = append_all(&mut appender, archive);
    Ok((appender, report.map_err(|error| WriteError::BadInput(error.to_string()))?))
}

/// Every record must decode. Aggregates stay encoded, since they are many times larger when not.
fn append_all(
    appender: &mut Appender<'_, Windows<'_>>,
    archive: &[u8],
) -> Result<WriteReport, ArchiveError> {
    let (mut reader, mut report) = (ArchiveReader::new(archive), WriteReport::default());
    while let Some(chunk) = reader.next_chunk()? {
        // A run of windows shares one name, which is looked up once: for each, it would cost windows × bytes.
        let mut run: Option<(&str, _)> = None;
        for record in chunk.records() {
            let (record, number) = (record?, (report.accepted + report.rejected + 1) as usize);
            let outcome = match &record {
                Record::Event(event) => appender.append_event(event),
                Record::Window(window)
                    if window.decode()?.aggregate.kind() != window.series.kind =>
                {
                    Err(Rejection::BadWindow)
                }
                Record::Window(window) => appender.check_span(window.span).and_then(|()| {
                    let series = window.series;
                    let known = run.filter(|(text, _)| std::ptr::eq(*text, series.text));
                    let handle = known.map_or_else(|| appender.series(series), |known| known.1);
                    run = Some((series.text, handle));
                    handle.map(|handle| appender.append(handle, *window))
                }),
            };
            match outcome {
                Ok(()) => report.accepted += 1,
                Err(reason) => report.reject(reason, || match record {
                    Record::Window(window) => (number, window.series.to_string()),
                    Record::Event(event) => (number, event.title),
                }),
            }
        }
    }
    Ok(report)
}
