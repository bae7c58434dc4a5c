//! Where data goes besides the store: statsd's backends, and exports.
//!
//! A flush only adds to queues. One thread merges an interval's batches and renders the report, and
//! each destination has a thread of its own, so none can hold up another.

mod carbon;
mod console;
mod export;
pub mod exposition;
mod flush_state;
mod graphite;
mod inspect;
mod repeater;
mod report;
mod reporter;
mod settings;
mod store_reporter;

pub use carbon::GraphiteStatus;
pub use export::Export;
pub use inspect::{Node, Samples};
pub use settings::{Destination, Settings};

use std::io;
use std::sync::{Arc, OnceLock, mpsc};
use std::time::{Duration, Instant};

use parking_lot::RwLock;
use serde::Serialize;

use crate::base::{BoundedQueue, Clock, Micros, memory, metrics};
use crate::db::{Db, Flush, FlushListener};
use crate::model::{Batch, MetricType, SeriesKey};
use graphite::Graphite;
use reporter::{Job, Reporter, own_counters};
use settings::Console;
use store_reporter::{GraphiteSource, StoreReporter};

/// The limit on the memory of batches that wait to be merged.
const MAX_UNMERGED: bytesize::ByteSize = bytesize::ByteSize::mib(512);
/// How long stopping waits for all backends together.
const STOP_TIMEOUT: Duration = Duration::from_secs(8);

pub struct Backends {
    outputs: Arc<Outputs>,
    /// The queue of the [`Reporter`], which runs only if Graphite or the console is on.
    jobs: Option<Arc<BoundedQueue<Job>>>,
    /// Closing this queue stops the [`StoreReporter`], if one runs.
    store_reporter: OnceLock<Arc<BoundedQueue<()>>>,
    repeaters: Vec<Arc<BoundedQueue<Vec<u8>>>>,
}

/// Where reports go, and how they are made.
struct Outputs {
    settings: RwLock<Arc<Settings>>,
    interval: Duration,
    clock: Clock,
    graphite: Option<Graphite>,
    graphite_source: GraphiteSource,
    console: Option<Arc<BoundedQueue<String>>>,
}

/// The backends' part of `/api/v1/status`.
#[derive(Debug, Serialize)]
pub struct BackendsStatus {
    pub graphite: Option<GraphiteStatus>,
    batches_dropped: u64,
    repeater_packets_dropped: u64,
    console_flushes_dropped: u64,
}

metrics! { BackendsStatus:
    "backend_batches_dropped_total" = batches_dropped, "Batches that the backends were too far behind to take.";
    "repeater_packets_dropped_total" = repeater_packets_dropped, "Packets that a repeater could not pass on.";
    "console_flushes_dropped_total" = console_flushes_dropped, "Flushes that standard output was too slow to take.";
    ..graphite;
}

impl Backends {
    /// Starts the threads of the backends that `settings` name, for flushes `interval` apart.
    pub fn start(settings: &Settings, interval: Duration, clock: &Clock) -> io::Result<Arc<Self>> {
        let outputs = Arc::new(Outputs {
            settings: RwLock::new(Arc::new(settings.clone())),
            interval,
            clock: clock.clone(),
            graphite: Graphite::start(&settings.graphite, interval, clock)?,
            graphite_source: GraphiteSource::default(),
            console: (settings.console != Console::Off).then(console::start).transpose()?,
        });
        let shared = outputs.clone();
        let report = move |jobs: &BoundedQueue<Job>| Reporter::default().run(jobs, &shared);
        let mut jobs = None;
        if outputs.graphite.is_some() || outputs.console.is_some() {
            let max_bytes = memory::scaled(MAX_UNMERGED).0 as usize;
            jobs = Some(BoundedQueue::start("backends", max_bytes, report)?);
        }
        let repeaters = repeater::start(&settings.repeater)?;
        Ok(Arc::new(Self { outputs, jobs, store_reporter: OnceLock::new(), repeaters }))
    }

    /// The listener to give the [`Db`], or `None` if no backend is on.
    pub fn listener(self: &Arc<Self>) -> Option<Arc<dyn FlushListener>> {
        (self.is_reporting() || !self.repeaters.is_empty()).then(|| self.clone() as _)
    }

    /// Restores the gauges from before a restart, and starts the [`StoreReporter`]. Call it before listening.
    pub fn attach(&self, db: &Arc<Db>) -> io::Result<()> {
        if !self.is_reporting() {
            return Ok(());
        }
        let (now, interval) = (db.clock().now(), Micros::from(self.outputs.interval));
        let settings = self.settings();
        let lifetime = settings.lifetime_flushes(MetricType::Gauge);
        let mut gauges = Vec::new();
        db.visit_gauges(|series, gauge| {
            let age = now.0 / interval.0 - gauge.last_at.0 / interval.0;
            let age = age.clamp(0, u32::MAX.into()) as u32;
            if lifetime.is_none_or(|flushes| age < flushes) {
                gauges.push((series.to_key(), gauge, age));
            }
        });
        let restore = move |reporter: &mut Reporter| {
            for (series, gauge, age) in &gauges {
                let entry = reporter.state.set_gauge(series.as_ref(), gauge, &settings.namespace);
                if let Some(entry) = entry {
                    entry.flushes = *age;
                }
            }
        };
        if self.outputs.graphite.is_some()
            && let Some(store) = db.store()
        {
            let mut live = Reporter::default();
            restore(&mut live);
            let reporter = StoreReporter::new(live, &self.outputs, store);
            let (db, outputs) = (db.clone(), self.outputs.clone());
            let run = move |control: &_| reporter.run(control, &db, &outputs);
            let control = BoundedQueue::start("fleet-report", 0, run)?;
            self.store_reporter.get_or_init(|| control);
        }
        self.ask(restore);
        Ok(())
    }

    /// Whether flushes are reported, to Graphite or the console.
    pub fn is_reporting(&self) -> bool {
        self.jobs.is_some()
    }

    /// Whether flushes are printed.
    pub fn has_console(&self) -> bool {
        self.outputs.console.is_some()
    }

    /// The series of one type that the next report holds so far. statsd's own counters come first,
    /// and may come again with a further amount.
    pub fn pending(&self, kind: MetricType, db: &Db) -> Vec<(SeriesKey, Node)> {
        let held = self.ask(move |reporter| {
            let rows = reporter.state.of(kind).map(|(series, entry)| match kind {
                MetricType::Timer => (series.to_key(), Node::List(console::samples(entry))),
                _ => (series.to_key(), Node::Number(entry.value)),
            });
            (rows.collect::<Vec<_>>(), reporter.counts)
        });
        let (mut rows, flushed) = held.unwrap_or_default();
        if kind == MetricType::Counter {
            let own = own_counters(&self.settings(), &flushed, &db.counts());
            rows.splice(..0, own.map(|(key, rise)| (key, Node::Number(rise))));
        }
        rows
    }

    /// Stops reporting these series until they are sent again.
    pub fn forget(&self, keys: Vec<SeriesKey>) {
        self.ask(move |reporter| keys.iter().for_each(|key| reporter.state.forget(key.as_ref())));
    }

    /// Runs `visit` on the reporter's thread, after the jobs before it. `None` if there is no such
    /// thread, or its full queue dropped the job.
    fn ask<T: Send + 'static>(
        &self,
        visit: impl FnOnce(&mut Reporter) -> T + Send + 'static,
    ) -> Option<T> {
        let (sender, answer) = mpsc::channel();
        let job = Job::Visit(Box::new(move |reporter| _ = sender.send(visit(reporter))));
        self.jobs.as_ref()?.push_control(job);
        answer.recv().ok()
    }

    /// The settings in force, which a reload can change.
    pub fn settings(&self) -> Arc<Settings> {
        self.outputs.settings.read().clone()
    }

    /// Changes what is reported from the next flush on. Where it goes stays.
    pub fn reload(&self, settings: &Settings) {
        *self.outputs.settings.write() = Arc::new(settings.clone());
    }

    pub fn status(&self) -> BackendsStatus {
        BackendsStatus {
            graphite: self.outputs.graphite.as_ref().map(Graphite::status),
            batches_dropped: self.jobs.as_ref().map_or(0, |jobs| jobs.dropped()),
            repeater_packets_dropped: self.repeaters.iter().map(|queue| queue.dropped()).sum(),
            console_flushes_dropped: self.outputs.console.as_ref().map_or(0, |it| it.dropped()),
        }
    }

    /// Sends what is queued. Call it once the [`Db`] has made its last flush.
    pub fn stop(&self) {
        let deadline = Instant::now() + STOP_TIMEOUT;
        if let Some(jobs) = &self.jobs {
            jobs.close(deadline);
        }
        if let Some(control) = self.store_reporter.get() {
            control.close(deadline);
        }
        if let Some(graphite) = &self.outputs.graphite {
            graphite.stop(deadline);
        }
        if let Some(console) = &self.outputs.console {
            console.close(deadline);
        }
        self.repeaters.iter().for_each(|repeater| repeater.close(deadline));
    }
}

impl FlushListener for Backends {
    fn packet(&self, bytes: &[u8]) {
        self.repeaters.iter().for_each(|repeater| repeater.push(bytes.to_vec(), bytes.len()));
    }

    fn batch(&self, batch: &Arc<Batch>) {
        if batch.id.is_some() {
            self.outputs.graphite_source.note_delivery();
        } else if let Some(jobs) = &self.jobs {
            jobs.push(Job::Batch(batch.clone(), self.outputs.clock.seconds()), batch.heap_bytes());
        }
    }

    fn flush(&self, flush: Flush) {
        if let Some(jobs) = &self.jobs {
            jobs.push_control(Job::Flush(flush));
        }
    }
}
