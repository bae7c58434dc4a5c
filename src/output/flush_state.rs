//! The series that are being reported, with what each has received in this flush interval.
//!
//! Unlike the store, statsd remembers an idle series and goes on reporting it. One costs its text
//! and about 70 bytes here.
//!
//! A gauge's current value lives in the head. The value here is the one to report: it is as of the
//! interval's end, leaves out backfill, and may come from a peer.

use super::Settings;
use crate::base::codec::Reader;
use crate::base::{Micros, Seconds};
use crate::format::graphite::Namespace;
use crate::model::{
    Aggregate, Batch, BatchWindow, Gauge, MetricType, Sanitizer, SeriesRef, SeriesTable,
};

/// statsd spares any counter whose key holds one of these when it deletes idle ones.
pub const OWN_COUNTERS: [&str; 3] = ["bad_lines_seen", "packets_received", "metrics_received"];
/// A window that ended this many seconds before it arrived is backfill, which is only stored.
const OLDEST_LIVE: Seconds = 60;

/// What the next report says of one series.
#[derive(Default)]
pub struct Entry {
    /// A counter's total, or the value that a gauge is reported with.
    pub value: f64,
    /// When a gauge was set.
    set_at: Micros,
    /// A timer's or a set's aggregate, which is far smaller encoded.
    encoded: Box<[u8]>,
    /// How many flushes have reported it since it was last sent.
    pub flushes: u32,
    /// False once the series is forgotten. Its slot stays until the table is compacted.
    is_live: bool,
}

impl Entry {
    fn add(&mut self, window: BatchWindow<'_>) {
        if matches!(window.series.kind, MetricType::Timer | MetricType::Set)
            && self.encoded.is_empty()
        {
            self.encoded = window.aggregate.into();
            return;
        }
        match (window.decode().ok().map(|window| window.aggregate), self.aggregate()) {
            (Some(Aggregate::Counter(counter)), _) => self.value += counter.sum,
            (Some(Aggregate::Gauge(gauge)), _) => self.set_gauge(&gauge),
            (Some(later), Some(mut aggregate)) => {
                let mut encoded = Vec::new();
                aggregate.merge(&later);
                aggregate.encode(&mut encoded);
                self.encoded = encoded.into();
            }
            _ => {}
        }
    }

    fn set_gauge(&mut self, gauge: &Gauge) {
        if gauge.last_at >= self.set_at {
            (self.value, self.set_at) = (gauge.last, gauge.last_at);
        }
    }

    /// A timer's or a set's aggregate, unless it is idle.
    pub fn aggregate(&self) -> Option<Aggregate> {
        Aggregate::decode(&mut Reader::new(&self.encoded)).ok()
    }
}

/// Entries by the series that they are [shown](Namespace::shown) as, in order of first arrival.
#[derive(Default)]
pub struct FlushState {
    series: SeriesTable,
    entries: Vec<Entry>,
}

impl FlushState {
    /// Adds a batch that arrived at the epoch second `now`.
    pub fn add(&mut self, batch: &Batch, now: Seconds, namespace: &Namespace) {
        let mut sanitizer = Sanitizer::default();
        for (series, windows) in batch.runs() {
            let mut live = windows.filter(|window| window.span.to >= now - OLDEST_LIVE).peekable();
            if live.peek().is_some()
                && let Some(series) = namespace.shown(series, &mut sanitizer)
                && let Some(entry) = self.touch(series)
            {
                live.for_each(|window| entry.add(window));
            }
        }
        for (series, gauge) in batch.merged_gauges.iter().filter(|_| namespace.sanitizes()) {
            if gauge.last_at >= Micros::from_seconds(now - OLDEST_LIVE) {
                self.set_gauge(series.as_ref(), gauge, namespace);
            }
        }
        for gauge in &batch.forgotten_gauges {
            if let Some(series) = namespace.shown(gauge.as_ref(), &mut sanitizer) {
                self.forget(series);
            }
        }
    }

    /// The entry of a series that has just been sent, unless the table is full.
    pub fn touch(&mut self, series: SeriesRef<'_>) -> Option<&mut Entry> {
        let index = self.series.get(series).or_else(|| self.series.push(series))? as usize;
        self.entries.resize_with(self.series.len(), Entry::default);
        let entry = &mut self.entries[index];
        (entry.flushes, entry.is_live) = (0, true);
        Some(entry)
    }

    /// Sets a gauge's reported value and gives its entry, unless a later value is known.
    pub fn set_gauge(
        &mut self,
        series: SeriesRef<'_>,
        gauge: &Gauge,
        namespace: &Namespace,
    ) -> Option<&mut Entry> {
        let mut sanitizer = Sanitizer::default();
        let series = namespace.shown(series, &mut sanitizer)?;
        let known = self.series.get(series).map(|index| &self.entries[index as usize]);
        if known.is_some_and(|entry| gauge.last_at < entry.set_at) {
            return None;
        }
        let entry = self.touch(series)?;
        entry.set_gauge(gauge);
        Some(entry)
    }

    /// Stops reporting a series until it is sent again.
    pub fn forget(&mut self, series: SeriesRef<'_>) {
        if let Some(index) = self.series.get(series) {
            self.entries[index as usize] = Entry::default();
        }
    }

    pub fn of(&self, kind: MetricType) -> impl Iterator<Item = (SeriesRef<'_>, &Entry)> {
        let all = (0..).zip(&self.entries).map(|(index, entry)| (self.series.at(index), entry));
        all.filter(move |(series, entry)| entry.is_live && series.kind == kind)
    }

    pub fn count(&self) -> usize {
        self.entries.iter().filter(|entry| entry.is_live).count()
    }

    /// Starts the next interval: zeroes what was reported, and forgets what has lapsed.
    pub fn reset(&mut self, settings: &Settings) {
        debug_assert_eq!(self.series.len(), self.entries.len(), "each series has one entry");
        let is_over_limit = self.count() > settings.max_series;
        for (index, entry) in (0..).zip(&mut self.entries).filter(|(_, entry)| entry.is_live) {
            let series = self.series.at(index);
            let is_spared = || {
                series.kind == MetricType::Counter
                    && OWN_COUNTERS.iter().any(|name| series.text.contains(name))
            };
            entry.flushes = entry.flushes.saturating_add(1);
            let lifetime = settings.lifetime_flushes(series.kind);
            let has_lapsed = lifetime.is_some_and(|flushes| entry.flushes >= flushes);
            if (has_lapsed && !is_spared()) || (is_over_limit && entry.flushes > 1) {
                *entry = Entry::default();
            } else if series.kind != MetricType::Gauge {
                (entry.value, entry.encoded) = (0.0, Box::default());
            }
        }
        if self.count() < self.entries.len() / 2 {
            self.compact();
        }
    }

    fn compact(&mut self) {
        let Self { series, entries } = std::mem::take(self);
        for (index, entry) in (0..).zip(entries).filter(|(_, entry)| entry.is_live) {
            self.entries.extend(self.series.push(series.at(index)).map(|_| entry));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Counter, Window};

    fn add(state: &mut FlushState, text: &str, end: Seconds) {
        let aggregate = Aggregate::Counter(Counter { count: 1.0, sum: 2.0 });
        let (series, mut batch) = (SeriesRef { text, kind: MetricType::Counter }, Batch::default());
        assert!(batch.push(series, &Window { start: end - 10, end, aggregate }));
        state.add(&batch, 1000, &Namespace::default());
    }

    fn counters(state: &FlushState) -> Vec<(&str, f64)> {
        state.of(MetricType::Counter).map(|(series, entry)| (series.text, entry.value)).collect()
    }

    #[test]
    fn batches_add_up_and_backfill_is_left_out() {
        let mut state = FlushState::default();
        for (name, end) in [("a", 1000), ("a", 950), ("a", 930), ("old", 500)] {
            add(&mut state, name, end);
        }
        assert_eq!(counters(&state), [("a", 4.0)]);
    }

    #[test]
    fn past_the_limit_idle_series_make_room() {
        let (mut state, settings) =
            (FlushState::default(), Settings { max_series: 3, ..Settings::default() });
        ["a", "b", "c"].iter().for_each(|name| add(&mut state, name, 1000));
        state.reset(&settings);
        state.reset(&settings);
        assert_eq!(state.count(), 3);
        add(&mut state, "d", 1000);
        state.reset(&settings);
        assert_eq!((counters(&state), state.entries.len()), (vec![("d", 0.0)], 1));
    }
}
