//! `sketchd import`.
//!
//! Importing adds, so doing it twice counts twice. A file is therefore read through for anything
//! that would stop the import before any of it is sent. Of a pipe, only the start is checked.

mod chart;
mod csv;
mod destination;

use std::io::{self, BufRead, IsTerminal, Read};
use std::path::{Path, PathBuf};

use anyhow::{bail, ensure};

use super::client::{ServerArgs, quoted, say};
use super::text_file::Source;
use crate::format::archive::{self, ArchiveReader};
use crate::format::statsd::{MAX_LINE_BYTES, Parsed, first_line, parse_packet};
use crate::format::table::text::{Lines, decode};
use crate::format::table::{Columns, Shape, Table, refusal};
use crate::model::{Dialect, Retention};
use destination::{Destination, Upload};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A table (CSV, a log, JSON lines), statsd lines, or an archive from `sketchd export`. It may be gzipped [default: standard input]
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
    /// Any table
    Csv,
}

enum Content {
    Archive,
    Statsd,
    Csv(Box<csv::Reading>),
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let has_file = args.file.as_deref().is_some_and(|path| path != Path::new("-"));
    ensure!(has_file || !io::stdin().is_terminal(), "name a file to import, or pipe one in");
    let source = Source::open(args.file.as_deref())?;
    let content = examine(&source, &args)
        .map_err(|error| error.context(format!("nothing was imported from {}", source.name)))?;
    let destination = match &args.data_dir {
        Some(directory) => Destination::store(directory, args.retention)?,
        None => Destination::Server(args.server.connect()?),
    };
    let (input, bar) = source.into_reader("importing")?;
    let mut upload = Upload::new(destination, bar);
    let (unit, result) = match content {
        Content::Archive => ("windows and events", send_archive(input, &mut upload)),
        Content::Statsd => ("lines", send_statsd(decode(input)?, &mut upload)),
        Content::Csv(reading) => (reading.noun(), reading.send(decode(input)?, &mut upload)),
    };
    upload.finish(unit, result)
}

/// Finds out what the source holds, and whether it can be read to its end.
fn examine(source: &Source, args: &Args) -> anyhow::Result<Content> {
    // The rest of the magic is left to the reader, which can say how it was mangled.
    if source.start.starts_with(&archive::MAGIC[..4]) {
        if let Some(whole) = source.preview()? {
            let mut reader = ArchiveReader::new(whole);
            while reader.next_chunk()?.is_some() {}
        }
        return Ok(Content::Archive);
    }
    let start = source.text_start()?;
    // Empty input is what a failed export leaves in a pipe, so it is an error.
    ensure!(!start.trim_ascii().is_empty(), "it is empty");
    let table = match args.format {
        Some(Format::Statsd) => None,
        format => find_table(&start, &args.csv, format.is_none())?,
    };
    let Some(table) = table else {
        if let Some(mut whole) = source.preview()?.filter(|_| source.is_gzipped()) {
            io::copy(&mut whole, &mut io::sink())?;
        }
        return Ok(Content::Statsd);
    };
    let mut reading = csv::Reading::new(table, &args.csv);
    let notes = match source.preview()? {
        Some(whole) => reading.survey(decode(whole)?, true)?,
        None => reading.survey(&start[..], false)?,
    };
    notes.iter().for_each(|note| say(format_args!("note: {note}")));
    Ok(Content::Csv(Box::new(reading)))
}

/// The table that begins with `start`. `None` for statsd lines.
fn find_table(
    start: &[u8],
    options: &csv::Options,
    may_be_statsd: bool,
) -> anyhow::Result<Option<Table>> {
    let options = &options.table;
    let may_be_statsd =
        may_be_statsd && options.columns().next().is_none() && options.name.is_none();
    let shape = Shape::find(start, options, None);
    let reason = match Columns::find(&shape, options) {
        Ok(columns) => return Ok(Some(Table::new(shape, columns, options))),
        Err(_) if may_be_statsd && has_statsd_line(start) => return Ok(None),
        Err(reason) if may_be_statsd => format!("it has no statsd line, and {reason}"),
        Err(reason) => reason,
    };
    let advice =
        refusal::advice(start, &shape, options, true, std::env::args_os()).unwrap_or_else(|| {
            let first = String::from_utf8_lossy(start.trim_ascii());
            let first = quoted(first.lines().next().unwrap_or_default());
            format!(". It starts with {first}, and no column has numbers")
        });
    bail!("{reason}{advice}")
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

/// A table, whose survey reads every time, type and number.
#[cfg(any(test, fuzzing))]
pub fn fuzz_csv(data: &[u8]) {
    let options = csv::Options::default();
    if let Ok(Some(table)) = find_table(data, &options, true) {
        let _ = csv::Reading::new(table, &options).survey(data, true);
    }
}
