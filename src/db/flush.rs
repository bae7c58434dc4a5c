//! The flush thread: keeps time, seals closed memtables, and feeds the backends.

use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use super::Shared;
use super::busiest::Leaders;
use super::head::Memtable;
use super::stats::{BadLine, LineCounts};
use crate::base::MICROS_PER_SECOND;
use crate::model::Batch;

const LOG_BAD_LINES_EVERY: Duration = Duration::from_secs(10);

/// The end of a flush interval.
#[derive(Clone, Copy, Debug)]
pub struct Flush {
    /// The multiple of the interval at which it ends, in epoch microseconds.
    pub at_micros: i64,
    /// Whether the server is stopping, before the interval is over.
    pub is_last: bool,
    /// The totals at that moment.
    pub counts: LineCounts,
}

/// Where data goes besides the store. No method may wait for the network.
pub trait FlushListener: Send + Sync {
    /// A packet as it arrived. Called on the receive threads.
    fn packet(&self, bytes: &[u8]);

    /// Part of the current interval's data. Windows with timestamps of their own are included.
    fn batch(&self, batch: &Arc<Batch>);

    /// Every batch of the interval has been given.
    fn flush(&self, flush: Flush);
}

/// Work for the flush thread, in order of time.
pub enum Job {
    Seal(Arc<Memtable>),
    /// With the latest bad line, for the log.
    Flush(Flush, Option<BadLine>),
}

/// Runs until the last flush.
pub fn run(shared: &Shared, jobs: &Receiver<Job>) {
    let mut log = BadLineLog::default();
    loop {
        let deadline = {
            let mut head = shared.head.lock();
            head.advance(shared.clock.micros());
            head.deadline()
        };
        // At most a second, since the wall clock may step meanwhile.
        let wait = (deadline - shared.clock.micros()).clamp(0, MICROS_PER_SECOND);
        match jobs.recv_timeout(Duration::from_micros(wait as u64)) {
            Ok(Job::Seal(memtable)) => seal(shared, &memtable),
            Ok(Job::Flush(flush, bad_line)) => {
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

fn seal(shared: &Shared, memtable: &Memtable) {
    let mut leaders = Leaders::default();
    let (batch, spare) = memtable.seal(|index, window| leaders.offer(index, &window.aggregate));
    if !spare.is_empty() {
        shared.head.lock().aggregator.spare_buffers = spare;
    }
    shared.busiest.lock().record(leaders, batch.series(), shared.clock.seconds());
    shared.listener.iter().for_each(|listener| listener.batch(&batch));
    shared.write_queue.mark_sealed(batch);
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
