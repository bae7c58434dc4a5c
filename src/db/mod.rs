//! Memory and disk as one. An [`Appender`] is the only way in, and a [`Snapshot`] the only way out.
//!
//! Appenders fill the head's open memtable. At each window boundary or flush, the head freezes it and
//! opens another. The flush thread seals a frozen memtable as a batch, and shows that to the listener.
//! The writer thread takes it from the write queue and commits it. Receivers wait for neither thread.

mod appender;
mod busiest;
mod commit;
mod flush;
mod head;
mod observer;
mod records;
mod settings;
mod signals;
mod snapshot;
mod stats;
mod status;
mod write_budget;
mod write_queue;
mod write_target;
mod writer;

use std::sync::{Arc, Weak, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::{Mutex, MutexGuard, RwLock};

pub use appender::{Appender, NotAppended, Windows};
use busiest::Busiest;
pub use commit::WriteError;
pub use flush::FlushListener;
pub use head::Flush;
use head::{Aggregator, FastPath, Head, Memtable, Output, warn_of_unsanitized};
use observer::Observation;
pub use observer::{Observed, Observer};
pub use records::{Entry, Fingerprints, Records, recycle};
pub use settings::{Settings, SketchRule};
pub use signals::SignalRule;
pub use snapshot::{Reads, Snapshot};
pub use stats::{BadLine, LineCounts, Rejection};
pub use status::IngestStatus;
use write_budget::WriteBudget;
use write_queue::WriteQueue;
pub use write_target::{Spool, WriteTarget};

use crate::base::{Clock, Priority, lower_thread_priority};
use crate::model::{Aggregate, Gauge, Retention, Selector, SeriesRef};
use crate::store::{Store, StoreError};

/// How long stopping waits for the disk.
const STOP_TIMEOUT: Duration = Duration::from_secs(20);

/// The running database.
pub struct Db {
    shared: Arc<Shared>,
    /// The head's, which inputs read without its lock.
    fast_path: Arc<RwLock<FastPath>>,
    /// For each agent's session, the delivery that may be on its way to the disk.
    claims: Mutex<HashMap<u128, Weak<Memtable>>>,
    write_budget: WriteBudget,
    threads: Mutex<Option<[JoinHandle<()>; 2]>>,
}

/// What the flush and writer threads work on.
struct Shared {
    head: Mutex<Head>,
    write_queue: Arc<WriteQueue>,
    busiest: Mutex<Busiest>,
    target: WriteTarget,
    listener: Option<Arc<dyn FlushListener>>,
    clock: Clock,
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
        let has_names_as_sent = target.has_names_as_sent();
        if !has_names_as_sent && settings.dialect.sanitize_names.is_none() {
            log::info!(
                "names are sanitised on arrival, as they were when this data was begun: \
                 --sanitize-names=false stores them as sent"
            );
        }
        let mut aggregator =
            Aggregator::new(settings.clone(), retention.longest_keep(), has_names_as_sent);
        if aggregator.sanitizes_names() {
            warn_of_unsanitized(settings);
        }
        target.load_gauges(|series, gauge| aggregator.gauges.restore(series, &gauge))?;

        let write_queue = Arc::new(WriteQueue::new(settings.max_unwritten.0 as usize));
        let (queue, (sender, outputs)) = (write_queue.clone(), mpsc::channel());
        let emit = Box::new(move |output| {
            if let Output::Frozen(memtable) = &output {
                queue.push(memtable.clone());
            }
            // The flush thread ends only after the last flush.
            let _ = sender.send(output);
        });
        let (window_length, sequence) = (retention.finest_length(), target.last_sequence()?);
        let fast_path = aggregator.resolver.fast_path.clone();
        let head = Head::new(aggregator, window_length, sequence, emit, clock.now());
        let shared = Arc::new(Shared {
            head: Mutex::new(head),
            write_queue,
            busiest: Mutex::default(),
            target,
            listener,
            clock,
        });

        let threads = [
            spawn("flush", &shared, move |shared| flush::run(shared, &outputs))?,
            spawn("writer", &shared, writer::run)?,
        ];
        Ok(Arc::new(Self {
            shared,
            fast_path,
            claims: Mutex::default(),
            write_budget: WriteBudget::default(),
            threads: Mutex::new(Some(threads)),
        }))
    }

    fn head(&self) -> MutexGuard<'_, Head> {
        self.shared.head.lock()
    }

    /// Shows `observer` every value that is accepted from now on.
    pub fn observe(&self, observer: Arc<dyn Observer>) {
        self.head().aggregator.observation = Some(Observation::new(observer));
    }

    /// Forgets the observer's tokens, so that it is asked for each again.
    pub fn reset_observer(&self) {
        self.head().aggregator.observation.iter_mut().for_each(Observation::forget_tokens);
    }

    /// The length of a flush interval.
    pub fn flush_interval(&self) -> Duration {
        self.head().aggregator.settings.flush_interval
    }

    /// A view of everything received so far.
    pub fn snapshot(&self) -> Result<Snapshot<'_>, StoreError> {
        let head = self.head();
        let mut memtables = self.shared.write_queue.memtables();
        memtables.push(head.open.clone());
        drop(head);
        memtables.iter().for_each(|memtable| memtable.apply_all());
        Snapshot::new(memtables, self.store())
    }

    /// Whether names are stored as statsd spells them.
    pub fn sanitizes_names(&self) -> bool {
        self.head().aggregator.sanitizes_names()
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
    /// latest values in order of arrival. New series wait while `visit` runs.
    pub fn visit_open(&self, visit: impl FnMut(SeriesRef<'_>, Aggregate, &[f64])) {
        let accumulators = self.head().accumulators.clone();
        accumulators.apply_all();
        accumulators.visit_current(visit);
    }

    /// Visits the current value of every gauge, those from before a restart included.
    /// Receivers wait while `visit` runs.
    pub fn visit_gauges(&self, mut visit: impl FnMut(SeriesRef<'_>, Gauge)) {
        for (series, gauge) in self.head().aggregator.gauges.iter() {
            visit(series, gauge);
        }
    }

    /// Visits, under statsd's name, the one value of each group of gauges that it merges.
    pub fn visit_merged_gauges(&self, mut visit: impl FnMut(SeriesRef<'_>, Gauge)) {
        for (series, gauge) in self.head().aggregator.gauges.iter_merged() {
            visit(series, gauge);
        }
    }

    /// Forgets the current value of the gauges that `forget` picks, for good. Their history stays.
    pub fn forget_gauges(&self, forget: impl FnMut(SeriesRef<'_>) -> bool) {
        let mut head = self.head();
        let forgotten = head.aggregator.forget_gauges(forget);
        head.accumulators.intake.lock().forgotten_gauges.extend(forgotten);
    }

    /// Deletes all that the selected series have received so far, and says how many there were.
    pub fn delete_series(&self, selector: &Selector) -> anyhow::Result<usize> {
        self.forget_gauges(|series| selector.matches(series));
        self.sync()?;
        Ok(self.store().map_or(Ok(0), |store| store.delete_series(selector))?)
    }

    /// Applies new rules, limits and dialect. The flush interval, the signals and `max_unwritten` stay.
    pub fn reload(&self, settings: &Settings) {
        let mut head = self.head();
        let now = self.shared.clock.now();
        head.advance(now);
        let Aggregator { settings: in_force, resolver, observation, .. } = &mut head.aggregator;
        *in_force = Settings { flush_interval: in_force.flush_interval, ..settings.clone() };
        resolver.forget_fingerprints(in_force);
        observation.iter_mut().for_each(Observation::forget_tokens);
        // A memtable keeps the rules for sketches that it was opened with.
        head.rotate(now);
        if head.aggregator.sanitizes_names() {
            warn_of_unsanitized(settings);
        }
    }

    /// Flushes the open window to the backends and the disk, and ends the threads.
    pub fn stop(&self) -> anyhow::Result<()> {
        let Some([flush, writer]) = self.threads.lock().take() else {
            return Ok(());
        };
        self.head().finish(self.shared.clock.now());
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
