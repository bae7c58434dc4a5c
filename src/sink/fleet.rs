//! Reports the whole fleet to Graphite, from the store.
//!
//! No flush of one node holds what agents and other nodes received. So each interval is read back
//! once its grace period is over, and again whenever late data changes it. A point replaces itself.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::Outputs;
use super::graphite::Graphite;
use super::ledger::Ledger;
use super::outbox::Outbox;
use super::report::{Report, Reporter};
use crate::ingest::{Ingest, Reader};
use crate::model::{Batch, Selector, SeriesTable, TimeRange, align_down, align_up};
use crate::store::{Resolution, StoreError};

const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// What was sent before a restart is not known, so this many seconds are sent again.
const RESENT_AT_START: i64 = 900;

/// The thread's state.
pub struct FleetReporter {
    /// The length of an interval in seconds: a whole number of stored windows.
    length: i64,
    live: Reporter,
    /// The start of the first interval that has not been reported.
    next: i64,
    /// The revision that each earlier one was reported at, by start. `None` until the store is read.
    reported: Option<BTreeMap<i64, u64>>,
    checked_at: i64,
}

impl FleetReporter {
    /// `live` has the gauges from before the start.
    pub fn new(live: Reporter, outputs: &Outputs, window_length: i64) -> Self {
        let length = align_up(outputs.interval.as_secs_f64().ceil() as i64, window_length);
        let next = align_down(outputs.clock.seconds(), length);
        Self { length, live, next, reported: None, checked_at: 0 }
    }

    /// Runs until `control` is closed, and then reports what is left without waiting.
    pub fn run(mut self, control: &Outbox<()>, ingest: &Ingest, outputs: &Outputs) {
        let (mut is_running, mut had_failed) = (true, false);
        loop {
            let result = self.step(ingest, outputs, !is_running);
            if let (Err(error), false) = (&result, had_failed) {
                log::error!("Graphite waits for the store: {error}");
            }
            if !is_running {
                return;
            }
            had_failed = result.is_err();
            let pause = (outputs.interval / 4).min(LONGEST_PAUSE);
            control.pause(pause);
            is_running = !control.is_closed();
        }
    }

    /// Reports the intervals that are due, then those that have changed, for as long as there is time.
    pub fn step(
        &mut self,
        ingest: &Ingest,
        outputs: &Outputs,
        is_last: bool,
    ) -> Result<(), StoreError> {
        let Some(graphite) = &outputs.graphite else { return Ok(()) };
        let (settings, now) = (outputs.settings.read().clone(), outputs.clock.seconds());
        let seconds = |duration: Duration| duration.as_secs().min(u32::MAX.into()) as i64;
        let closed_until =
            if is_last { now + self.length } else { now - seconds(settings.graphite.grace) };
        let due_until = align_down(closed_until, self.length);
        let is_fleet = outputs.is_fleet.load(Ordering::Relaxed);
        if !is_fleet
            && self.reported.is_some()
            && (now - self.checked_at).abs() < self.length
            && !is_last
        {
            return Ok(());
        }
        self.checked_at = now;

        let reader = ingest.reader()?;
        let oldest = align_up(now - seconds(settings.graphite.resend_within), self.length)
            .min(due_until - self.length);
        let mut revisions =
            reader.revisions(TimeRange { from: oldest, to: due_until }, self.length)?;
        if !is_fleet && !reader.has_agents()? {
            (self.next, self.reported) = (due_until, Some(revisions));
            return Ok(());
        }
        outputs.is_fleet.store(true, Ordering::Relaxed);
        let mut reported = self.reported.take().unwrap_or_else(|| {
            revisions.range(..now - RESENT_AT_START).map(|(&start, &it)| (start, it)).collect()
        });
        reported.retain(|&start, _| start >= oldest);

        let started = Instant::now();
        let mut send = || {
            // After a leap of the clock, in either direction, it goes on from the present.
            if !(oldest..=due_until + self.length * 2 + seconds(settings.graphite.grace))
                .contains(&self.next)
            {
                self.next = due_until - self.length;
            }
            while self.next < due_until && graphite.has_room() {
                self.live.ledger.add(&self.read(&reader, self.next)?, self.next);
                self.live.count_own(&settings, ingest.counts());
                self.send(&self.live.ledger, self.next, graphite, outputs);
                self.live.ledger.reset(&settings);
                reported.extend(revisions.remove_entry(&self.next));
                self.next += self.length;
            }
            for (&start, &revision) in revisions.range(..self.next).rev() {
                if started.elapsed() > outputs.interval.max(LONGEST_PAUSE) || !graphite.has_room() {
                    break;
                }
                if reported.get(&start) != Some(&revision) {
                    self.resend(&self.read(&reader, start)?, start, graphite, outputs);
                    reported.insert(start, revision);
                }
            }
            Ok(())
        };
        let result = send();
        self.reported = Some(reported);
        result
    }

    fn resend(&mut self, batch: &Batch, start: i64, graphite: &Graphite, outputs: &Outputs) {
        let mut ledger = Ledger::default();
        ledger.add(batch, start);
        let settings = outputs.settings.read().clone();
        graphite.resend(&Report::new(&ledger, &settings, start + self.length, self.length as f64));
        batch.gauges().for_each(|(series, gauge)| self.live.ledger.set_gauge(series, &gauge));
    }

    fn send(&self, ledger: &Ledger, start: i64, graphite: &Graphite, outputs: &Outputs) {
        let settings = outputs.settings.read().clone();
        graphite.send(&Report::new(ledger, &settings, start + self.length, self.length as f64));
    }

    /// Every series' windows in the interval from `start`.
    fn read(&self, reader: &Reader<'_>, start: i64) -> Result<Batch, StoreError> {
        let range = TimeRange { from: start, to: start + self.length };
        let (mut found, mut batch) = (SeriesTable::default(), Batch::default());
        let _ = reader.find(&Selector::everything(), range, |series, _| {
            found.push(series);
            ControlFlow::Continue(())
        });
        for index in 0..found.len() as u32 {
            for window in reader.windows(found.at(index), range, Resolution::Within(self.length)) {
                // A longer window, from an import, would be counted in every interval that it covers.
                if let Some(window) = Some(window?).filter(|window| range.contains(window.start)) {
                    batch.push_indexed(index, &window);
                }
            }
        }
        batch.set_series(found);
        Ok(batch)
    }
}
