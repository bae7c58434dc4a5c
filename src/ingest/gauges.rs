//! The current value of each gauge, which outlives windows and restarts so that deltas can apply.

use hashbrown::HashTable;

use crate::model::{Batch, Gauge, SeriesKey, SeriesRef, SeriesTable, Summary, Window};

struct Level {
    series: SeriesKey,
    value: f64,
    /// Epoch microseconds.
    at: i64,
}

/// An update to a gauge.
pub struct Update {
    /// The new value, or the change.
    pub value: f64,
    /// Whether it is a change.
    pub is_delta: bool,
    /// When it arrived, in epoch microseconds.
    pub now: i64,
    /// The time that it claims, in epoch microseconds.
    pub stamp: Option<i64>,
    /// A value set before this has lapsed, and a change starts from zero.
    pub lapsed_before: i64,
}

/// Gauges by series.
#[derive(Default)]
pub struct Gauges {
    levels: HashTable<Level>,
}

fn hash(series: SeriesRef<'_>) -> u64 {
    SeriesTable::hash(series.kind, series.text.as_bytes())
}

impl Gauges {
    /// Applies `update`, and gives the value that its window should record.
    pub fn update(&mut self, series: SeriesRef<'_>, update: &Update) -> Gauge {
        let entry = self.levels.entry(
            hash(series),
            |level| level.series.as_ref() == series,
            |level| hash(level.series.as_ref()),
        );
        let level = entry
            .or_insert_with(|| Level { series: series.to_key(), value: 0.0, at: 0 })
            .into_mut();
        let base =
            if update.is_delta && level.at >= update.lapsed_before { level.value } else { 0.0 };
        // Arrival order decides, even when the clock steps back.
        let gauge = Gauge::new(
            base + update.value,
            update.stamp.unwrap_or(update.now.max(level.at.saturating_add(1))),
        );
        if gauge.last_at >= level.at {
            (level.value, level.at) = (gauge.last, gauge.last_at);
        }
        gauge
    }

    /// Takes a gauge's value from stored or imported data, unless a later one is known.
    pub fn restore(&mut self, series: SeriesRef<'_>, gauge: &Gauge) {
        let stamp = Some(gauge.last_at);
        self.update(
            series,
            &Update { value: gauge.last, is_delta: false, now: 0, stamp, lapsed_before: 0 },
        );
    }

    /// Restores each gauge of `batch`.
    pub fn restore_all(&mut self, batch: &Batch) {
        batch.gauges().for_each(|(series, gauge)| self.restore(series, &gauge));
    }

    /// A window for each, at the start of time.
    pub fn to_batch(&self) -> Batch {
        let mut batch = Batch::default();
        for (series, gauge) in self.iter() {
            let _ =
                batch.push(series, &Window { start: 0, end: 1, summary: Summary::Gauge(gauge) });
        }
        batch
    }

    /// Whether `series` has a value.
    pub fn contains(&self, series: SeriesRef<'_>) -> bool {
        self.levels.find(hash(series), |level| level.series.as_ref() == series).is_some()
    }

    /// Forgets the gauges that `forget` picks, and gives them back.
    pub fn remove(&mut self, mut forget: impl FnMut(SeriesRef<'_>, u64) -> bool) -> Vec<SeriesKey> {
        let picked = self
            .levels
            .extract_if(|level| forget(level.series.as_ref(), hash(level.series.as_ref())));
        picked.map(|level| level.series).collect()
    }

    /// Each gauge with its value, and when that was set.
    pub fn iter(&self) -> impl Iterator<Item = (SeriesRef<'_>, Gauge)> {
        self.levels.iter().map(|level| (level.series.as_ref(), Gauge::new(level.value, level.at)))
    }

    /// How many there are.
    pub fn len(&self) -> usize {
        self.levels.len()
    }
}
