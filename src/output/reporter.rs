//! The thread that gathers an interval's batches, and reports them at each flush.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::flush_state::{FlushState, OWN_COUNTERS};
use super::report::Report;
use super::settings::Console;
use super::{Outputs, Settings, console};
use crate::base::{BoundedQueue, Micros, Seconds};
use crate::db::{Flush, LineCounts};
use crate::model::{Batch, MetricType, SeriesKey, SeriesRef};

/// Work for the [`Reporter`], which does it in order.
pub enum Job {
    /// A batch, and when it arrived.
    Batch(Arc<Batch>, Seconds),
    Flush(Flush),
    Visit(Box<dyn FnOnce(&mut Reporter) + Send>),
}

/// Builds each interval's report from its batches.
#[derive(Default)]
pub struct Reporter {
    pub state: FlushState,
    /// The line counts at the latest flush.
    pub counts: LineCounts,
    /// The second in which that flush was made.
    flushed_at: Option<Seconds>,
    merging: Duration,
}

impl Reporter {
    /// Runs until `jobs` is closed.
    pub(super) fn run(mut self, jobs: &BoundedQueue<Job>, outputs: &Outputs) {
        // Touching statsd's own counters now puts them first in every report, as statsd has them.
        self.count_own(&outputs.settings.read(), LineCounts::default());
        while let Some(job) = jobs.pop() {
            match job {
                Job::Batch(batch, now) => {
                    let started = Instant::now();
                    let settings = outputs.settings.read().clone();
                    self.state.add(&batch, now, &settings.namespace);
                    self.merging += started.elapsed();
                }
                Job::Flush(flush) => self.flush(flush, outputs),
                Job::Visit(visit) => visit(&mut self),
            }
        }
    }

    /// Adds how far statsd's own counters have risen since the previous call.
    pub fn count_own(&mut self, settings: &Settings, counts: LineCounts) {
        for (key, rise) in own_counters(settings, &self.counts, &counts) {
            if let Some(entry) = self.state.touch(key.as_ref()) {
                entry.value += rise;
            }
        }
        self.counts = counts;
    }

    fn flush(&mut self, flush: Flush, outputs: &Outputs) {
        let (settings, seconds) = (outputs.settings.read().clone(), outputs.interval.as_secs_f64());
        self.count_own(&settings, flush.counts);

        let now = nearest_second(outputs.clock.now());
        let text = format!("{}.timestamp_lag", settings.namespace.self_prefix);
        if let Some(previous) = self.flushed_at.replace(now)
            && let Some(lag) = self.state.touch(SeriesRef { text: &text, kind: MetricType::Gauge })
        {
            lag.value = (now - previous) as f64 - seconds;
        }

        let mut report = Report::new(&self.state, &settings, nearest_second(flush.at), seconds);
        report.merging = std::mem::take(&mut self.merging);
        if let Some(graphite) = &outputs.graphite
            && !outputs.graphite_source.is_store()
        {
            graphite.send(&report);
        }
        if let Some(queue) = &outputs.console {
            let text = console::render(&report, settings.console == Console::Pretty);
            let length = text.len();
            queue.push(text, length);
        }
        self.state.reset(&settings);
    }
}

/// The keys of statsd's own counters, and how far each has risen.
pub fn own_counters(
    settings: &Settings,
    before: &LineCounts,
    now: &LineCounts,
) -> [(SeriesKey, f64); 3] {
    let totals = |it: &LineCounts| [it.values_rejected, it.packets_received, it.lines_received];
    std::array::from_fn(|index| {
        let text = format!("{}.{}", settings.namespace.self_prefix, OWN_COUNTERS[index]);
        let key = SeriesRef { text: &text, kind: MetricType::Counter }.to_key();
        (key, totals(now)[index].saturating_sub(totals(before)[index]) as f64)
    })
}

fn nearest_second(time: Micros) -> Seconds {
    (time + Micros(500_000)).seconds()
}
