//! The flush thread: keeps time, seals closed slices, and feeds the backends.

use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use super::Shared;
use super::busiest::Leaders;
use super::head::Slice;
use super::stats::{BadLine, Counts};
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
    pub counts: Counts,
}

/// Where data goes besides the store. No method may wait for the network.
pub trait Forward: Send + Sync {
    /// A packet as it arrived. Called on the receive threads.
    fn packet(&self, bytes: &[u8]);

    /// Part of the current interval's data. Windows with timestamps of their own are included.
    fn batch(&self, batch: &Arc<Batch>);

    /// Every batch of the interval has been given.
    fn flush(&self, flush: Flush);
}

/// Work for the flush thread, in order of time.
pub enum Job {
    Seal(Arc<Slice>),
    /// With the latest bad line, for the log.
    Flush(Flush, Option<BadLine>),
}

/// Runs until the last flush.
pub fn run(shared: &Shared, jobs: &Receiver<Job>) {
    let mut log = BadLineLog::default();
    loop {
        let deadline = {
            let mut cutter = shared.cutter.lock();
            cutter.advance(shared.clock.micros());
            cutter.deadline()
        };
        // At most a second, since the wall clock may step meanwhile.
        let wait = (deadline - shared.clock.micros()).clamp(0, MICROS_PER_SECOND);
        match jobs.recv_timeout(Duration::from_micros(wait as u64)) {
            Ok(Job::Seal(slice)) => seal(shared, &slice),
            Ok(Job::Flush(flush, bad_line)) => {
                log.report(flush.counts.lines_rejected, bad_line);
                shared.forward.iter().for_each(|forward| forward.flush(flush));
                if flush.is_last {
                    return;
                }
            }
            Err(_) => {}
        }
    }
}

fn seal(shared: &Shared, slice: &Slice) {
    let mut leaders = Leaders::default();
    let (batch, spare) = slice.seal(|index, window| leaders.offer(index, &window.summary));
    if !spare.is_empty() {
        shared.cutter.lock().aggregator.spare_buffers = spare;
    }
    shared.busiest.lock().record(leaders, batch.series(), shared.clock.seconds());
    shared.forward.iter().for_each(|forward| forward.batch(&batch));
    shared.backlog.mark_sealed(batch);
}

/// Logs a summary of bad lines now and then, so that a flood of them cannot flood the log.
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
