//! Admits queries, and gives each a thread, a snapshot and a budget.

use std::sync::Arc;

use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::{Semaphore, oneshot};

use super::budget::{MemoryPool, timed_out};
use super::panics::catch_panic;
use super::{Budget, QueryError, QueryFault, Result, Settings};
use crate::base::{Micros, Priority, Seconds, lower_thread_priority, metrics};
use crate::db::{Db, Snapshot};

/// Runs queries within the limits.
pub struct Engine {
    shared: Arc<Shared>,
    /// A permit for each query that runs or waits.
    places: Arc<Semaphore>,
    /// A permit for each query that runs.
    turns: Arc<Semaphore>,
}

struct Shared {
    db: Arc<Db>,
    settings: Settings,
    memory: Arc<MemoryPool>,
    spare_cores: Semaphore,
    /// Only the totals in it are kept up to date.
    totals: Mutex<QueryStatus>,
}

/// The engine's part of `/api/v1/status`.
#[derive(Debug, Default, Serialize)]
#[allow(missing_docs, reason = "the API's manual documents them")]
pub struct QueryStatus {
    pub running: usize,
    pub queued: usize,
    pub memory_bytes: usize,
    pub answered: u64,
    pub invalid: u64,
    pub refused: u64,
    pub stopped: u64,
    pub failed: u64,
    pub panics: u64,
}

metrics! { QueryStatus:
    "queries_running" = running, "Queries that are running.";
    "queries_queued" = queued, "Queries that are waiting for a turn.";
    "query_memory_bytes" = memory_bytes, "Memory held by queries and their unsent replies.";
    "queries_answered_total" = answered, "Queries that were answered.";
    "queries_invalid_total" = invalid, "Queries with a fault in their text or parameters.";
    "queries_refused_total" = refused, "Queries that a limit on size or concurrency refused.";
    "queries_stopped_total" = stopped, "Queries that ran out of time or whose client left.";
    "queries_failed_total" = failed, "Queries that could not read the store, or met a bug.";
    "query_panics_total" = panics, "Queries and exports that met a bug. The log has the details.";
}

/// What every language shares in one query: the data, the limits and the time.
pub struct QueryContext<'a> {
    /// One consistent view of the data.
    pub snapshot: Snapshot<'a>,
    /// Whether names are stored as statsd spells them.
    pub(super) sanitizes_names: bool,
    pub budget: Budget,
    /// Epoch seconds, rounded up so that a range that ends now holds the open window.
    pub now: Seconds,
    /// The time of the query, not rounded.
    pub(super) exact_now: f64,
    pub(super) spare_cores: &'a Semaphore,
}

impl Engine {
    /// An engine over everything that `db` has received.
    pub fn new(db: Arc<Db>, settings: &Settings) -> anyhow::Result<Self> {
        settings.check()?;
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let shared = Shared {
            db,
            settings: *settings,
            memory: MemoryPool::new(settings.max_memory),
            spare_cores: Semaphore::new(cores - 1),
            totals: Mutex::default(),
        };
        Ok(Self {
            shared: Arc::new(shared),
            places: Arc::new(Semaphore::new(settings.max_concurrent + settings.max_queued)),
            turns: Arc::new(Semaphore::new(settings.max_concurrent)),
        })
    }

    /// Waits for a turn, then runs `work` on a thread of low priority. Dropping the future makes
    /// the next `Budget::check` fail.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&QueryContext<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (sender, mut receiver) = oneshot::channel();
        self.run_job(Box::new(|context| work(context).map(|answer| drop(sender.send(answer)))))
            .await?;
        receiver.try_recv().map_err(|_| thread_ended())
    }

    async fn run_job(&self, work: Job) -> Result<()> {
        let budget = self.shared.budget();
        let _cancel_guard = budget.cancel_guard();
        let timeout = self.shared.settings.timeout;
        let mut outcome = Outcome { totals: &self.shared.totals, fault: Some(QueryFault::Stopped) };
        let result = tokio::time::timeout(timeout, self.admit_and_run(budget, work)).await;
        let result = result.unwrap_or_else(|_| Err(timed_out(timeout)));
        outcome.fault = result.as_ref().err().map(|error| error.fault);
        result
    }

    async fn admit_and_run(&self, budget: Budget, work: Job) -> Result<()> {
        let full = || busy("too many queries are waiting (query.max_queued)".into());
        let place = self.places.clone().try_acquire_owned().map_err(|_| full())?;
        let turn = self.turns.clone().acquire_owned().await.map_err(|_| full())?;
        let (shared, (sender, receiver)) = (self.shared.clone(), oneshot::channel());
        let thread = std::thread::Builder::new().name("query".into()).spawn(move || {
            // The snapshot takes the receivers' lock, which a thread of low priority must not hold.
            let result = shared.run(budget, |context| {
                lower_thread_priority(Priority::Query);
                work(context)
            });
            drop((shared, turn, place));
            let _ = sender.send(result);
        });
        thread.map_err(|error| busy(format!("cannot start the query: {error}")))?;
        receiver.await.map_err(|_| thread_ended())?
    }

    /// Runs `work` on this thread, without waiting for a turn.
    pub fn run_here<T>(&self, work: impl FnOnce(&QueryContext<'_>) -> Result<T>) -> Result<T> {
        self.shared.run(self.shared.budget(), work)
    }

    /// Runs `work`, which only reads and is not a query. A panic in it is counted and becomes an error.
    pub fn catch_panic<T>(&self, work: impl FnOnce() -> T) -> Result<T> {
        catch_panic(work).inspect_err(|error| self.shared.count_if_panic(error))
    }

    /// The engine's present load and its totals.
    pub fn status(&self) -> QueryStatus {
        let Shared { settings, memory, totals, .. } = &*self.shared;
        let running = settings.max_concurrent - self.turns.available_permits();
        let admitted =
            settings.max_concurrent + settings.max_queued - self.places.available_permits();
        let queued = admitted.saturating_sub(running);
        QueryStatus { running, queued, memory_bytes: memory.used(), ..*totals.lock() }
    }
}

/// A query's work, boxed so that its admission and its thread are compiled once.
type Job = Box<dyn FnOnce(&QueryContext<'_>) -> Result<()> + Send>;

fn busy(cause: String) -> QueryError {
    QueryError::new(QueryFault::Busy, cause).advise("try again later")
}

fn thread_ended() -> QueryError {
    busy("the query's thread ended".into())
}

/// Counts a query when dropped, so that one whose client has left is counted too.
struct Outcome<'a> {
    totals: &'a Mutex<QueryStatus>,
    fault: Option<QueryFault>,
}

impl Drop for Outcome<'_> {
    fn drop(&mut self) {
        let mut totals = self.totals.lock();
        match self.fault {
            None => totals.answered += 1,
            Some(QueryFault::Invalid) => totals.invalid += 1,
            Some(QueryFault::TooLarge | QueryFault::Busy) => totals.refused += 1,
            Some(QueryFault::Stopped) => totals.stopped += 1,
            Some(QueryFault::Store | QueryFault::Panic) => totals.failed += 1,
        }
    }
}

impl Shared {
    fn budget(&self) -> Budget {
        Budget::new(self.settings, &self.memory)
    }

    fn run<T>(
        &self,
        budget: Budget,
        work: impl FnOnce(&QueryContext<'_>) -> Result<T>,
    ) -> Result<T> {
        let now = self.db.clock().now();
        let context = QueryContext {
            // The snapshot takes the head's lock, under which a panic must end the process.
            snapshot: self.db.snapshot()?,
            sanitizes_names: self.db.sanitizes_names(),
            budget,
            now: (now - Micros(1)).seconds() + 1,
            exact_now: now.duration().as_secs_f64(),
            spare_cores: &self.spare_cores,
        };
        catch_panic(|| work(&context)).flatten().inspect_err(|error| self.count_if_panic(error))
    }

    fn count_if_panic(&self, error: &QueryError) {
        if error.fault == QueryFault::Panic {
            self.totals.lock().panics += 1;
        }
    }
}
