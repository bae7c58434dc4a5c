//! Spreads a bounded number of operations evenly over a bounded time.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use clap::value_parser;

use super::thousandths;

/// The arguments of every kind of load.
#[derive(Debug, clap::Args)]
pub struct PaceArgs {
    /// Datagrams, sketches or queries a second [default: 1000; for queries 20]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    rate: Option<u32>,

    /// Stop after this long
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = value_parser!(u32).range(1..))]
    seconds: u32,

    /// Stop after this many [default: rate times seconds]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    count: Option<u64>,

    /// The same seed makes the same load
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub seed: u64,

    /// Report as one JSON object
    #[arg(long)]
    pub json: bool,
}

impl PaceArgs {
    /// The schedule, for a kind of load with this default rate.
    pub fn plan(&self, default_rate: u32) -> Plan {
        let rate = self.rate.unwrap_or(default_rate);
        let most = u64::from(rate) * u64::from(self.seconds);
        Plan { rate, count: self.count.unwrap_or(most).min(most), seconds: self.seconds }
    }
}

/// Operation `n` is due `n / rate` seconds after the start.
#[derive(Clone, Copy)]
pub struct Plan {
    pub rate: u32,
    pub count: u64,
    pub seconds: u32,
}

/// What a run achieved.
pub struct Outcome {
    pub count: u64,
    elapsed: Duration,
}

impl Outcome {
    pub fn seconds(&self) -> f64 {
        thousandths(self.elapsed.as_secs_f64())
    }

    /// The rate of items a second, where an operation has `each` items.
    pub fn per_second(&self, each: u32) -> f64 {
        (self.count as f64 * f64::from(each) / self.elapsed.as_secs_f64() * 10.0).round() / 10.0
    }
}

impl Plan {
    /// Has `threads` threads call `work` with runs of `batch` operations as they fall due.
    ///
    /// Late work is caught up on until the time is over. The first error stops every thread.
    pub fn run(
        self,
        threads: u16,
        batch: u32,
        work: impl Fn(Range<u64>) -> anyhow::Result<()> + Sync,
    ) -> anyhow::Result<Outcome> {
        let (next, has_failed) = (AtomicU64::new(0), AtomicBool::new(false));
        let started = Instant::now();
        let worker = || {
            let mut done = 0;
            while started.elapsed().as_secs() < self.seconds.into()
                && !has_failed.load(Ordering::Relaxed)
            {
                let first = next.fetch_add(batch.into(), Ordering::Relaxed).min(self.count);
                let due = Duration::from_secs_f64(first as f64 / f64::from(self.rate));
                thread::sleep(due.saturating_sub(started.elapsed()));
                let end = (first + u64::from(batch)).min(self.count);
                if first == end {
                    break;
                }
                work(first..end).inspect_err(|_| has_failed.store(true, Ordering::Relaxed))?;
                done += end - first;
            }
            anyhow::Ok(done)
        };
        let count = thread::scope(|scope| {
            let workers: Vec<_> = (0..threads).map(|_| scope.spawn(worker)).collect();
            let joined = workers.into_iter().map(|worker| worker.join());
            joined
                .map(|done| done.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
                .sum::<anyhow::Result<u64>>()
        })?;
        Ok(Outcome { count, elapsed: started.elapsed() })
    }
}

#[cfg(test)]
mod tests {
    use parking_lot::Mutex;

    use super::*;

    #[test]
    fn each_operation_runs_once_and_never_above_the_rate() {
        let seen = Mutex::new(Vec::new());
        let note = |run| {
            seen.lock().extend(run);
            Ok(())
        };
        let outcome = Plan { rate: 5000, count: 103, seconds: 60 }.run(3, 10, note).unwrap();
        let mut seen = seen.into_inner();
        seen.sort_unstable();
        assert_eq!((seen, outcome.count), ((0..103).collect(), 103));
        assert!(outcome.per_second(1) <= 5000.0);
    }
}
