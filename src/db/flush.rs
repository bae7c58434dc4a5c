//! The flush thread: keeps time, seals closed memtables, and feeds the backends.

use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use super::Shared;
use super::busiest::Leaders;
use super::head::{Flush, Memtable, Output};
use super::stats::BadLine;
use crate::model::Batch;

const LOG_BAD_LINES_EVERY: Duration = Duration::from_secs(10);

/// Where data goes besides the store. No method may wait for the network.
pub trait FlushListener: Send + Sync {
    /// A packet as it arrived. Called on the receive threads.
    fn packet(&self, bytes: &[u8]);

    /// Part of the current interval's data. Windows with timestamps of their own are included.
    fn batch(&self, batch: &Arc<Batch>);

    /// Every batch of the interval has been given.
    fn flush(&self, flush: Flush);
}

/// Runs until the last flush.
pub fn run(shared: &Shared, outputs: &Receiver<Output>) {
    let mut log = BadLineLog::default();
    loop {
        let deadline = {
            let mut head = shared.head.lock();
            head.advance(shared.clock.now());
            head.deadline()
        };
        // At most a second, since the wall clock may step meanwhile.
        let wait = (deadline - shared.clock.now()).duration().min(Duration::from_secs(1));
        match outputs.recv_timeout(wait) {
            Ok(Output::Frozen(memtable)) => seal(shared, &memtable),
            Ok(Output::Flush(flush, bad_line)) => {
                log.report(flush.counts.lines_rejected, bad_line);
                shared.listener.iter().for_each(|listener| listener.flush(flush));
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
    let (batch, spare) = memtable.seal(|index, window| leaders.offer(index, &window.aggregate));
    if !spare.is_empty() {
        shared.head.lock().aggregator.spare_buffers = spare;
    }
    shared.busiest.lock().record(leaders, batch.series(), shared.clock.seconds());
    shared.listener.iter().for_each(|listener| listener.batch(&batch));
    shared.write_queue.mark_sealed(memtable, batch);
}

/// Logs an aggregate of bad lines now and then, so that a flood of them cannot flood the log.
#[derive(Default)]
struct BadLineLog {
    reported: u64,
    reported_at: Option<Instant>,
}

impl BadLineLog {
    fn report(&mut self, total: u64, latest: Option<BadLine>) {
        let is_due = total > self.reported
            && self.reported_at.is_none_or(|at| at.elapsed() >= LOG_BAD_LINES_EVERY);
        if let Some(BadLine { line, reason, .. }) = latest.filter(|_| is_due) {
            log::warn!("rejected {} lines; the latest, {line:?}: {reason}", total - self.reported);
            *self = Self { reported: total, reported_at: Some(Instant::now()) };
        }
    }
}
