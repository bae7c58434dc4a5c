//! Listeners, open windows, limits and the flush.
//!
//! Receive threads outline their lines in parallel, and apply them to the one open memtable. At each window
//! boundary or flush the memtable is swapped for an empty one. The flush thread seals it, and the
//! writer thread stores it. Receivers never wait for either.

mod appender;
mod arrivals;
mod busiest;
mod flush;
pub mod head;
mod import;
mod records;
mod settings;
mod signals;
mod snapshot;
mod stats;
#[cfg(test)]
mod tests;
mod write_budget;
mod write_queue;
mod write_target;

pub use arrivals::ScannedPackets;
pub use stats::Rejection;

use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;

use crate::agent::Agents;
use crate::agent::roster::AgentsStatus;
use crate::base::{Clock, MICROS_PER_SECOND, Priority, lower_thread_priority};
use crate::format::statsd::Dialect;
use crate::model::{Aggregate, Batch, Gauge, Retention, Selector, SeriesRef};
use crate::store::{Store, StoreError};
pub use appender::{WriteError, WriteReport};
use busiest::{Busiest, BusySeries};
pub use flush::{Flush, FlushListener};
use head::{Aggregator, Content, Head, Merge, RefusedPrefix, refused_prefixes};
pub use import::Receipt;
pub use settings::{Settings, SketchRule};
pub use signals::SignalRule;
pub use snapshot::{Reads, Snapshot};
use stats::BadLine;
pub use stats::LineCounts;
use write_budget::WriteBudget;
use write_queue::{WriteQueue, WriterStatus};
pub use write_target::{Spool, WriteTarget};

/// How long stopping waits for the disk.
const STOP_TIMEOUT: Duration = Duration::from_secs(20);

/// The running pipeline from lines to the store.
pub struct Db {
    shared: Arc<Shared>,
    agents: Agents,
    write_budget: WriteBudget,
    /// The flush thread and the writer thread.
    threads: Mutex<Option<[JoinHandle<()>; 2]>>,
}

struct Shared {
    head: Mutex<Head>,
    write_queue: Arc<WriteQueue>,
    busiest: Mutex<Busiest>,
    target: WriteTarget,
    listener: Option<Arc<dyn FlushListener>>,
    clock: Clock,
}

/// Ingest's part of `/api/v1/status`.
#[derive(Debug, Serialize)]
#[allow(missing_docs, reason = "docs/http-api.md describes them")]
pub struct IngestStatus {
    #[serde(flatten)]
    pub counts: LineCounts,
    pub lines_accepted: u64,
    pub last_packet_at: Option<i64>,
    open_series: usize,
    max_open_series: usize,
    open_bytes: usize,
    #[serde(flatten)]
    writer: WriterStatus,
    refused_prefixes: Vec<RefusedPrefix>,
    busiest: Vec<BusySeries>,
    bad_lines: Vec<BadLine>,
    hints: Vec<String>,
    sanitize_names: bool,
    series_merged: usize,
    merged_names: Vec<Merge>,
}

impl Db {
    /// Starts the flush and writer threads. `retention` sets the window length even without a store.
    pub fn start(
        settings: &Settings,
        retention: &Retention,
        target: WriteTarget,
        listener: Option<Arc<dyn FlushListener>>,
        clock: Clock,
    ) -> anyhow::Result<Arc<Self>> {
        let has_names_as_sent = match &target {
            WriteTarget::Store(store) => store.has_names_as_sent(),
            WriteTarget::Spool(spool) => spool.has_names_as_sent(),
            WriteTarget::Nothing => true,
        };
        if !has_names_as_sent && settings.dialect.sanitize_names.is_none() {
            log::info!(
                "names are sanitised on arrival, as they were when this data was begun: \
                 --sanitize-names=false stores them as sent"
            );
        }
        let mut aggregator =
            Aggregator::new(settings.clone(), retention.longest_keep(), has_names_as_sent);
        aggregator.check_rules();
        let mut sequence = 0;
        match &target {
            WriteTarget::Store(store) => {
                let stored = store.reader()?;
                sequence = stored.sequence();
                stored.current_gauges(|series, gauge| aggregator.gauges.restore(series, &gauge))?;
            }
            WriteTarget::Spool(spool) => aggregator.gauges.restore_all(&spool.load_gauges()),
            WriteTarget::Nothing => {}
        }
        let write_queue = Arc::new(WriteQueue::new(settings.max_unwritten.0 as usize));
        let (sender, jobs) = mpsc::channel();
        let head = Head::new(
            aggregator,
            retention.finest_length(),
            sequence,
            write_queue.clone(),
            sender,
            clock.micros(),
        );
        let shared = Arc::new(Shared {
            head: Mutex::new(head),
            write_queue,
            busiest: Mutex::default(),
            target,
            listener,
            clock,
        });

        let threads = [
            spawn("flush", &shared, move |shared| flush::run(shared, &jobs))?,
            spawn("writer", &shared, |shared| {
                let gauges = || -> Batch { shared.head.lock().aggregator.gauges.to_batch() };
                shared.write_queue.run_writer(&shared.target, &shared.clock, &gauges)
            })?,
        ];
        Ok(Arc::new(Self {
            shared,
            agents: Agents::default(),
            write_budget: WriteBudget::default(),
            threads: Mutex::new(Some(threads)),
        }))
    }

    /// Takes one packet of statsd lines.
    pub fn receive(&self, packet: &[u8]) {
        let mut arrivals = ScannedPackets::default();
        self.scan(packet, &mut arrivals);
        self.apply(&arrivals);
    }

    /// The half of receiving that threads can do side by side.
    pub fn scan<'a>(&self, packet: &'a [u8], arrivals: &mut ScannedPackets<'a>) {
        self.shared.listener.iter().for_each(|listener| listener.packet(packet));
        arrivals.push(packet);
    }

    /// The half that takes the lock.
    pub fn apply(&self, arrivals: &ScannedPackets<'_>) {
        let head = &mut *self.shared.head.lock();
        let now = self.shared.clock.micros();
        head.advance(now);
        let aggregator = &mut head.aggregator;
        aggregator.stats.note_packets(arrivals.packet_count(), now);
        if self.shared.write_queue.unsealed_bytes() as u64 / 2
            > aggregator.settings.max_memory.0.max(MIN_UNSEALED_BYTES)
        {
            for (_, line) in arrivals.lines(0..arrivals.len()) {
                aggregator.stats.refuse_line(now / MICROS_PER_SECOND, line, Rejection::OutOfMemory);
            }
            return;
        }
        let mut windows = head.open.fill();
        aggregator.receive(&mut windows, arrivals, now);
        let bytes = windows.heap_bytes();
        drop(windows);
        head.rotate_if_outgrown(bytes, now);
    }

    /// Counts a line that a listener could not pass on.
    pub fn refuse(&self, line: &[u8], reason: Rejection) {
        self.shared.head.lock().aggregator.stats.refuse_line(
            self.shared.clock.seconds(),
            line,
            reason,
        );
    }

    /// The length of a flush interval.
    pub fn flush_interval(&self) -> Duration {
        self.shared.head.lock().aggregator.settings.flush_interval
    }

    /// How lines are read at present.
    pub fn dialect(&self) -> Dialect {
        self.shared.head.lock().aggregator.settings.dialect.clone()
    }

    /// A view of everything received so far.
    pub fn reader(&self) -> Result<Snapshot<'_>, StoreError> {
        let mut head = self.shared.head.lock();
        let mut memtables = self.shared.write_queue.memtables();
        memtables.push(head.drained());
        drop(head);
        Snapshot::new(memtables, self.store())
    }

    /// Whether names are stored as statsd spells them.
    pub fn sanitizes_names(&self) -> bool {
        self.shared.head.lock().aggregator.sanitizes_names()
    }

    /// The store, unless it is off.
    pub fn store(&self) -> Option<&Store> {
        self.shared.target.store()
    }

    /// The clock that windows follow.
    pub fn clock(&self) -> &Clock {
        &self.shared.clock
    }

    /// Visits each series of the open memtable, which no backend has been given yet, with a timer's
    /// latest values in order of arrival. Receivers wait while `visit` runs.
    pub fn visit_open(&self, mut visit: impl FnMut(SeriesRef<'_>, Aggregate, &[f64])) {
        let memtable = self.shared.head.lock().drained();
        for index in 0.. {
            let Content::Raw(windows) = &*memtable.read() else { break };
            let Some(accumulator) = windows.accumulators.get(index as usize) else { break };
            if let Some(aggregate) =
                accumulator.aggregate(windows.seed_of(index, windows.window.from))
            {
                visit(windows.series.at(index), aggregate, &accumulator.latest_values());
            }
        }
    }

    /// Visits the current value of every gauge, those from before a restart included.
    /// Receivers wait while `visit` runs.
    pub fn visit_gauges(&self, mut visit: impl FnMut(SeriesRef<'_>, Gauge)) {
        self.shared
            .head
            .lock()
            .aggregator
            .gauges
            .iter()
            .for_each(|(series, gauge)| visit(series, gauge));
    }

    /// Visits, under statsd's name, the one value of each group of gauges that it merges.
    pub fn visit_merged_gauges(&self, mut visit: impl FnMut(SeriesRef<'_>, Gauge)) {
        for (series, gauge) in self.shared.head.lock().aggregator.gauges.iter_merged() {
            visit(series, gauge);
        }
    }

    /// Forgets the current value of the gauges that `forget` picks, for good. Their history stays.
    pub fn forget_gauges(&self, mut forget: impl FnMut(SeriesRef<'_>) -> bool) {
        let mut head = self.shared.head.lock();
        let forgotten = head.aggregator.gauges.remove(|series, _| forget(series));
        head.open.fill().forgotten_gauges.extend(forgotten);
    }

    /// Deletes all that the selected series have received so far, and says how many there were.
    pub fn delete_series(&self, selector: &Selector) -> anyhow::Result<usize> {
        self.forget_gauges(|series| selector.matches(series));
        self.sync()?;
        Ok(self.store().map_or(Ok(0), |store| store.delete_series(selector))?)
    }

    /// Applies new rules, limits and dialect. The flush interval, the signals and `max_unwritten` stay.
    pub fn reload(&self, settings: &Settings) {
        let mut head = self.shared.head.lock();
        let now = self.shared.clock.micros();
        head.advance(now);
        // The open memtable remembers what the old rules made of each name.
        head.rotate(now);
        let flush_interval = head.aggregator.settings.flush_interval;
        head.aggregator.settings = Settings { flush_interval, ..settings.clone() };
        head.aggregator.check_rules();
    }

    /// Why data is not reaching the disk, if it is not.
    pub fn problem(&self) -> Option<String> {
        match self.store().filter(|store| store.is_shared()) {
            Some(store) => {
                store.bucket_problem().or_else(|| self.shared.write_queue.problem("bucket"))
            }
            None => self.shared.write_queue.problem("disk"),
        }
    }

    /// The totals of lines so far.
    pub fn counts(&self) -> LineCounts {
        self.shared.head.lock().aggregator.stats.counts
    }

    /// The agents that have been heard from lately.
    pub fn agents_status(&self) -> AgentsStatus {
        self.agents.status(self.shared.clock.micros())
    }

    /// The present figures.
    pub fn status(&self) -> IngestStatus {
        let (writer, busiest) = (
            self.shared.write_queue.status(),
            self.shared.busiest.lock().list(self.shared.clock.seconds()),
        );
        let mut head = self.shared.head.lock();
        let open_series = head.aggregator.limiter.count();
        let Aggregator { stats, limiter, settings, merged_names, .. } = &head.aggregator;
        let (recent_refusals, open_bytes) =
            (limiter.recent_refusals(), head.open.read().heap_bytes());
        let status = IngestStatus {
            counts: stats.counts,
            lines_accepted: stats.counts.lines_accepted(),
            last_packet_at: stats.last_packet_at,
            open_series,
            max_open_series: settings.max_series,
            open_bytes,
            writer,
            refused_prefixes: Vec::new(),
            busiest,
            bad_lines: stats.bad_lines().collect(),
            hints: stats.hints(),
            sanitize_names: head.aggregator.sanitizes_names(),
            series_merged: merged_names.count(),
            merged_names: merged_names.list(),
        };
        drop(head);
        IngestStatus { refused_prefixes: refused_prefixes(&recent_refusals), ..status }
    }

    /// Flushes the open window to the backends and the disk, and ends the threads.
    pub fn stop(&self) -> anyhow::Result<()> {
        let Some([flush, writer]) = self.threads.lock().take() else {
            return Ok(());
        };
        self.shared.head.lock().finish(self.shared.clock.micros());
        let has_ended = flush.join().is_ok()
            && self.shared.write_queue.close(STOP_TIMEOUT)
            && writer.join().is_ok();
        anyhow::ensure!(
            has_ended,
            "the latest data could not be written: {}",
            self.problem().unwrap_or_default()
        );
        Ok(())
    }
}

impl Drop for Db {
    fn drop(&mut self) {
        if let Err(error) = self.stop() {
            log::error!("{error}");
        }
    }
}

/// Lines are refused when twice this, or twice `max_memory`, is waiting to be sealed.
const MIN_UNSEALED_BYTES: u64 = 32 << 20;

fn spawn(
    name: &str,
    shared: &Arc<Shared>,
    run: impl FnOnce(&Shared) + Send + 'static,
) -> std::io::Result<JoinHandle<()>> {
    let shared = shared.clone();
    std::thread::Builder::new().name(name.to_owned()).spawn(move || {
        lower_thread_priority(Priority::Flush);
        run(&shared);
    })
}
