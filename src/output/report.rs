//! The thread that gathers an interval's batches, and reports them at each flush.

use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use super::flush_state::{Entry, FlushState, OWN_COUNTERS};
use super::settings::Console;
use super::{Outputs, Settings, console};
use crate::base::{BoundedQueue, Micros};
use crate::db::{Flush, LineCounts};
use crate::format::graphite::{TimerPlan, TimerValues};
use crate::model::{Aggregate, Batch, MetricType, SeriesRef};

/// Work for that thread, in order of time.
pub enum Job {
    /// With the epoch second at which it arrived.
    Batch(Arc<Batch>, i64),
    Flush(Flush),
    Visit(Box<dyn FnOnce(&mut Reporter) + Send>),
}

/// One flush, as the backends see it.
pub struct Report<'a> {
    pub state: &'a FlushState,
    pub settings: &'a Settings,
    plan: TimerPlan,
    /// The epoch second that its points carry.
    pub timestamp: i64,
    /// The configured length of the interval.
    pub seconds: f64,
    /// How long its batches took to merge.
    pub merging: Duration,
}

impl<'a> Report<'a> {
    /// The report of an interval of `seconds` that ends at `timestamp`.
    pub fn new(
        state: &'a FlushState,
        settings: &'a Settings,
        timestamp: i64,
        seconds: f64,
    ) -> Self {
        let (plan, merging) = (settings.timer_plan(), Duration::ZERO);
        Self { state, settings, plan, timestamp, seconds, merging }
    }

    /// Visits the name and value of each statistic that a timer is reported with.
    pub fn timer_statistics(
        &self,
        series: SeriesRef<'_>,
        entry: &Entry,
        mut visit: impl FnMut(&str, f64),
    ) {
        let aggregate = entry.aggregate();
        let figures = match &aggregate {
            Some(Aggregate::Timer(timer)) => TimerValues::new(timer),
            _ => TimerValues::IDLE,
        };
        let has_bins = !self.settings.histograms.is_empty();
        let key = if has_bins { series.to_string() } else { String::new() };
        for (name, statistic) in self.plan.sent(&key) {
            if let Some(value) = figures.value(statistic, self.seconds) {
                visit(name, value);
            }
        }
    }

    /// The number of a set's members.
    pub fn set_size(entry: &Entry) -> f64 {
        match entry.aggregate() {
            Some(Aggregate::Set(set)) => set.unique(),
            _ => 0.0,
        }
    }
}

/// The thread's state.
#[derive(Default)]
pub struct Reporter {
    pub state: FlushState,
    /// The totals at the latest flush.
    pub counts: LineCounts,
    /// The second in which that flush was made.
    flushed_at: Option<i64>,
    merging: Duration,
}

impl Reporter {
    /// Runs until `jobs` is closed.
    pub fn run(mut self, jobs: &BoundedQueue<Job>, outputs: &Outputs) {
        // They come first in every flush, as in statsd.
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

    /// Adds how far statsd's own counters have risen since the last time.
    pub fn count_own(&mut self, settings: &Settings, counts: LineCounts) {
        for (text, rise) in own_counters(settings, &self.counts, &counts) {
            if let Some(entry) =
                self.state.touch(SeriesRef { text: &text, kind: MetricType::Counter })
            {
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

        let report = Report {
            merging: std::mem::take(&mut self.merging),
            ..Report::new(&self.state, &settings, nearest_second(flush.at), seconds)
        };
        if !outputs.is_fleet.load(Ordering::Relaxed) {
            outputs.graphite.iter().for_each(|graphite| graphite.send(&report));
        }
        if let Some(queue) = &outputs.console {
            let text = console::render(&report, settings.console == Console::Pretty);
            let length = text.len();
            queue.push(text, length);
        }
        self.state.reset(&settings);
    }
}

/// Runs `visit` on the thread, after the jobs before it. `None` if it was dropped from a full queue.
pub fn ask<T: Send + 'static>(
    jobs: &BoundedQueue<Job>,
    visit: impl FnOnce(&mut Reporter) -> T + Send + 'static,
) -> Option<T> {
    let (sender, answer) = mpsc::channel();
    jobs.push_control(Job::Visit(Box::new(move |reporter| drop(sender.send(visit(reporter))))));
    answer.recv().ok()
}

/// The keys of statsd's own counters, and how far each has risen.
pub fn own_counters(
    settings: &Settings,
    before: &LineCounts,
    now: &LineCounts,
) -> [(String, f64); 3] {
    let totals = |it: &LineCounts| [it.values_rejected, it.packets_received, it.lines_received];
    std::array::from_fn(|index| {
        let key = format!("{}.{}", settings.namespace.self_prefix, OWN_COUNTERS[index]);
        (key, totals(now)[index].saturating_sub(totals(before)[index]) as f64)
    })
}

fn nearest_second(time: Micros) -> i64 {
    (time + Micros(500_000)).seconds()
}
