//! What a server knows of its agents: how each is doing, and whose batches are being written.

use std::sync::{Arc, Weak};

use foldhash::HashMap;
use parking_lot::Mutex;
use serde::Serialize;

use crate::base::MICROS_PER_SECOND;
use crate::db::Receipt;
use crate::db::head::Memtable;
use crate::format::delivery::{Envelope, NodeName};

/// Agents past this many are served, but not shown.
const MAX_TRACKED: usize = 100_000;
/// The status lists this many, those that lag most first.
const MAX_LISTED: usize = 1000;
/// An agent is taken to have been retired after this many microseconds of silence.
const FORGOTTEN_AFTER: i64 = 3600 * MICROS_PER_SECOND;

#[derive(Default)]
pub struct Agents {
    /// The slice of each stream that may be on its way to the disk.
    claims: Mutex<HashMap<u128, Weak<Memtable>>>,
    roster: Mutex<Roster>,
}

#[derive(Default)]
struct Roster {
    by_name: HashMap<NodeName, Agent>,
    totals: Deliveries,
    pruned_at: i64,
}

/// Times are the server's epoch microseconds.
#[derive(Clone, Copy, Default)]
struct Agent {
    heard_at: i64,
    /// It has delivered all that it had flushed by then.
    complete_until: i64,
    skew: i64,
    waiting: u32,
    deliveries: Deliveries,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
struct Deliveries {
    batches: u64,
    duplicates: u64,
    windows_rejected: u64,
}

/// The agents' part of `/api/v1/status`.
#[derive(Debug, Serialize)]
pub struct AgentsStatus {
    count: usize,
    max_lag_seconds: f64,
    max_skew_seconds: f64,
    #[serde(flatten)]
    totals: Deliveries,
    list: Vec<AgentStatus>,
}

#[derive(Debug, Serialize)]
struct AgentStatus {
    name: NodeName,
    last_heard_at: i64,
    lag_seconds: f64,
    /// Positive if the agent's clock is ahead.
    skew_seconds: f64,
    waiting: u32,
    #[serde(flatten)]
    deliveries: Deliveries,
}

impl Deliveries {
    fn add(&mut self, receipt: &Receipt) {
        self.batches += u64::from(!receipt.duplicate);
        self.duplicates += u64::from(receipt.duplicate);
        self.windows_rejected += receipt.rejected;
    }
}

impl Agents {
    /// Makes `memtable` the stream's one batch in progress, until it is dropped or has an outcome.
    /// False if the stream has one.
    pub fn claim(&self, stream: u128, memtable: &Arc<Memtable>) -> bool {
        let mut claims = self.claims.lock();
        claims
            .retain(|_, memtable| memtable.upgrade().is_some_and(|it| it.outcome.get().is_none()));
        let is_free = !claims.contains_key(&stream);
        if is_free {
            claims.insert(stream, Arc::downgrade(memtable));
        }
        is_free
    }

    /// Records a heartbeat, or a batch with its receipt.
    pub fn note(&self, envelope: &Envelope, receipt: Option<&Receipt>, now: i64) {
        let roster = &mut *self.roster.lock();
        roster.prune(now);
        receipt.iter().for_each(|receipt| roster.totals.add(receipt));
        if roster.by_name.len() < MAX_TRACKED || roster.by_name.contains_key(&envelope.agent) {
            let agent = roster.by_name.entry(envelope.agent.clone()).or_default();
            receipt.iter().for_each(|receipt| agent.deliveries.add(receipt));
            *agent = Agent {
                heard_at: now,
                complete_until: now - i64::from(envelope.waited_ms) * 1000,
                skew: envelope.sent_ms.saturating_mul(1000).saturating_sub(now),
                waiting: envelope.waiting,
                ..*agent
            };
        }
    }

    /// The figures at the epoch microsecond `now`.
    pub fn status(&self, now: i64) -> AgentsStatus {
        let seconds = |micros: i64| (micros / 1000) as f64 / 1000.0;
        let mut roster = self.roster.lock();
        roster.prune(now);
        let mut list: Vec<_> = (roster.by_name.iter())
            .map(|(name, agent)| AgentStatus {
                name: name.clone(),
                last_heard_at: agent.heard_at / MICROS_PER_SECOND,
                lag_seconds: seconds((now - agent.complete_until).max(0)),
                skew_seconds: seconds(agent.skew),
                waiting: agent.waiting,
                deliveries: agent.deliveries,
            })
            .collect();
        let (count, totals) = (list.len(), roster.totals);
        drop(roster);
        list.sort_by(|a, b| b.lag_seconds.total_cmp(&a.lag_seconds).then(a.name.cmp(&b.name)));
        let max_lag_seconds = list.first().map_or(0.0, |agent| agent.lag_seconds);
        let max_skew_seconds =
            list.iter().map(|agent| agent.skew_seconds.abs()).fold(0.0, f64::max);
        list.truncate(MAX_LISTED);
        AgentsStatus { count, max_lag_seconds, max_skew_seconds, totals, list }
    }
}

impl Roster {
    fn prune(&mut self, now: i64) {
        if (now - self.pruned_at).abs() > FORGOTTEN_AFTER / 60 {
            self.pruned_at = now;
            self.by_name.retain(|_, agent| now - agent.heard_at < FORGOTTEN_AFTER);
        }
    }
}
