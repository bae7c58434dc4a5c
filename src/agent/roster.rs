//! What a server knows of its agents: when each was heard from, and how far behind it is.

use foldhash::HashMap;
use parking_lot::Mutex;
use serde::Serialize;

use crate::base::{Millis, Seconds, metrics};
use crate::format::delivery::{Envelope, Receipt};
use crate::model::NodeName;

/// Agents past this many are served, but not shown.
const MAX_TRACKED: usize = 100_000;
/// The status lists this many agents, those that lag most first.
const MAX_LISTED: usize = 1000;
/// An agent is taken to have been retired after this much silence.
const FORGOTTEN_AFTER: Millis = Millis(3_600_000);
const PRUNE_EVERY: Millis = Millis(60_000);

#[derive(Default)]
pub struct Roster(Mutex<State>);

#[derive(Default)]
struct State {
    by_name: HashMap<NodeName, Agent>,
    totals: Deliveries,
    pruned_at: Millis,
}

/// What is known of one agent. Times are by the server's clock.
#[derive(Clone, Copy, Default)]
struct Agent {
    heard_at: Millis,
    /// The agent has delivered all that it had flushed by then.
    complete_until: Millis,
    skew: Millis,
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

metrics! { AgentsStatus:
    "agents" = count, "Agents heard from in the last hour.";
    "agent_max_lag_seconds" = max_lag_seconds, "How far the data of the slowest of them is behind.";
    "agent_max_skew_seconds" = max_skew_seconds, "How far the clock of the worst of them is from this one.";
    "agent_batches_total" = totals.batches, "Agents' batches that were stored.";
    "agent_duplicates_total" = totals.duplicates, "Agents' batches that had been stored before.";
    "agent_windows_rejected_total" = totals.windows_rejected, "Windows in agents' batches that were not stored.";
}

#[derive(Debug, Serialize)]
struct AgentStatus {
    name: NodeName,
    last_heard_at: Seconds,
    lag_seconds: f64,
    /// Positive if the agent's clock is ahead.
    skew_seconds: f64,
    waiting: u32,
    #[serde(flatten)]
    deliveries: Deliveries,
}

impl Deliveries {
    fn add(&mut self, receipt: Option<&Receipt>) {
        let Some(receipt) = receipt else { return };
        self.batches += u64::from(!receipt.duplicate);
        self.duplicates += u64::from(receipt.duplicate);
        self.windows_rejected += receipt.rejected;
    }
}

impl Roster {
    /// Records a heartbeat, or a batch with its receipt.
    pub fn note(&self, envelope: &Envelope, receipt: Option<&Receipt>, now: Millis) {
        let roster = &mut *self.0.lock();
        roster.prune(now);
        roster.totals.add(receipt);
        if roster.by_name.len() < MAX_TRACKED || roster.by_name.contains_key(&envelope.agent) {
            let agent = roster.by_name.entry(envelope.agent.clone()).or_default();
            agent.deliveries.add(receipt);
            agent.heard_at = now;
            agent.complete_until = now - Millis(envelope.waited_ms.into());
            agent.skew = envelope.sent_ms - now;
            agent.waiting = envelope.waiting;
        }
    }

    pub fn status(&self, now: Millis) -> AgentsStatus {
        let mut roster = self.0.lock();
        roster.prune(now);
        let mut list: Vec<_> = (roster.by_name.iter())
            .map(|(name, agent)| AgentStatus {
                name: name.clone(),
                last_heard_at: agent.heard_at.0 / 1000,
                lag_seconds: (now - agent.complete_until).as_seconds_f64().max(0.0),
                skew_seconds: agent.skew.as_seconds_f64(),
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

impl State {
    fn prune(&mut self, now: Millis) {
        if !(self.pruned_at..=self.pruned_at + PRUNE_EVERY).contains(&now) {
            self.pruned_at = now;
            self.by_name.retain(|_, agent| now - agent.heard_at < FORGOTTEN_AFTER);
        }
    }
}
