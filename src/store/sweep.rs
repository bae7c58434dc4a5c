//! Deletes the keys that packing and expiry have left behind, and has the engine give back their space.

use std::collections::HashSet;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::kv::{Durability, KvStore};
use super::scan::Scan;
use super::windows::extent::{Keys, dead_keys};
use super::{Store, StoreError, WriterState};

/// Left alone, compaction may never reach the oldest files, which is where expired data lies.
const RECLAIM_EVERY: Duration = Duration::from_secs(3600);
/// Space is reclaimed sooner once deleted keys take this much, and a sixteenth of the store, as in a conversion.
const MUCH_DEAD_BYTES: u64 = 256 << 20;
const MEASURE_EVERY: Duration = Duration::from_secs(10);

/// What the writer remembers of sweeping.
pub struct Sweeper {
    /// The dead ranges as of the last sweep.
    swept: HashSet<Keys>,
    measured_at: Instant,
    reclaimed_at: Instant,
    reclaimer: Option<JoinHandle<()>>,
}

impl Sweeper {
    pub fn new() -> Self {
        let now = Instant::now();
        Self { swept: HashSet::new(), measured_at: now, reclaimed_at: now, reclaimer: None }
    }

    /// Waits for the thread that reclaims space, if there is one.
    pub fn join(&mut self) {
        if let Some(reclaimer) = self.reclaimer.take() {
            let _ = reclaimer.join();
        }
    }
}

impl WriterState {
    fn dead_keys(&self) -> Vec<Keys> {
        self.manifest.tiers().flat_map(|tier| dead_keys(tier, self.packer.draft(tier))).collect()
    }
}

impl Store {
    /// Deletes the keys that the manifest no longer lists.
    ///
    /// The commit that stops listing them cannot do this: it may report failure and yet take effect, and the
    /// next commit would then list them again.
    pub(super) fn sweep(&self, state: &mut WriterState) -> Result<(), StoreError> {
        let dead = state.dead_keys();
        let mut fresh: Vec<_> =
            dead.iter().filter(|it| !state.sweeper.swept.contains(*it)).collect();
        if fresh.is_empty() {
            return Ok(());
        }
        let snapshot = self.kv.snapshot()?;
        let mut scan = Scan::new(&*snapshot, &self.damage);
        // Every deleted range slows reads a little, so empty ones are left out.
        fresh.retain(|keys| {
            scan.seek(&keys.start);
            scan.entry().map_or(true, |entry| entry.is_some_and(|(key, _)| *key < *keys.end))
        });
        drop(scan);
        drop(snapshot);
        if !fresh.is_empty() {
            let mut transaction = self.kv.begin();
            fresh.iter().for_each(|keys| transaction.expire_range(&keys.start, &keys.end));
            state.manifest.write(&mut *transaction);
            transaction.commit(Durability::Buffered)?;
        }
        state.sweeper.swept = dead.into_iter().collect();
        Ok(())
    }

    /// About how much space deleted windows still take in tables.
    pub(super) fn dead_bytes(&self, state: &WriterState) -> u64 {
        state.dead_keys().iter().map(|keys| self.kv.stored_bytes(&keys.start, &keys.end)).sum()
    }

    /// Has the engine give back the space of deleted windows, and waits for that.
    pub(super) fn reclaim(&self, state: &WriterState) {
        reclaim(&*self.kv, &state.dead_keys());
    }

    /// Now and then reclaims space on a thread of its own, since flushes should not wait for it.
    pub(super) fn reclaim_if_due(&self, state: &mut WriterState, instant: Instant) {
        let Sweeper { measured_at, reclaimed_at, reclaimer, .. } = &state.sweeper;
        if instant - *measured_at < MEASURE_EVERY
            || reclaimer.as_ref().is_some_and(|thread| !thread.is_finished())
        {
            return;
        }
        let much = MUCH_DEAD_BYTES.max(self.space.usage().map_or(0, |it| it.disk_bytes / 16));
        if instant - *reclaimed_at >= RECLAIM_EVERY || self.dead_bytes(state) >= much {
            let (kv, dead) = (Arc::clone(&self.kv), state.dead_keys());
            let thread = std::thread::Builder::new().name("reclaim".to_owned());
            state.sweeper.reclaimed_at = instant;
            state.sweeper.reclaimer = thread.spawn(move || reclaim(&*kv, &dead)).ok();
        }
        state.sweeper.measured_at = instant;
    }
}

fn reclaim(kv: &dyn KvStore, dead: &[Keys]) {
    kv.flush();
    // One compaction often clears several ranges, so each is measured only when its turn comes.
    for keys in dead.iter().filter(|keys| kv.stored_bytes(&keys.start, &keys.end) > 0) {
        kv.reclaim(&keys.start, &keys.end);
    }
}
