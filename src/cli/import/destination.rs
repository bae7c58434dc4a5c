//! Sends an import in pieces, and accounts for every line of it.

use std::fmt::Display;
use std::io::{self, Write};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use anyhow::ensure;
use indicatif::ProgressBar;

use super::chart::Chart;
use crate::base::Clock;
use crate::cli::client::{Client, inert, quoted, say};
use crate::daemon::process::raise_file_limit;
use crate::db::{self, Db};
use crate::format::archive::{self, Chunk};
use crate::input::{self, LineError, WriteReport};
use crate::model::Retention;
use crate::store::{self, Store};

const PIECE_BYTES: usize = 512 << 10;
const MAX_ORIGINAL_BYTES: usize = 512;
/// The most rejections that are printed. The server lists as many for each request.
const MAX_LISTED: u64 = 100;

pub enum Destination {
    Server(Client),
    Store(Arc<Db>),
}

impl Destination {
    /// Opens a store. That applies a retention and expires data by it, so the default is the store's own.
    pub fn store(directory: &Path, retention: Option<Retention>) -> anyhow::Result<Self> {
        if retention.is_none() && directory.read_dir().is_ok_and(|mut all| all.next().is_some()) {
            // A folder of other files is more likely a slip than the place for a new store.
            store::require_store(directory)?;
        }
        let settings = store::Settings {
            data_dir: directory.into(),
            keeps_stored_retention: retention.is_none(),
            retention: retention.unwrap_or_default(),
            ..Default::default()
        };
        raise_file_limit();
        let clock = Clock::default();
        let store = Store::open(&settings, clock.seconds())?;
        // The database would warn of the same lines that the import reports.
        log::set_max_level(log::max_level().min(log::LevelFilter::Error));
        let retention = store.retention().clone();
        Db::start(&db::Settings::default(), &retention, store.into(), None, clock).map(Self::Store)
    }

    fn write_lines(&self, lines: &[u8]) -> anyhow::Result<WriteReport> {
        match self {
            Self::Server(client) => client.post("/api/v1/write", lines),
            Self::Store(db) => Ok(input::write_lines(db, lines)?),
        }
    }

    fn write_archive(&self, archive: &[u8]) -> anyhow::Result<WriteReport> {
        match self {
            Self::Server(client) => client.post("/api/v1/import", archive),
            Self::Store(db) => Ok(input::import(db, archive)?),
        }
    }
}

pub struct Upload {
    destination: Destination,
    bar: ProgressBar,
    piece: Piece,
    accepted: u64,
    rejected: u64,
    listed: u64,
    /// The last line of the file that the destination has answered for.
    done_through: u64,
    /// What to offer a link to, once a server has it.
    pub chart: Option<Chart>,
}

/// Lines that have not been sent yet.
#[derive(Default)]
struct Piece {
    lines: Vec<u8>,
    /// For each line, its number in the file and the place of its original text in `originals`.
    origins: Vec<(u64, Range<usize>)>,
    originals: Vec<u8>,
    /// The lines in this part of the file that could not be sent at all.
    faults: Vec<LineError>,
}

impl Upload {
    /// Messages are printed above `bar`, so that they do not garble it.
    pub fn new(destination: Destination, bar: ProgressBar) -> Self {
        let (piece, chart) = (Piece::default(), None);
        Self {
            destination,
            bar,
            piece,
            accepted: 0,
            rejected: 0,
            listed: 0,
            done_through: 0,
            chart,
        }
    }

    pub fn tell(&self, message: impl Display) {
        self.bar.suspend(|| say(message));
    }

    /// Queues a statsd line that stands for line `number` of the file, which read `original`.
    pub fn push_line(&mut self, number: u64, line: &[u8], original: &[u8]) -> anyhow::Result<()> {
        let Piece { lines, origins, originals, .. } = &mut self.piece;
        // A wide row is the original of many lines, and a message shows only its start.
        let original = &original[..original.len().min(MAX_ORIGINAL_BYTES)];
        lines.extend_from_slice(line);
        lines.push(b'\n');
        origins.push((number, originals.len()..originals.len() + original.len()));
        originals.extend_from_slice(original);
        if lines.len().max(originals.len()) >= PIECE_BYTES { self.send_piece() } else { Ok(()) }
    }

    /// Counts a line of the file that cannot be sent.
    pub fn reject(&mut self, number: u64, original: &[u8], reason: String) {
        self.rejected += 1;
        if (self.piece.faults.len() as u64) < MAX_LISTED {
            let line = String::from_utf8_lossy(original).into_owned();
            self.piece.faults.push(LineError { number: number as usize, line, reason });
        }
    }

    pub fn send_chunk(&mut self, chunk: &Chunk) -> anyhow::Result<()> {
        let receipt = self.destination.write_archive(&archive::wrap(chunk)?)?;
        for LineError { line, reason, .. } in self.count(receipt) {
            self.list(format_args!("{}: {}", quoted(&line), inert(&reason)));
        }
        Ok(())
    }

    fn send_piece(&mut self) -> anyhow::Result<()> {
        let Piece { lines, origins, originals, mut faults } = std::mem::take(&mut self.piece);
        if let Some((last, _)) = origins.last() {
            let receipt = self.destination.write_lines(&lines)?;
            self.done_through = *last;
            faults.extend(self.count(receipt).into_iter().filter_map(|error| {
                let (number, original) = origins.get(error.number.checked_sub(1)?)?.clone();
                let line = String::from_utf8_lossy(&originals[original]).into_owned();
                Some(LineError { number: number as usize, line, reason: error.reason })
            }));
        }
        faults.sort_by_key(|fault| fault.number);
        for LineError { number, line, reason } in faults {
            self.list(format_args!("line {number}: {}: {}", inert(&reason), quoted(&line)));
        }
        Ok(())
    }

    fn count(&mut self, receipt: WriteReport) -> Vec<LineError> {
        self.accepted += receipt.accepted;
        self.rejected += receipt.rejected;
        receipt.errors
    }

    fn list(&mut self, rejection: impl Display) {
        if self.listed < MAX_LISTED {
            self.listed += 1;
            self.tell(rejection);
        }
    }

    /// Sends what is left and prints the totals, in `unit`. An error unless everything was accepted.
    pub fn finish(mut self, unit: &str, reading: anyhow::Result<()>) -> anyhow::Result<()> {
        let sending = self.send_piece();
        let result = reading.and(sending);
        self.bar.finish_and_clear();
        let Self { destination, accepted, rejected, listed, done_through, chart, .. } = self;
        if let Destination::Store(db) = &destination {
            db.stop()?;
        }
        if rejected > listed {
            say(format_args!("and {} more", rejected - listed));
        }
        if result.is_ok() || accepted > 0 {
            // A closed standard output must not hide a failure.
            let _ = writeln!(io::stdout(), "{unit}: {accepted} accepted, {rejected} rejected");
        }
        if let (Destination::Server(client), Some(chart), 1..) = (&destination, chart, accepted) {
            say(format_args!("chart: {}", chart.link(client.base_url())));
        }
        result.map_err(|error| match done_through {
            0 => error,
            line => error.context(format!("stopped after line {line}")),
        })?;
        ensure!(rejected == 0, "{rejected} of {} {unit} were rejected", accepted + rejected);
        Ok(())
    }
}
