//! The writer thread: commits sealed batches, and maintains the store in between.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Shared;
use super::head::Outcome;
use super::write_queue::Group;
use super::write_target::WriteTarget;
use crate::base::LogThrottle;
use crate::model::Batch;
use crate::store::{Store, StoreError};

/// The pause after a failed commit, and between rounds of maintenance.
const PAUSE: Duration = Duration::from_secs(1);
const CAUSES_OF_LOSS: [&str; 2] =
    ["they are older than every tier", "their series are new, and the store has store.max_series"];

/// Runs until the write queue is closed and empty.
pub fn run(shared: &Shared) {
    let Shared { write_queue, target, clock, head, .. } = shared;
    // A spool saves the gauges apart from the windows, since it keeps none of those for long.
    let gauges = || head.lock().aggregator.gauges.to_batch();
    let (mut maintenance_due, mut losses) = (Instant::now(), Default::default());
    while let Some(group) = write_queue.next_group(maintenance_due) {
        let committed = commit(shared, &group, &mut losses);
        let mut maintained = Ok(false);
        if Instant::now() >= maintenance_due {
            maintained = target.maintain(clock.seconds(), &gauges);
            let has_more = matches!(maintained, Ok(true));
            maintenance_due = Instant::now() + if has_more { Duration::ZERO } else { PAUSE };
        }
        let has_failed = committed.is_err();
        let health = target.store().map_or(Ok(()), Store::check_health);
        write_queue.note_result(committed.and(maintained).and(health));
        log_losses(&mut losses, |throttle| throttle.add(0));
        if has_failed {
            std::thread::sleep(maintenance_due.saturating_duration_since(Instant::now()));
        }
    }
    log_losses(&mut losses, LogThrottle::take);
    if let WriteTarget::Spool(spool) = target {
        write_queue.note_result(spool.save_gauges(&gauges));
    }
    if let Some(Err(error)) = target.store().map(Store::tidy) {
        log::warn!("the newest windows are stored, but were not packed: {error}");
    }
}

/// Commits a group with one sync. After an error other than fencing, it stays in the queue.
fn commit(shared: &Shared, group: &Group, losses: &mut [LogThrottle; 2]) -> Result<(), StoreError> {
    if group.is_empty() {
        return Ok(());
    }
    let batches: Vec<(u64, &Batch)> =
        group.iter().map(|(number, batch)| (*number, Arc::as_ref(batch))).collect();
    let is_stored = !matches!(shared.target, WriteTarget::Nothing);
    let result = shared.target.write(&batches);
    let mut outcomes = Vec::new();
    match &result {
        Ok(refusals) => {
            outcomes.extend(refusals.iter().copied().map(Outcome::Written));
            let too_old = refusals.iter().map(|refused| refused.too_old).sum();
            let too_many = refusals.iter().map(|refused| refused.too_many_series).sum();
            let mut counts = [too_old, too_many].into_iter();
            log_losses(losses, |throttle| throttle.add(counts.next().unwrap_or(0)));
        }
        // Waiting is of no use, and would hold up the clients and the exit.
        Err(fenced @ StoreError::Fenced) => {
            outcomes.resize(group.len(), Outcome::Fenced);
            let windows: usize = batches.iter().map(|(_, batch)| batch.windows().len()).sum();
            if windows > 0 {
                log::error!("dropped {windows} windows: {fenced}");
            }
        }
        Err(_) => {}
    }
    shared.write_queue.finish_group(&outcomes, is_stored, result.is_err());
    result.map(drop)
}

fn log_losses(losses: &mut [LogThrottle; 2], mut due: impl FnMut(&mut LogThrottle) -> Option<u64>) {
    for (throttle, cause) in losses.iter_mut().zip(CAUSES_OF_LOSS) {
        if let Some(windows) = due(throttle) {
            log::warn!("dropped {windows} windows: {cause}");
        }
    }
}
