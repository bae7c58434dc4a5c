//! The current value of each gauge, which outlives windows and restarts so that deltas can apply.
//!
//! Gauges that statsd would give one name are one gauge to it, and a delta to any of them changes
//! that. So they also have a *merged* value, under that name, for the backends.

use hashbrown::{HashSet, HashTable};

use crate::base::Micros;
use crate::db::stats::Rejection;
use crate::model::{Aggregate, Batch, Gauge, Sanitizer, SeriesKey, SeriesRef, Window};

struct Level {
    series: SeriesKey,
    value: f64,
    at: Micros,
}

/// An update to a gauge.
pub struct Update {
    /// The new value, or the change.
    pub value: f64,
    pub is_delta: bool,
    /// When it arrived.
    pub now: Micros,
    /// The time that it claims.
    pub stamp: Option<Micros>,
    /// A value set before this has lapsed, and a change starts from zero.
    pub lapsed_before: Micros,
}

/// Where a gauge's values are. It holds until another gauge is looked up, or any is removed.
#[derive(Clone, Copy)]
pub struct GaugeHandle {
    own: usize,
    merged: Option<usize>,
}

#[derive(Default)]
pub struct Gauges {
    levels: HashTable<Level>,
    /// By statsd's name, where that is not the own name of every gauge that has it.
    merged: HashTable<Level>,
    sanitizer: Sanitizer,
}

fn find(table: &HashTable<Level>, series: SeriesRef<'_>) -> Option<usize> {
    table.find_bucket_index(series.table_hash(), |level| level.series.as_ref() == series)
}

fn insert(table: &mut HashTable<Level>, series: SeriesRef<'_>, value: f64, at: Micros) -> usize {
    let level = Level { series: series.to_key(), value, at };
    table
        .insert_unique(series.table_hash(), level, |level| level.series.as_ref().table_hash())
        .bucket_index()
}

impl Level {
    /// Applies `update` at the moment `at`, and gives the value that results.
    fn apply(&mut self, update: &Update, at: Micros) -> f64 {
        let has_base = update.is_delta && self.at >= update.lapsed_before;
        let value = update.value + if has_base { self.value } else { 0.0 };
        if at >= self.at {
            (self.value, self.at) = (value, at);
        }
        value
    }

    fn describe(&self) -> (SeriesRef<'_>, Gauge) {
        (self.series.as_ref(), Gauge::new(self.value, self.at))
    }
}

impl Gauges {
    /// Finds a gauge, which starts at zero if it is new.
    pub fn look_up(&mut self, series: SeriesRef<'_>) -> GaugeHandle {
        let Self { levels, merged, sanitizer } = self;
        let own = find(levels, series).unwrap_or_else(|| insert(levels, series, 0.0, Micros(0)));
        let merged = match sanitizer.series(series) {
            Some(sanitized) if sanitized != series => find(merged, sanitized).or_else(|| {
                let twin = find(levels, sanitized).and_then(|twin| levels.get_bucket(twin));
                let (value, at) = twin.map_or((0.0, Micros(0)), |twin| (twin.value, twin.at));
                Some(insert(merged, sanitized, value, at))
            }),
            Some(_) if !merged.is_empty() => find(merged, series),
            _ => None,
        };
        GaugeHandle { own, merged }
    }

    /// Applies `update`, and gives the value that its window should record.
    pub fn update(&mut self, handle: GaugeHandle, update: &Update) -> Result<Gauge, Rejection> {
        let merged = handle.merged.and_then(|merged| self.merged.get_bucket_mut(merged));
        let Some(own) = self.levels.get_bucket_mut(handle.own) else {
            unreachable!("a handle is used before another gauge is looked up");
        };
        let at = match update.stamp {
            Some(stamp) if update.is_delta && stamp < own.at => return Err(Rejection::LateDelta),
            Some(stamp) => stamp,
            // Arrival order decides, even when the clock steps back, and among merged gauges too.
            None => {
                let is_recent = |at: &Micros| *at < update.now + Micros(100_000);
                let merged_at = merged.as_ref().map(|merged| merged.at).filter(is_recent);
                update.now.max(own.at.max(merged_at.unwrap_or_default()) + Micros(1))
            }
        };
        if let Some(merged) = merged {
            merged.apply(update, at);
        }
        Ok(Gauge::new(own.apply(update, at), at))
    }

    /// The merged value of a gauge, if that is not its own.
    pub fn merged_value(&self, handle: GaugeHandle) -> Option<(SeriesRef<'_>, Gauge)> {
        let merged = self.merged.get_bucket(handle.merged?)?;
        (merged.value != self.levels.get_bucket(handle.own)?.value).then(|| merged.describe())
    }

    /// Takes a gauge's value from stored or imported data, unless a later one is known.
    pub fn restore(&mut self, series: SeriesRef<'_>, gauge: &Gauge) {
        let (handle, stamp) = (self.look_up(series), Some(gauge.last_at));
        let update = Update {
            value: gauge.last,
            is_delta: false,
            now: Micros(0),
            stamp,
            lapsed_before: Micros(0),
        };
        // Only a delta can be rejected.
        let _ = self.update(handle, &update);
    }

    /// Encodes each gauge as a dummy window `0..1`, so that a spool can save them as an archive.
    pub fn to_batch(&self) -> Batch {
        let mut batch = Batch::default();
        for (series, gauge) in self.iter() {
            let _ = batch
                .push(series, &Window { start: 0, end: 1, aggregate: Aggregate::Gauge(gauge) });
        }
        batch
    }

    pub fn contains(&self, series: SeriesRef<'_>) -> bool {
        find(&self.levels, series).is_some()
    }

    /// Forgets the gauges that `forget` picks, and gives them back.
    pub fn remove(&mut self, mut forget: impl FnMut(SeriesRef<'_>, u64) -> bool) -> Vec<SeriesKey> {
        let picked = self
            .levels
            .extract_if(|level| forget(level.series.as_ref(), level.series.as_ref().table_hash()));
        let removed: Vec<_> = picked.map(|level| level.series).collect();
        if !removed.is_empty() && !self.merged.is_empty() {
            let mut in_use = HashSet::<u64, foldhash::fast::RandomState>::default();
            for level in &self.levels {
                in_use.extend(
                    self.sanitizer.series(level.series.as_ref()).map(SeriesRef::table_hash),
                );
            }
            self.merged.retain(|level| in_use.contains(&level.series.as_ref().table_hash()));
        }
        removed
    }

    /// Each gauge with its value, and when that was set.
    pub fn iter(&self) -> impl Iterator<Item = (SeriesRef<'_>, Gauge)> {
        self.levels.iter().map(Level::describe)
    }

    /// Each merged value, under statsd's name.
    pub fn iter_merged(&self) -> impl Iterator<Item = (SeriesRef<'_>, Gauge)> {
        self.merged.iter().map(Level::describe)
    }

    pub fn len(&self) -> usize {
        self.levels.len()
    }
}
