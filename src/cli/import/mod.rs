//! `sketchd import`.
//!
//! Importing adds, so doing it twice counts twice. A file is therefore read through for anything
//! that would stop the import before any of it is sent. Of a pipe, only the start is checked.

mod csv;
mod destination;
mod source;

use std::io::{BufRead, Read};
use std::path::PathBuf;

use anyhow::{bail, ensure};

use super::client::{ServerArgs, quoted, say};
use crate::format::archive::{self, ArchiveReader};
use crate::format::statsd::{MAX_LINE_BYTES, Parsed, first_line, parse_packet};
use crate::format::table::text::{Lines, decode};
use crate::model::{Dialect, Retention};
use destination::{Destination, Upload};
use source::Source;

/// Files that people may hope to import, by their first bytes.
const UNREADABLE: [(&[u8], &str); 5] = [
    (b"\x1f\x8b", "it is compressed: pipe it through zcat"),
    (b"\x28\xb5\x2f\xfd", "it is compressed: pipe it through zstdcat"),
    (b"PK\x03\x04", "it is a ZIP file or a workbook: unpack it, or save it as CSV"),
    (b"\xd0\xcf\x11\xe0", "it is an Excel workbook: save it as CSV"),
    (b"\xff\xfe\0\0", "it is UTF-32: save it as UTF-8"),
];

#[derive(Debug, clap::Args)]
pub struct Args {
    /// An archive from `sketchd export`, statsd lines, or CSV of time, series, value [default: standard input]
    file: Option<PathBuf>,

    /// What a text file holds [default: detected]
    #[arg(long)]
    format: Option<Format>,

    /// Write to a store that no server is using, in place of a server. It is created if need be
    #[arg(long, value_name = "DIR", conflicts_with = "server")]
    data_dir: Option<PathBuf>,

    /// That store's retention. Shortening it deletes data, after a day's grace [default: the one that it has]
    #[arg(long, value_name = "WINDOW:KEEP,...", requires = "data_dir", conflicts_with = "server")]
    retention: Option<Retention>,

    #[command(flatten)]
    csv: csv::Options,

    #[command(flatten)]
    server: ServerArgs,
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
enum Format {
    Statsd,
    Csv,
}

enum Content {
    Archive,
    Statsd,
    Csv(Box<csv::Reading>),
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let source = Source::open(args.file.as_deref())?;
    let content = examine(&source, &args)
        .map_err(|error| error.context(format!("nothing was imported from {}", source.name)))?;
    let destination = match &args.data_dir {
        Some(directory) => Destination::store(directory, args.retention)?,
        None => Destination::Server(args.server.connect()?),
    };
    let (input, bar) = source.into_reader()?;
    let mut upload = Upload::new(destination, bar);
    let (unit, result) = match content {
        Content::Archive => ("windows and events", send_archive(input, &mut upload)),
        Content::Statsd => ("lines", send_statsd(decode(input)?, &mut upload)),
        Content::Csv(reading) => ("rows", reading.send(decode(input)?, &mut upload)),
    };
    upload.finish(unit, result)
}

/// Finds out what the source holds, and whether it can be read to its end.
fn examine(source: &Source, args: &Args) -> anyhow::Result<Content> {
    // The rest of the magic is left to the reader, which can say how it was mangled.
    if source.start.starts_with(&archive::MAGIC[..4]) {
        if source.is_known_whole() {
            let mut reader = ArchiveReader::new(source.preview()?);
            while reader.next_chunk()?.is_some() {}
        }
        return Ok(Content::Archive);
    }
    if let Some((_, advice)) = UNREADABLE.iter().find(|(magic, _)| source.start.starts_with(magic))
    {
        bail!("{advice}");
    }
    let mut start = Vec::new();
    decode(&source.start[..])?.read_to_end(&mut start)?;
    // Empty input is what a failed export leaves in a pipe, so it is an error.
    ensure!(!start.trim_ascii().is_empty(), "it is empty");
    if args.format == Some(Format::Statsd) {
        return Ok(Content::Statsd);
    }
    match csv::Layout::find(&start) {
        Ok(Some(layout)) => {
            let text = decode(source.preview()?)?;
            let reading = csv::Reading::survey(layout, &args.csv, text, source.is_known_whole())?;
            reading.layout.notes.iter().for_each(|note| say(format_args!("note: {note}")));
            Ok(Content::Csv(Box::new(reading)))
        }
        Ok(None) if args.format.is_none() && has_statsd_line(&start) => Ok(Content::Statsd),
        Ok(None) => {
            let first = String::from_utf8_lossy(start.trim_ascii());
            bail!(
                "it starts with {}, and has no CSV header (time,series,value), no such row (2026-01-05T10:00:00Z,api.time,12.5){}",
                quoted(first.lines().next().unwrap_or_default()),
                if args.format.is_none() { " and no statsd line (api.time:12.5|ms)" } else { "" }
            )
        }
        Err(error) => Err(error),
    }
}

fn has_statsd_line(text: &[u8]) -> bool {
    text.split(|byte| b"\r\n".contains(byte)).any(|line| {
        let parts = parse_packet(line, &Dialect::default());
        parts.iter().any(|part| !matches!(part, Parsed::Fault(_)))
    })
}

fn send_archive(input: impl Read, upload: &mut Upload) -> anyhow::Result<()> {
    let mut reader = ArchiveReader::new(input);
    while let Some(chunk) = reader.next_chunk()? {
        upload.send_chunk(&chunk)?;
    }
    let skipped = reader.skipped();
    ensure!(
        skipped == 0,
        "the archive lacks {skipped} damaged places of the store that it came from"
    );
    Ok(())
}

fn send_statsd(input: impl BufRead, upload: &mut Upload) -> anyhow::Result<()> {
    let mut lines = Lines::new(input, MAX_LINE_BYTES);
    while let Some((number, line)) = lines.next()? {
        if first_line(line).is_some() {
            upload.push_line(number, line, line)?;
        }
    }
    Ok(())
}

/// A CSV file, whose survey reads every time, type and number.
#[cfg(any(test, fuzzing))]
pub fn fuzz_csv(data: &[u8]) {
    if let Ok(Some(layout)) = csv::Layout::find(data) {
        let _ = csv::Reading::survey(layout, &csv::Options::default(), data, true);
    }
}
