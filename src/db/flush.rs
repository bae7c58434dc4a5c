//! The flush thread: keeps time, seals frozen memtables, and feeds the backends.

use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::Duration;

use super::Shared;
use super::busiest::Leaders;
use super::head::{Flush, Memtable, Output};
use super::stats::BadLine;
use crate::base::LogThrottle;
use crate::model::Batch;

/// Where data goes besides the store. No method may wait for the network.
pub trait FlushListener: Send + Sync {
    /// A packet as it arrived. Called on the receive threads.
    fn packet(&self, bytes: &[u8]);

    /// Part of the current interval's data. Windows with timestamps of their own are included.
    fn batch(&self, batch: &Arc<Batch>);

    /// Ends an interval, all of whose batches have been given.
    fn flush(&self, flush: Flush);
}

pub fn run(shared: &Shared, outputs: &Receiver<Output>) {
    let (mut bad_lines, mut rejected) = (LogThrottle::default(), 0);
    loop {
        let (deadline, renumbering) = {
            let mut head = shared.head.lock();
            head.advance(shared.clock.now());
            (head.deadline(), head.plan_renumbering())
        };
        if let Some(mut renumbering) = renumbering {
            renumbering.copy();
            shared.head.lock().renumbering = Some(renumbering);
        }
        // At most a second, since the wall clock may step meanwhile.
        let wait = (deadline - shared.clock.now()).duration().min(Duration::from_secs(1));
        match outputs.recv_timeout(wait) {
            Ok(Output::Frozen(memtable)) => seal(shared, &memtable),
            Ok(Output::Flush(flush, bad_line)) => {
                let unlogged = bad_lines.add(flush.counts.lines_rejected - rejected);
                rejected = flush.counts.lines_rejected;
                if let (Some(count), Some(BadLine { line, reason, .. })) = (unlogged, bad_line) {
                    log::warn!("rejected {count} lines; the latest, {line:?}: {reason}");
                }
                if let Some(listener) = &shared.listener {
                    listener.flush(flush);
                }
                if flush.is_last {
                    return;
                }
            }
            Err(_) => {}
        }
    }
}

fn seal(shared: &Shared, memtable: &Arc<Memtable>) {
    let mut leaders = Leaders::default();
    let batch = memtable.seal(|index, window| leaders.offer(index, &window.aggregate));
    shared.busiest.lock().record(leaders, batch.series(), shared.clock.seconds());
    if let Some(listener) = &shared.listener {
        listener.batch(&batch);
    }
    shared.write_queue.mark_sealed(memtable, batch);
}
