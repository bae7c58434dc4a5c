//! Reports the whole fleet to Graphite, from the store.
//!
//! No flush of one node holds what agents and other nodes received. So each interval is read back
//! once its grace period is over, and again whenever late data changes it. A point replaces itself.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::flush_state::FlushState;
use super::graphite::Graphite;
use super::report::{Report, Reporter};
use super::{Outputs, Settings};
use crate::base::{BoundedQueue, TimeRange, align_down, align_up};
use crate::db::{Db, Snapshot};
use crate::model::{Batch, Selector, SeriesTable};
use crate::store::{Resolution, StoreError};

const PAUSE: Duration = Duration::from_millis(500);
/// What was sent before a restart is not known, so this many seconds are sent again.
const RESENT_AT_START: i64 = 900;

/// A number for each interval that has data, by its start. It changes when the data does.
type Revisions = BTreeMap<i64, u64>;

/// What one look at the store works with.
struct Round<'a> {
    db: &'a Db,
    outputs: &'a Outputs,
    graphite: &'a Graphite,
    settings: &'a Settings,
}

/// The thread's state.
pub struct StoreReporter {
    /// The length of an interval in seconds: a whole number of stored windows.
    length: i64,
    live: Reporter,
    /// The start of the first interval that has not been reported.
    next: i64,
    /// The revision that each earlier one was reported at. `None` until the store is read.
    reported: Option<Revisions>,
    checked_at: i64,
}

impl StoreReporter {
    /// `live` has the gauges from before the start.
    pub fn new(live: Reporter, outputs: &Outputs, window_length: i64) -> Self {
        let length = align_up(outputs.interval.as_secs_f64().ceil() as i64, window_length);
        let next = align_down(outputs.clock.seconds(), length);
        Self { length, live, next, reported: None, checked_at: 0 }
    }

    /// Runs until `control` is closed, and then reports what is left without waiting.
    pub fn run(mut self, control: &BoundedQueue<()>, db: &Db, outputs: &Outputs) {
        let Some(graphite) = &outputs.graphite else { return };
        let mut had_failed = false;
        loop {
            let (settings, is_last) = (outputs.settings.read().clone(), control.is_closed());
            let result = self.step(&Round { db, outputs, graphite, settings: &settings }, is_last);
            if let (Err(error), false) = (&result, had_failed) {
                log::error!("Graphite waits for the store: {error}");
            }
            if is_last {
                return;
            }
            had_failed = result.is_err();
            control.pause(PAUSE);
        }
    }

    /// Looks at the store when an interval falls due, and at least once in the length of one.
    fn step(&mut self, round: &Round<'_>, is_last: bool) -> Result<(), StoreError> {
        let (now, settings) = (round.outputs.clock.seconds(), &round.settings.graphite);
        let seconds = |duration: Duration| duration.as_secs().min(u32::MAX.into()) as i64;
        let closed_until = if is_last { now + self.length } else { now - seconds(settings.grace) };
        let to = align_down(closed_until, self.length);
        if self.next >= to && (now - self.checked_at).abs() < self.length {
            return Ok(());
        }
        self.checked_at = now;
        let from =
            align_up(now - seconds(settings.resend_within), self.length).min(to - self.length);
        let reader = round.db.snapshot()?;
        let revisions = reader.revisions(TimeRange { from, to }, self.length)?;
        if !round.outputs.is_fleet.load(Ordering::Relaxed) && !reader.has_agents()? {
            // This node's own flushes have said it all.
            (self.next, self.reported) = (to, Some(revisions));
            return Ok(());
        }
        round.outputs.is_fleet.store(true, Ordering::Relaxed);
        let mut reported = self.reported.take().unwrap_or_else(|| {
            revisions.range(..now - RESENT_AT_START).map(|(&start, &it)| (start, it)).collect()
        });
        reported.retain(|&start, _| start >= from);
        // After a leap of the clock, in either direction, it goes on from the present.
        if !(from..=now + self.length).contains(&self.next) {
            self.next = to - self.length;
        }
        let result = self.send(round, &reader, to, &revisions, &mut reported);
        self.reported = Some(reported);
        result
    }

    /// Sends the intervals up to `until`, then those that have changed, newest first, while there is time.
    fn send(
        &mut self,
        &Round { db, graphite, settings, .. }: &Round<'_>,
        reader: &Snapshot<'_>,
        until: i64,
        revisions: &Revisions,
        reported: &mut Revisions,
    ) -> Result<(), StoreError> {
        let (started, length) = (Instant::now(), self.length);
        while self.next < until && graphite.has_room() {
            self.live.state.add(&self.read(reader, self.next)?, self.next, &settings.namespace);
            self.live.count_own(settings, db.counts());
            graphite.send(&Report::new(
                &self.live.state,
                settings,
                self.next + length,
                length as f64,
            ));
            self.live.state.reset(settings);
            reported.extend(revisions.get_key_value(&self.next));
            self.next += length;
        }
        for (&start, &revision) in revisions.range(..self.next).rev() {
            if started.elapsed().as_secs() >= length as u64 || !graphite.has_room() {
                break;
            }
            if reported.get(&start) != Some(&revision) {
                let (batch, mut state) = (self.read(reader, start)?, FlushState::default());
                state.add(&batch, start, &settings.namespace);
                graphite.resend(&Report::new(&state, settings, start + length, length as f64));
                for (series, gauge) in batch.gauges() {
                    self.live.state.set_gauge(series, &gauge, &settings.namespace);
                }
                reported.insert(start, revision);
            }
        }
        Ok(())
    }

    /// Every series' windows in the interval from `start`.
    fn read(&self, reader: &Snapshot<'_>, start: i64) -> Result<Batch, StoreError> {
        let range = TimeRange { from: start, to: start + self.length };
        let (mut found, mut batch) = (SeriesTable::default(), Batch::default());
        let _ = reader.find::<()>(&Selector::everything(), range, |series, _| {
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
