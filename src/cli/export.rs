//! `sketchd export`.

use std::fs::{self, File};
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use indicatif::ProgressBar;
use jiff::tz::TimeZone;

use super::client::{ServerArgs, progress_bar, say};
use super::query::zone::{Zone, implied_zone};
use crate::base::Clock;
use crate::daemon::process::raise_file_limit;
use crate::db::Snapshot;
use crate::format::archive::{ArchiveReader, ArchiveWriter, Chunk, Record};
use crate::http::SERIES_HEADER;
use crate::model::{Selector, SeriesKey};
use crate::output::Export;
use crate::query::parse_range;
use crate::store::Store;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Where the archive goes [default: standard output]
    file: Option<PathBuf>,

    /// Only the series that match, as in 'api.**;region=eu', and no events
    #[arg(long, value_name = "PATTERN")]
    series: Option<String>,

    /// Only windows that start at or after this: epoch seconds, RFC 3339 or an offset such as -1h
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    from: Option<String>,

    /// Only windows that start before this
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    to: Option<String>,

    /// The zone of times that have no offset: local, UTC, Europe/Paris or +05:30 [default: UTC]
    #[arg(long, value_name = "ZONE", value_parser = Zone::parse, allow_hyphen_values = true)]
    time_zone: Option<Zone>,

    /// Read this store, in place of asking a server. Nothing in it is changed
    #[arg(long, value_name = "DIR", conflicts_with = "server")]
    data_dir: Option<PathBuf>,

    #[command(flatten)]
    server: ServerArgs,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    if args.time_zone.is_none() {
        // An export prints no times, so only the note is wanted.
        implied_zone(None, [args.from.as_deref(), args.to.as_deref()], None);
    }
    let (Totals { series, windows, events, .. }, skipped) = match args.file.as_deref() {
        Some(path) if path != Path::new("-") => to_file(&args, path)?,
        _ => {
            ensure!(!io::stdout().is_terminal(), "an archive is binary: name a file, or pipe it");
            export(&args, io::stdout().lock())?
        }
    };
    say(format_args!("exported {windows} windows of {series} series, and {events} events"));
    ensure!(
        skipped == 0,
        "the store is damaged in {skipped} places, which the archive lacks: see `sketchd check`"
    );
    Ok(())
}

/// Exports to a file, which appears only once it is whole, so a failed export never replaces a good one.
fn to_file(args: &Args, path: &Path) -> anyhow::Result<(Totals, u64)> {
    let cannot_write = || format!("cannot write {}", path.display());
    // A link to an archive is followed. /dev/stdout and the like are written in place.
    let target = fs::canonicalize(path).ok().filter(|it| it.is_file() && !path.starts_with("/dev"));
    let path = target.as_deref().unwrap_or(path);
    if fs::symlink_metadata(path).is_ok_and(|found| !found.is_file()) {
        return export(args, File::create(path).with_context(cannot_write)?);
    }
    let draft = path.with_added_extension(format!("{}.partial", std::process::id()));
    let file = File::create_new(&draft).with_context(cannot_write)?;
    let result = export(args, &file).and_then(|outcome| {
        file.sync_all().and_then(|()| fs::rename(&draft, path)).with_context(cannot_write)?;
        Ok(outcome)
    });
    result.inspect_err(|_| drop(fs::remove_file(&draft)))
}

/// Writes the archive. Returns its totals, and how many damaged places in the store were skipped.
fn export(args: &Args, out: impl Write) -> anyhow::Result<(Totals, u64)> {
    match &args.data_dir {
        Some(directory) => from_store(args, directory, out),
        None => from_server(args, out),
    }
}

fn from_server(args: &Args, out: impl Write) -> anyhow::Result<(Totals, u64)> {
    let zone = args.time_zone.as_ref().map(|zone| zone.name.clone());
    let given = [("series", &args.series), ("from", &args.from), ("to", &args.to), ("tz", &zone)];
    let parameters: Vec<_> =
        given.into_iter().filter_map(|(name, value)| Some((name, value.as_deref()?))).collect();
    let reply = args.server.connect()?.get("/api/v1/export", &parameters)?;
    let series =
        reply.headers().get(SERIES_HEADER).and_then(|count| count.to_str().ok()?.parse().ok());
    let mut reader = ArchiveReader::new(reply.into_body());
    let mut output = Output::new(out, series.unwrap_or(0))?;
    while let Some(chunk) =
        reader.next_chunk().context("the server's reply is not whole, and its log may say why")?
    {
        output.write(&chunk)?;
    }
    output.finish(reader.skipped())
}

fn from_store(args: &Args, directory: &Path, out: impl Write) -> anyhow::Result<(Totals, u64)> {
    let now = Clock::default().seconds();
    let selector =
        args.series.as_deref().map(str::parse::<Selector>).transpose().context("--series")?;
    let zone = args.time_zone.as_ref().map_or(TimeZone::UTC, |zone| zone.rules.clone());
    let range = parse_range(args.from.as_deref(), args.to.as_deref(), now, &zone)?;
    raise_file_limit();
    // No server runs on it, so nothing is rolled up or expired.
    let store = Store::open_read_only(directory)?;
    let export = Export::new(Snapshot::of_store(&store)?, selector.as_ref(), range)?;
    let mut output = Output::new(out, export.series_count() as u64)?;
    let skipped = export.chunks(&mut |chunk| output.write(chunk))?;
    output.finish(skipped)
}

#[derive(Default)]
struct Totals {
    series: u64,
    windows: u64,
    events: u64,
    latest: Option<SeriesKey>,
}

/// An archive that counts what goes into it.
struct Output<W> {
    writer: ArchiveWriter<W>,
    totals: Totals,
    bar: ProgressBar,
}

const CANNOT_WRITE: &str = "cannot write the archive";

impl<W: Write> Output<W> {
    fn new(out: W, series: u64) -> anyhow::Result<Self> {
        let writer = ArchiveWriter::new(out).context(CANNOT_WRITE)?;
        Ok(Self { writer, totals: Totals::default(), bar: progress_bar("exporting", Some(series)) })
    }

    fn write(&mut self, chunk: &Chunk) -> anyhow::Result<()> {
        let Totals { series, windows, events, latest } = &mut self.totals;
        for record in chunk.records() {
            let Record::Window(window) = record? else {
                *events += 1;
                continue;
            };
            *windows += 1;
            if latest.as_ref().map(SeriesKey::as_ref) != Some(window.series) {
                *latest = Some(window.series.to_key());
                *series += 1;
            }
        }
        self.bar.set_position(*series);
        self.writer.write(chunk).context(CANNOT_WRITE)
    }

    fn finish(self, skipped: u64) -> anyhow::Result<(Totals, u64)> {
        self.writer.finish(skipped).context(CANNOT_WRITE)?;
        Ok((self.totals, skipped))
    }
}
