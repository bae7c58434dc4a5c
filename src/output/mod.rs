//! Where a flush goes besides the store: statsd's backends, its admin port, and an agent's servers.
//!
//! Ingest only adds to queues. One thread merges an interval's batches and renders the flush, and
//! each destination has a thread of its own, so none can hold up another.

mod carbon;
pub mod console;
mod export;
mod flush_state;
mod graphite;
mod inspect;
mod repeater;
mod report;
mod settings;
mod store_reporter;

pub use export::Export;
pub use graphite::GraphiteStatus;
pub use inspect::{Node, Samples};
pub use report::{Reporter, ask, own_counters};

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::RwLock;
use serde::Serialize;

use crate::base::{BoundedQueue, Clock, Micros, memory, metrics};
use crate::db::{Db, Flush, FlushListener};
use crate::model::{Batch, MetricType};
use graphite::Graphite;
use report::Job;
use settings::Console;
pub use settings::{Destination, Settings};
use store_reporter::StoreReporter;

/// Of batches that wait to be merged.
const MAX_UNMERGED: bytesize::ByteSize = bytesize::ByteSize::mib(512);
/// How long stopping waits for all backends together.
const STOP_TIMEOUT: Duration = Duration::from_secs(8);

/// The configured backends.
pub struct Backends {
    pub outputs: Arc<Outputs>,
    /// For the thread that reports, if anything takes reports.
    pub jobs: Option<Arc<BoundedQueue<Job>>>,
    /// Stops the thread that reports a fleet, if there is one.
    fleet: OnceLock<Arc<BoundedQueue<()>>>,
    repeaters: Vec<Arc<BoundedQueue<Vec<u8>>>>,
}

/// Where reports go, and how they are made.
pub struct Outputs {
    settings: RwLock<Arc<Settings>>,
    pub interval: Duration,
    clock: Clock,
    graphite: Option<Graphite>,
    /// Whether Graphite is fed from the store, and not from this node's flushes.
    is_fleet: AtomicBool,
    pub console: Option<Arc<BoundedQueue<String>>>,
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
            is_fleet: AtomicBool::new(false),
            console: (settings.console != Console::Off).then(console::start).transpose()?,
        });
        let shared = outputs.clone();
        let report = move |jobs: &BoundedQueue<Job>| Reporter::default().run(jobs, &shared);
        let jobs = (outputs.graphite.is_some() || outputs.console.is_some())
            .then(|| {
                BoundedQueue::start("backends", memory::scaled(MAX_UNMERGED).0 as usize, report)
            })
            .transpose()?;
        let repeaters = repeater::start(&settings.repeater)?;
        Ok(Arc::new(Self { outputs, jobs, fleet: OnceLock::new(), repeaters }))
    }

    /// What ingest is to feed: nothing, when there is no backend.
    pub fn listener(self: &Arc<Self>) -> Option<Arc<dyn FlushListener>> {
        (self.jobs.is_some() || !self.repeaters.is_empty()).then(|| self.clone() as _)
    }

    /// Goes on reporting the gauges from before a restart, and watches for a fleet. Call it before listening.
    pub fn attach(&self, db: &Arc<Db>) -> io::Result<()> {
        let Some(jobs) = &self.jobs else { return Ok(()) };
        let (now, interval) = (db.clock().now(), Micros::from(self.outputs.interval));
        let lifetime = self.settings().lifetime_flushes(MetricType::Gauge);
        let mut gauges = Vec::new();
        db.visit_gauges(|series, gauge| {
            let age = (now.0 / interval.0 - gauge.last_at.0 / interval.0).clamp(0, u32::MAX.into())
                as u32;
            if lifetime.is_none_or(|flushes| age < flushes) {
                gauges.push((series.to_key(), gauge, age));
            }
        });
        let settings = self.settings();
        let restore = move |reporter: &mut Reporter| {
            for (series, gauge, age) in &gauges {
                reporter.state.restore(series.as_ref(), gauge, *age, &settings.namespace);
            }
        };
        if let Some(store) = db.store().filter(|_| self.outputs.graphite.is_some()) {
            self.outputs.is_fleet.store(store.is_shared(), Ordering::Relaxed);
            let mut live = Reporter::default();
            restore(&mut live);
            let reporter =
                StoreReporter::new(live, &self.outputs, store.retention().finest_length());
            let (db, outputs) = (db.clone(), self.outputs.clone());
            let thread =
                BoundedQueue::start("fleet-report", 0, move |it| reporter.run(it, &db, &outputs))?;
            self.fleet.get_or_init(|| thread);
        }
        ask(jobs, restore);
        Ok(())
    }

    /// The settings in force, which a reload can change.
    pub fn settings(&self) -> Arc<Settings> {
        self.outputs.settings.read().clone()
    }

    /// Changes what is reported from the next flush on. Where it goes stays.
    pub fn reload(&self, settings: &Settings) {
        *self.outputs.settings.write() = Arc::new(settings.clone());
    }

    /// The present figures.
    pub fn status(&self) -> BackendsStatus {
        BackendsStatus {
            graphite: self.outputs.graphite.as_ref().map(Graphite::status),
            batches_dropped: self.jobs.as_ref().map_or(0, |jobs| jobs.dropped()),
            repeater_packets_dropped: self.repeaters.iter().map(|queue| queue.dropped()).sum(),
            console_flushes_dropped: self.outputs.console.as_ref().map_or(0, |it| it.dropped()),
        }
    }

    /// Sends what is queued. Call it once ingest has made its last flush.
    pub fn stop(&self) {
        let deadline = Instant::now() + STOP_TIMEOUT;
        self.jobs.iter().for_each(|jobs| jobs.close(deadline));
        self.fleet.get().iter().for_each(|fleet| fleet.close(deadline));
        self.outputs.graphite.iter().for_each(|graphite| graphite.stop(deadline));
        self.outputs.console.iter().for_each(|console| console.close(deadline));
        self.repeaters.iter().for_each(|repeater| repeater.close(deadline));
    }
}

impl FlushListener for Backends {
    fn packet(&self, bytes: &[u8]) {
        self.repeaters.iter().for_each(|repeater| repeater.push(bytes.to_vec(), bytes.len()));
    }

    fn batch(&self, batch: &Arc<Batch>) {
        if batch.id.is_some() {
            self.outputs.is_fleet.store(true, Ordering::Relaxed);
        } else if let Some(jobs) = &self.jobs {
            jobs.push(Job::Batch(batch.clone(), self.outputs.clock.seconds()), batch.heap_bytes());
        }
    }

    fn flush(&self, flush: Flush) {
        self.jobs.iter().for_each(|jobs| jobs.push_control(Job::Flush(flush)));
    }
}
