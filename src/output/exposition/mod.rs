//! The series that Prometheus scrapes, as statsd_exporter would show them.
//!
//! Receivers copy each raw value to the inbox. One thread of low priority owns all else: it maps the values,
//! adds them to running totals, and writes the scrapes. So bucket counts are exact, and no receiver waits for a scrape.

mod collector;
mod distribution;
mod inbox;
mod mapping_file;
mod own_metrics;
mod registry;
mod summary;
#[cfg(test)]
mod tests;

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use flate2::Compression;
use flate2::write::GzEncoder;
use serde::Deserialize;
use tokio::sync::oneshot;

use crate::base::net::Addresses;
use crate::base::{BoundedQueue, Micros, memory};
use crate::db::Db;
use crate::format::prometheus::{CurrentMapping, ProtobufWriter, TextWriter};
use collector::Collector;
use inbox::Inbox;
pub use mapping_file::MappingFile;
pub use own_metrics::Figures;

/// The limit on values that wait in the inbox.
const MAX_WAITING: ByteSize = ByteSize::mib(256);
/// Room for far more scrapes than the listener lets wait.
const MAX_QUEUED_BYTES: usize = 1 << 20;
const COLLECT_EVERY: Duration = Duration::from_millis(100);
const COUNT_IDLE_SOURCES_EVERY: Micros = Micros::from_seconds(60);
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

/// The `[prometheus]` table of the config file. `config/sketchd.toml` explains each setting.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub mapping: Option<PathBuf>,
    pub exporter: Addresses,
    pub path: String,
    pub max_series: usize,
    pub allow_reload: bool,
    pub allow_quit: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            mapping: None,
            exporter: Addresses::default(),
            path: "/metrics".into(),
            max_series: 1_000_000,
            allow_reload: true,
            allow_quit: false,
        }
    }
}

/// How a scrape is to be written.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Encoding {
    pub is_protobuf: bool,
    pub is_gzip: bool,
}

struct Scrape {
    encoding: Encoding,
    figures: Figures,
    reply: oneshot::Sender<io::Result<Vec<u8>>>,
}

/// The running exposition.
pub struct Exposition {
    scrapes: Arc<BoundedQueue<Scrape>>,
}

impl Exposition {
    /// Starts to follow what `db` receives. Call it before listening.
    pub fn start(db: &Arc<Db>, mapping: CurrentMapping, max_series: usize) -> io::Result<Self> {
        let inbox = Arc::new(Inbox::new(memory::scaled(MAX_WAITING).0 as usize));
        db.observe(inbox.clone());
        let (collector, db) = (Collector::new(inbox, mapping, max_series), Arc::downgrade(db));
        let work = move |scrapes: &BoundedQueue<Scrape>| run(collector, scrapes, &db);
        Ok(Self { scrapes: BoundedQueue::start("exposition", MAX_QUEUED_BYTES, work)? })
    }

    /// Asks for a scrape of every value received so far. Dropping the receiver cancels one that has not begun.
    pub fn scrape(
        &self,
        encoding: Encoding,
        figures: Figures,
    ) -> oneshot::Receiver<io::Result<Vec<u8>>> {
        let (reply, receiver) = oneshot::channel();
        self.scrapes.push_control(Scrape { encoding, figures, reply });
        receiver
    }
}

impl Drop for Exposition {
    fn drop(&mut self) {
        self.scrapes.close(Instant::now() + STOP_TIMEOUT);
    }
}

fn run(mut collector: Collector, scrapes: &BoundedQueue<Scrape>, db: &Weak<Db>) {
    let Some(clock) = db.upgrade().map(|db| db.clock().clone()) else { return };
    let (mut expired_in, mut counted_at) = (0, clock.now());
    while !scrapes.is_closed() {
        let (scrape, now) = (scrapes.pop_within(COLLECT_EVERY), clock.now());
        if scrape.is_some() || now.seconds() != expired_in {
            collector.expire(now);
            expired_in = now.seconds();
        }
        collector.collect(now);
        if let Some(Scrape { encoding, figures, reply }) = scrape.filter(|it| !it.reply.is_closed())
        {
            let _ = reply.send(encode(&mut collector, encoding, &figures, now));
        }
        if now - counted_at >= COUNT_IDLE_SOURCES_EVERY {
            let Some(db) = db.upgrade() else { return };
            collector.forget_idle_sources(&db);
            counted_at = now;
        }
    }
}

fn encode(
    collector: &mut Collector,
    encoding: Encoding,
    figures: &Figures,
    now: Micros,
) -> io::Result<Vec<u8>> {
    let mut write = |out: &mut dyn Write| match encoding.is_protobuf {
        true => collector.write(&mut ProtobufWriter::new(out), figures, now),
        false => collector.write(&mut TextWriter::new(out), figures, now),
    };
    let mut bytes = Vec::new();
    if encoding.is_gzip {
        let mut compressor = io::BufWriter::new(GzEncoder::new(&mut bytes, Compression::fast()));
        write(&mut compressor)?;
        compressor.into_inner().map_err(io::IntoInnerError::into_error)?.finish()?;
    } else {
        write(&mut bytes)?;
    }
    Ok(bytes)
}
