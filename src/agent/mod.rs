//! `sketchd agent`'s destination: batches wait in a spool, and a thread for each server delivers them.

mod post;
mod queue;
pub mod roster;
mod sender;
mod spool;

pub use roster::{AgentsStatus, Roster};

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::ensure;
use bytesize::ByteSize;
use parking_lot::{Condvar, Mutex};
use serde::{Deserialize, Serialize};

use crate::base::net::Endpoint;
use crate::base::{Clock, Millis, metrics};
use crate::db::Spool;
use crate::model::{Batch, BatchId, NodeName};
use crate::store::StoreError;
use queue::{Queue, Totals};
use spool::{Files, SpoolFile};

const MAX_SERVERS: usize = 64;
/// How long a server may stay silent. Giving up early is safe, and lets other batches fail over.
const REPLY_TIMEOUT: Duration = Duration::from_secs(10);
/// How long stopping waits for the servers.
const STOP_TIMEOUT: Duration = Duration::from_secs(5);
/// Batches that were set aside may take the spool's limit divided by this, on top of that limit.
const REJECTED_DIVISOR: u64 = 4;
/// How long a spool that is over its limit at the start is kept whole, in case the limit is a mistake.
const GRACE: Duration = Duration::from_secs(3600);

/// The `[agent]` table of the config file.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AgentSettings {
    pub servers: Vec<String>,
    pub token_file: Option<PathBuf>,
    pub ca_cert: Option<PathBuf>,
    pub max_spool: ByteSize,
}

impl Default for AgentSettings {
    fn default() -> Self {
        Self { servers: Vec::new(), token_file: None, ca_cert: None, max_spool: ByteSize::gib(1) }
    }
}

pub struct Agent {
    name: NodeName,
    servers: Vec<Endpoint>,
    files: Files,
    max_bytes: u64,
    /// The size of a spool that was over the limit at the start, and when it begins to count.
    grace: Option<(u64, Instant)>,
    clock: Clock,
    /// When the latest batch was made, and its id.
    latest: Mutex<(Millis, BatchId)>,
    gauges_changed: AtomicBool,
    queue: Mutex<Queue>,
    changed: Condvar,
}

/// An agent's part of `/api/v1/status`.
#[derive(Debug, Serialize)]
pub struct SpoolStatus {
    name: NodeName,
    batches: usize,
    bytes: u64,
    max_bytes: u64,
    lag_seconds: f64,
    #[serde(flatten)]
    totals: Totals,
    servers: Vec<ServerStatus>,
}

metrics! { SpoolStatus:
    "spool_batches" = batches, "Batches that are waiting for a server.";
    "spool_bytes" = bytes, "Their size on the disk.";
    "spool_lag_seconds" = lag_seconds, "How long the oldest of them has waited.";
    "spool_delivered_total" = totals.delivered, "Batches that a server has stored.";
    "spool_dropped_total" = totals.dropped, "Batches given up because the spool was full, or could not be read.";
    "spool_set_aside_total" = totals.set_aside, "Batches that no server can accept.";
    "spool_windows_rejected_total" = totals.windows_rejected, "Windows that a server rejected, in batches that it stored.";
}

#[derive(Debug, Serialize)]
struct ServerStatus {
    url: String,
    problem: Option<String>,
    failures: u64,
    /// Batches that this server may have stored, and that may therefore go to no other.
    unconfirmed: usize,
}

fn url_hash(server: &Endpoint) -> u64 {
    xxhash_rust::xxh3::xxh3_64(server.base.as_bytes())
}

impl Agent {
    /// Opens the spool in `data_dir`, and starts to deliver what it holds.
    pub fn start(
        settings: &AgentSettings,
        name: NodeName,
        data_dir: &Path,
        clock: &Clock,
    ) -> anyhow::Result<Arc<Self>> {
        let AgentSettings { servers, token_file, ca_cert, max_spool } = settings;
        ensure!(!servers.is_empty(), "an agent needs --server URL");
        ensure!(servers.len() <= MAX_SERVERS, "an agent takes at most {MAX_SERVERS} servers");
        let endpoint = |url: &String| {
            Endpoint::new(url, token_file.as_deref(), ca_cert.as_deref(), REPLY_TIMEOUT)
        };
        let servers: Vec<_> = servers.iter().map(endpoint).collect::<Result<_, _>>()?;
        let (files, spool_files) = Files::open(data_dir)?;
        let found: u64 = spool_files.iter().map(|file| file.bytes).sum();
        let grace = (found > max_spool.0).then(|| (found, Instant::now() + GRACE));
        if grace.is_some() {
            log::warn!(
                "the spool holds {}, over agent.max_spool ({max_spool}): in {} minutes, its oldest \
                 batches are dropped unless they have been delivered or the limit is raised",
                ByteSize(found),
                GRACE.as_secs() / 60
            );
        }
        let agent = Arc::new(Self {
            name,
            queue: Mutex::new(Queue::new(servers.len(), Instant::now())),
            servers,
            files,
            max_bytes: max_spool.0,
            grace,
            clock: clock.clone(),
            latest: Mutex::new((Millis(0), BatchId::start_of_stream())),
            gauges_changed: AtomicBool::new(false),
            changed: Condvar::new(),
        });
        agent.enqueue(spool_files);
        for server in 0..agent.servers.len() {
            let agent = agent.clone();
            let thread = std::thread::Builder::new().name("sender".to_owned());
            thread.spawn(move || sender::run(&agent, server))?;
        }
        Ok(agent)
    }

    fn enqueue(&self, spool_files: Vec<SpoolFile>) {
        for file in spool_files {
            let server = self.servers.iter().position(|it| Some(url_hash(it)) == file.bound_to);
            if file.bound_to.is_some() && server.is_none() {
                // If this fails the file stays bound, and no other server gets it.
                let reason = "a server that is no longer listed may have stored it";
                if let Err(problem) = self.set_aside(&file, reason) {
                    log::error!("{problem}");
                }
            } else {
                self.queue.lock().add(file, server);
            }
        }
        let excused = self.grace.filter(|(_, until)| Instant::now() < *until);
        let max_bytes = self.max_bytes.saturating_add(excused.map_or(0, |(bytes, _)| bytes));
        let shed = self.queue.lock().shed(max_bytes);
        self.changed.notify_all();
        if let (Some(first), Some(last)) = (shed.first(), shed.last()) {
            let time =
                |it: &SpoolFile| jiff::Timestamp::from_millisecond(it.made.0).unwrap_or_default();
            log::error!(
                "the spool is full (agent.max_spool): dropped {} batches, made from {} to {}",
                shed.len(),
                time(first),
                time(last)
            );
        }
        shed.iter().for_each(|file| self.files.remove(file));
    }

    /// Takes a batch out of delivery, and keeps its file. An error says why it stays in the spool.
    fn set_aside(&self, file: &SpoolFile, reason: &str) -> Result<(), String> {
        let path = self.files.set_aside(file).map_err(|error| {
            format!("batch {} stays, since it cannot be set aside ({error}): {reason}", file.id)
        })?;
        let report = format!("a batch was set aside as {}: {reason}", path.display());
        log::error!("{report}");
        let deleted = self.files.trim_rejected(self.max_bytes / REJECTED_DIVISOR, &path);
        for path in &deleted {
            let path = path.display();
            log::error!("deleted {path}: rejected batches may take a quarter of agent.max_spool");
        }
        let totals = &mut self.queue.lock().totals;
        totals.dropped += deleted.len() as u64;
        totals.set_aside += 1;
        totals.last_set_aside = Some(report);
        Ok(())
    }

    fn now(&self) -> Millis {
        self.clock.now().millis()
    }

    pub fn status(&self) -> SpoolStatus {
        let queue = self.queue.lock();
        let servers = self.servers.iter().zip(&queue.routes).map(|(server, route)| ServerStatus {
            url: server.base.clone(),
            problem: route.problem.clone(),
            failures: route.failures,
            unconfirmed: route.bound.len(),
        });
        let waited = queue.oldest(None).map_or(Millis(0), |made| self.now() - made);
        SpoolStatus {
            name: self.name.clone(),
            batches: queue.len(),
            bytes: queue.bytes,
            max_bytes: self.max_bytes,
            lag_seconds: waited.as_seconds_f64().max(0.0),
            totals: queue.totals.clone(),
            servers: servers.collect(),
        }
    }

    /// Gives each server one more chance to take what is waiting. Call it after the last flush.
    pub fn stop(&self) {
        let (mut queue, started) = (self.queue.lock(), Instant::now());
        queue.hurry(started);
        self.changed.notify_all();
        let is_worth_waiting = |queue: &mut Queue| {
            queue.len() > 0 && queue.routes.iter().any(|route| route.failed_at < Some(started))
        };
        self.changed.wait_while_for(&mut queue, is_worth_waiting, STOP_TIMEOUT);
        if queue.len() > 0 {
            log::warn!("{} batches stay in the spool until the next start", queue.len());
        }
    }
}

impl Spool for Agent {
    fn write(&self, batches: &[&Batch]) -> Result<(), StoreError> {
        let label = || {
            let (made, id) = &mut *self.latest.lock();
            // The order of files must be that of their numbers, even when the clock steps back.
            (*made, id.number) = (self.now().max(*made), id.number + 1);
            (*made, *id)
        };
        self.enqueue(self.files.add(batches, label).map_err(|error| self.files.fault(&error))?);
        let has_gauges =
            |batch: &&Batch| batch.gauges().next().is_some() || !batch.forgotten_gauges.is_empty();
        self.gauges_changed.fetch_or(batches.iter().any(has_gauges), Ordering::Relaxed);
        Ok(())
    }

    fn has_names_as_sent(&self) -> bool {
        self.files.has_names_as_sent
    }

    fn load_gauges(&self) -> Batch {
        let mut gauges = Batch::default();
        if let Err(error) = self.files.load_gauges(&mut gauges) {
            let place = match self.files.keep_unreadable_gauges() {
                Ok(path) => format!("kept as {}", path.display()),
                Err(error) => format!("which cannot be kept either ({error})"),
            };
            log::error!("some gauges start from zero: cannot read their file, {place}: {error}");
            // The values that were read are now only in memory.
            self.gauges_changed.store(true, Ordering::Relaxed);
        }
        gauges
    }

    fn save_gauges(&self, current: &dyn Fn() -> Batch) -> Result<(), StoreError> {
        if self.gauges_changed.load(Ordering::Relaxed) {
            self.files.save_gauges(&current()).map_err(|error| self.files.fault(&error))?;
            self.gauges_changed.store(false, Ordering::Relaxed);
        }
        Ok(())
    }
}
