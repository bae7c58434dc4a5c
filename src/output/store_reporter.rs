//! Feeds Graphite from the store, on a server that has agents or peers.
//!
//! No flush of one node holds what agents and other nodes received. So each interval is read back
//! once its grace period is over, and again whenever late data changes it. Carbon keeps
//! the last value that it gets for a point.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use super::flush_state::FlushState;
use super::graphite::Graphite;
use super::report::Report;
use super::reporter::Reporter;
use super::{Outputs, Settings};
use crate::base::{BoundedQueue, Seconds, TimeRange, align_down, align_up};
use crate::db::{Db, Snapshot};
use crate::model::{Batch, Selector, SeriesTable};
use crate::store::{Resolution, Store, StoreError};

const PAUSE: Duration = Duration::from_millis(500);
/// What was sent before a restart is not known, so this many seconds are sent again.
const RESENT_AT_START: Seconds = 900;

/// A number for each interval that has data, by its start. It changes when the data does.
type Revisions = BTreeMap<Seconds, u64>;

/// Chooses what feeds Graphite: this node's flushes until there is a sign of data that they lack, and
/// from then on the store. The signs are a shared store, a delivery, or a record of an earlier one.
#[derive(Default)]
pub struct GraphiteSource {
    is_store: AtomicBool,
}

impl GraphiteSource {
    pub fn is_store(&self) -> bool {
        self.is_store.load(Ordering::Relaxed)
    }

    pub fn note_delivery(&self) {
        self.is_store.store(true, Ordering::Relaxed);
    }

    fn note_store(&self, store: &Store) {
        self.is_store.fetch_or(store.is_shared(), Ordering::Relaxed);
    }

    fn note_snapshot(&self, snapshot: &Snapshot<'_>) -> Result<(), StoreError> {
        if !self.is_store() && snapshot.has_agents()? {
            self.note_delivery();
        }
        Ok(())
    }
}

/// What one pass over the store needs.
struct Round<'a> {
    db: &'a Db,
    outputs: &'a Outputs,
    graphite: &'a Graphite,
    settings: &'a Settings,
}

/// Reports each interval from the store, and remembers which it has reported.
pub struct StoreReporter {
    /// The length of an interval in seconds: a whole number of stored windows.
    length: Seconds,
    /// Carries idle series and gauges from one interval to the next.
    live: Reporter,
    /// The start of the first interval that has not been reported.
    next: Seconds,
    /// The revision that each earlier one was reported at. `None` until the store is read.
    reported: Option<Revisions>,
    checked_at: Seconds,
}

impl StoreReporter {
    /// `live` has the gauges from before the start.
    pub(super) fn new(live: Reporter, outputs: &Outputs, store: &Store) -> Self {
        outputs.graphite_source.note_store(store);
        let interval = outputs.interval.as_secs_f64().ceil() as Seconds;
        let length = align_up(interval, store.retention().finest_length());
        let next = align_down(outputs.clock.seconds(), length);
        Self { length, live, next, reported: None, checked_at: 0 }
    }

    /// Runs until `control` is closed, and then reports what is left without waiting.
    pub(super) fn run(mut self, control: &BoundedQueue<()>, db: &Db, outputs: &Outputs) {
        let Some(graphite) = &outputs.graphite else { return };
        let mut had_failed = false;
        loop {
            let (settings, is_last) = (outputs.settings.read().clone(), control.is_closed());
            let result = self.step(&Round { db, outputs, graphite, settings: &settings }, is_last);
            if !had_failed && let Err(error) = &result {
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
        let seconds = |duration: Duration| duration.as_secs().min(u32::MAX.into()) as Seconds;
        let closed_until = if is_last { now + self.length } else { now - seconds(settings.grace) };
        let to = align_down(closed_until, self.length);
        if self.next >= to && (now - self.checked_at).abs() < self.length {
            return Ok(());
        }
        self.checked_at = now;
        let from =
            align_up(now - seconds(settings.resend_within), self.length).min(to - self.length);
        let snapshot = round.db.snapshot()?;
        let revisions = snapshot.revisions(TimeRange { from, to }, self.length)?;
        round.outputs.graphite_source.note_snapshot(&snapshot)?;
        if !round.outputs.graphite_source.is_store() {
            // This node's own flushes have already reported these intervals.
            (self.next, self.reported) = (to, Some(revisions));
            return Ok(());
        }
        let mut reported = self.reported.take().unwrap_or_else(|| {
            revisions.range(..now - RESENT_AT_START).map(|(&start, &it)| (start, it)).collect()
        });
        reported.retain(|&start, _| start >= from);
        // After a leap of the clock, in either direction, reporting goes on from the present.
        if !(from..=now + self.length).contains(&self.next) {
            self.next = to - self.length;
        }
        let result = self.send(round, &snapshot, to, &revisions, &mut reported);
        self.reported = Some(reported);
        result
    }

    /// Sends the intervals up to `until`, then those that have changed, newest first, while there is time.
    fn send(
        &mut self,
        &Round { db, graphite, settings, .. }: &Round<'_>,
        snapshot: &Snapshot<'_>,
        until: Seconds,
        revisions: &Revisions,
        reported: &mut Revisions,
    ) -> Result<(), StoreError> {
        let (started, length) = (Instant::now(), self.length);
        while self.next < until && graphite.has_room() {
            self.live.state.add(&self.read(snapshot, self.next)?, self.next, &settings.namespace);
            self.live.count_own(settings, db.counts());
            let end = self.next + length;
            graphite.send(&Report::new(&self.live.state, settings, end, length as f64));
            self.live.state.reset(settings);
            reported.extend(revisions.get_key_value(&self.next));
            self.next = end;
        }
        for (&start, &revision) in revisions.range(..self.next).rev() {
            if started.elapsed().as_secs() >= length as u64 || !graphite.has_room() {
                break;
            }
            if reported.get(&start) != Some(&revision) {
                let (batch, mut state) = (self.read(snapshot, start)?, FlushState::default());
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
    fn read(&self, snapshot: &Snapshot<'_>, start: Seconds) -> Result<Batch, StoreError> {
        let range = TimeRange { from: start, to: start + self.length };
        let (mut found, mut batch) = (SeriesTable::default(), Batch::default());
        let _ = snapshot.find::<()>(&Selector::everything(), range, |series, _| {
            found.push(series);
            ControlFlow::Continue(())
        });
        for index in 0..found.len() as u32 {
            for window in snapshot.windows(found.at(index), range, Resolution::Within(self.length))
            {
                let window = window?;
                // A longer window, from an import, would be counted in every interval that it covers.
                if range.contains(window.start) {
                    batch.push_indexed(index, &window);
                }
            }
        }
        batch.set_series(found);
        Ok(batch)
    }
}
