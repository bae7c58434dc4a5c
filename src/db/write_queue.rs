//! The frozen memtables that are not on disk yet, and what became of those that have left.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use serde::Serialize;

use super::head::{Memtable, Outcome};
use crate::base::metrics;
use crate::model::Batch;
use crate::store::StoreError;

/// Waiting batches are written together, with one sync, up to this size.
const GROUP_BYTES: usize = 32 << 20;
/// A disk that takes longer than this over one step is reported as stalled.
const STALLED_AFTER: Duration = Duration::from_secs(10);
/// Sealed batches that are committed together, each with its sequence number.
pub type Group = Vec<(u64, Arc<Batch>)>;

struct Waiting {
    memtable: Arc<Memtable>,
    /// Set once the memtable is sealed.
    batch: Option<Arc<Batch>>,
    bytes: usize,
}

#[derive(Default)]
struct State {
    /// In order of sequence. The sealed ones come first.
    waiting: VecDeque<Waiting>,
    /// How many memtables at the front the writer is committing.
    in_flight: usize,
    busy_since: Option<Instant>,
    failure: Option<StoreError>,
    is_closing: bool,
    counts: WriteCounts,
}

/// Totals since the start.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct WriteCounts {
    windows_written: u64,
    /// Windows given up because too many were waiting, or because the store refused them.
    windows_dropped: u64,
    write_failures: u64,
}

/// The writer's part of `/api/v1/status`.
#[derive(Debug, Serialize)]
pub struct WriterStatus {
    #[serde(flatten)]
    counts: WriteCounts,
    unwritten_bytes: usize,
}

metrics! { WriterStatus:
    "unwritten_bytes" = unwritten_bytes, "Memory of closed windows that are waiting for the disk.";
    "windows_written_total" = counts.windows_written, "Windows written to the store.";
    "windows_dropped_total" = counts.windows_dropped, "Windows given up before they were stored.";
    "write_failures_total" = counts.write_failures, "Attempts to write to the store that failed.";
}

/// A queue with a limit on its memory. Past it, the oldest memtables are dropped.
pub struct WriteQueue {
    state: Mutex<State>,
    changed: Condvar,
    max_bytes: usize,
    unsealed_bytes: AtomicUsize,
}

impl WriteQueue {
    pub fn new(max_bytes: usize) -> Self {
        Self {
            state: Mutex::default(),
            changed: Condvar::new(),
            max_bytes,
            unsealed_bytes: AtomicUsize::new(0),
        }
    }

    /// Adds a memtable that has just been frozen.
    pub fn push(&self, memtable: Arc<Memtable>) {
        let bytes = memtable.heap_bytes();
        self.unsealed_bytes.fetch_add(bytes, Ordering::Relaxed);
        self.state.lock().waiting.push_back(Waiting { memtable, batch: None, bytes });
    }

    /// Hands `memtable`, now sealed as `batch`, to the writer.
    pub fn mark_sealed(&self, memtable: &Arc<Memtable>, batch: Arc<Batch>) {
        let mut state = self.state.lock();
        let first_unsealed = state.waiting.iter_mut().find(|waiting| waiting.batch.is_none());
        if let Some(waiting) = first_unsealed {
            assert!(Arc::ptr_eq(&waiting.memtable, memtable), "memtables are sealed in order");
            self.unsealed_bytes.fetch_sub(waiting.bytes, Ordering::Relaxed);
            (waiting.bytes, waiting.batch) = (batch.heap_bytes(), Some(batch));
        }
        let (windows, events) = self.shed(&mut state);
        drop(state);
        self.changed.notify_all();
        if windows + events > 0 {
            log::error!(
                "dropped {windows} windows and {events} events: more than ingest.max_unwritten is waiting for the disk"
            );
        }
    }

    /// Drops the oldest sealed memtables that the writer does not hold, but never the only one.
    /// Gives how many windows and events they had.
    fn shed(&self, state: &mut State) -> (u64, u64) {
        let (mut windows, mut events) = (0, 0);
        let sealed = |waiting: &&Waiting| waiting.batch.is_some();
        let mut bytes: usize =
            state.waiting.iter().take_while(sealed).map(|waiting| waiting.bytes).sum();
        while bytes > self.max_bytes
            && state.waiting.get(state.in_flight + 1).filter(sealed).is_some()
            && let Some(oldest) = state.waiting.remove(state.in_flight)
        {
            bytes -= oldest.bytes;
            if let Some(batch) = oldest.batch {
                windows += batch.windows().len() as u64;
                events += batch.events.len() as u64;
            }
            oldest.memtable.outcome.get_or_init(|| Outcome::Dropped);
        }
        state.counts.windows_dropped += windows;
        (windows, events)
    }

    /// The memory of frozen memtables that the flush thread has not reached.
    pub fn unsealed_bytes(&self) -> usize {
        self.unsealed_bytes.load(Ordering::Relaxed)
    }

    /// Every waiting memtable, oldest first.
    pub fn memtables(&self) -> Vec<Arc<Memtable>> {
        self.state.lock().waiting.iter().map(|waiting| waiting.memtable.clone()).collect()
    }

    /// Waits until `memtable` is written or dropped, or for `timeout`.
    pub fn wait_for(&self, memtable: &Memtable, timeout: Duration) {
        let mut state = self.state.lock();
        self.changed.wait_while_for(&mut state, |_| memtable.outcome.get().is_none(), timeout);
    }

    /// Why data is not being stored, if it is not. `medium` is "disk" or "bucket".
    pub fn problem(&self, medium: &str) -> Option<String> {
        let state = self.state.lock();
        let stalled_for =
            state.busy_since.map(|since| since.elapsed()).filter(|&busy| busy > STALLED_AFTER);
        let stall =
            stalled_for.map(|busy| format!("the {medium} has stalled for {} s", busy.as_secs()));
        stall.or_else(|| state.failure.as_ref().map(StoreError::to_string))
    }

    pub fn status(&self) -> WriterStatus {
        let state = self.state.lock();
        WriterStatus {
            counts: state.counts,
            unwritten_bytes: state.waiting.iter().map(|waiting| waiting.bytes).sum(),
        }
    }

    /// Tells the writer to end once nothing is waiting, and waits for that. False if `timeout` comes first.
    pub fn close(&self, timeout: Duration) -> bool {
        let mut state = self.state.lock();
        state.is_closing = true;
        self.changed.notify_all();
        self.changed.wait_while_for(&mut state, |state| !state.waiting.is_empty(), timeout);
        if state.waiting.is_empty() {
            return true;
        }
        let batches = state.waiting.iter().filter_map(|waiting| waiting.batch.as_ref());
        let windows: usize = batches.map(|batch| batch.windows().len()).sum();
        drop(state);
        log::error!(
            "giving up {windows} windows, which were not written within {timeout:?} of the stop"
        );
        false
    }

    /// Waits until something is sealed or `deadline` comes, and lends the writer the oldest. `None` when it is time to end.
    pub fn next_group(&self, deadline: Instant) -> Option<Group> {
        let mut state = self.state.lock();
        let is_idle = |state: &mut State| {
            state.waiting.front().map_or(!state.is_closing, |first| first.batch.is_none())
        };
        self.changed.wait_while_until(&mut state, is_idle, deadline);
        if state.is_closing && state.waiting.is_empty() {
            return None;
        }
        let (mut group, mut bytes) = (Group::new(), 0);
        for Waiting { memtable, batch, bytes: size } in &state.waiting {
            match (memtable.sequence.get(), batch) {
                (Some(&sequence), Some(batch)) if bytes < GROUP_BYTES => {
                    group.push((sequence, batch.clone()))
                }
                _ => break,
            }
            bytes += size;
        }
        debug_assert!(group.is_sorted_by_key(|(sequence, _)| *sequence));
        (state.in_flight, state.busy_since) = (group.len(), Some(Instant::now()));
        Some(group)
    }

    /// Takes the writer's group back. The memtables that have an outcome leave the queue, and the others wait again.
    pub fn finish_group(&self, outcomes: &[Outcome], is_stored: bool, has_failed: bool) {
        let mut state = self.state.lock();
        debug_assert!(outcomes.len() <= state.in_flight);
        state.in_flight = 0;
        state.counts.write_failures += u64::from(has_failed);
        let finished: Vec<_> = state.waiting.drain(..outcomes.len()).collect();
        for (Waiting { memtable, batch, .. }, &outcome) in finished.iter().zip(outcomes) {
            let windows = batch.as_ref().map_or(0, |batch| batch.windows().len() as u64);
            let dropped = match outcome {
                Outcome::Written(refused) => refused.total(),
                Outcome::Dropped | Outcome::Fenced => windows,
            };
            state.counts.windows_dropped += dropped;
            state.counts.windows_written += if is_stored { windows - dropped } else { 0 };
            memtable.outcome.get_or_init(|| outcome);
        }
        drop(state);
        self.changed.notify_all();
    }

    /// Records how a round of the writer's went, and logs when failures start and end.
    pub fn note_result(&self, result: Result<(), StoreError>) {
        let mut state = self.state.lock();
        state.busy_since = None;
        let had_failed = std::mem::replace(&mut state.failure, result.clone().err()).is_some();
        drop(state);
        match result {
            Err(error @ StoreError::Fenced) if !had_failed => log::error!("{error}; stop this one"),
            Err(error) if !had_failed => log::error!("{error}; data waits in memory"),
            Ok(()) if had_failed => log::info!("the store is taking writes again"),
            _ => {}
        }
    }
}
