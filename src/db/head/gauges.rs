//! The current value of each gauge, which outlives windows and restarts so that deltas can apply.
//!
//! Gauges that statsd would give one name are one gauge to it, and a delta to any of them changes
//! that. So they also have a *merged* value, under that name, for the backends.

use crate::base::{Micros, prefetch};
use crate::db::stats::Rejection;
use crate::model::{Aggregate, Batch, Gauge, Sanitizer, SeriesKey, SeriesRef, SeriesTable, Window};

#[derive(Clone, Copy, Default)]
struct Level {
    value: f64,
    at: Micros,
}

/// A change to a gauge.
pub struct Change {
    /// The new value, or the difference.
    pub value: f64,
    pub is_delta: bool,
    /// When it arrived.
    pub now: Micros,
    /// The time that it claims.
    pub stamp: Option<Micros>,
    /// A value set before this has lapsed, and a delta starts from zero.
    pub lapsed_before: Micros,
}

/// Aligned so that it lies in one cache line.
#[derive(Clone, Copy, Default)]
#[repr(align(32))]
struct Own {
    level: Level,
    /// An index of `Gauges::merged`.
    merged: Option<u32>,
}

/// A gauge's index holds until any gauge is removed.
#[derive(Default)]
pub struct Gauges {
    names: SeriesTable,
    own: Vec<Own>,
    /// statsd's names, where that is not the own name of every gauge that has it.
    merged_names: SeriesTable,
    /// Each with an id that no other ever has.
    merged: Vec<(Level, u64)>,
    last_id: u64,
    sanitizer: Sanitizer,
}

impl Level {
    /// Applies `change` at the moment `at`, and gives the value that results.
    #[inline]
    fn apply(&mut self, change: &Change, at: Micros) -> f64 {
        let has_base = change.is_delta && self.at >= change.lapsed_before;
        let value = change.value + if has_base { self.value } else { 0.0 };
        if at >= self.at {
            (self.value, self.at) = (value, at);
        }
        value
    }

    fn gauge(self) -> Gauge {
        Gauge::new(self.value, self.at)
    }
}

impl Gauges {
    /// The index of a gauge, which starts at zero if it is new. `None` if the table is full.
    pub fn look_up(&mut self, series: SeriesRef<'_>) -> Option<u32> {
        if let Some(index) = self.names.get(series) {
            return Some(index);
        }
        let index = self.names.push(series)?;
        self.own.push(Own::default());
        let Some(sanitized) = self.sanitizer.series(series) else { return Some(index) };
        let mut merged = self.merged_names.get(sanitized);
        if merged.is_none() && sanitized != series {
            merged = self.merged_names.push(sanitized);
            let mut level = Level::default();
            if let Some(twin) = self.names.get(sanitized) {
                let twin = &mut self.own[twin as usize];
                (level, twin.merged) = (twin.level, merged);
            }
            self.last_id += 1;
            self.merged.extend(merged.map(|_| (level, self.last_id)));
        }
        self.own[index as usize].merged = merged;
        Some(index)
    }

    #[inline(always)]
    pub fn prefetch(&self, index: u32) {
        prefetch(self.own.as_ptr().wrapping_add(index as usize));
    }

    /// Applies `change`, and gives the value and the moment that its window should record.
    #[inline(always)]
    pub fn change(&mut self, index: u32, change: &Change) -> Result<(f64, Micros), Rejection> {
        let Own { level: own, merged } = &mut self.own[index as usize];
        let merged = merged.map(|merged| &mut self.merged[merged as usize].0);
        let at = match change.stamp {
            Some(stamp) if change.is_delta && stamp < own.at => return Err(Rejection::LateDelta),
            Some(stamp) => stamp,
            // Arrival order decides, even when the clock steps back, and among merged gauges too.
            None => {
                let is_recent = |at: &Micros| *at < change.now + Micros(100_000);
                let merged_at = merged.as_ref().map(|merged| merged.at).filter(is_recent);
                change.now.max(own.at.max(merged_at.unwrap_or_default()) + Micros(1))
            }
        };
        if let Some(merged) = merged {
            merged.apply(change, at);
        }
        Ok((own.apply(change, at), at))
    }

    /// The merged value of a gauge with its id and name, if that is not its own value.
    #[inline]
    pub fn merged_value(&self, index: u32) -> Option<(u64, SeriesRef<'_>, Gauge)> {
        let own = self.own[index as usize];
        let merged = own.merged?;
        let (level, id) = self.merged[merged as usize];
        (level.value != own.level.value).then(|| (id, self.merged_names.at(merged), level.gauge()))
    }

    /// Takes a gauge's value from stored or imported data, unless a later one is known.
    pub fn restore(&mut self, series: SeriesRef<'_>, gauge: &Gauge) {
        let change = Change {
            value: gauge.last,
            is_delta: false,
            now: Micros(0),
            stamp: Some(gauge.last_at),
            lapsed_before: Micros(0),
        };
        if let Some(index) = self.look_up(series) {
            // Only a delta can be rejected.
            let _ = self.change(index, &change);
        }
    }

    /// Encodes each gauge as a dummy window `0..1`, so that a spool can save them as an archive.
    pub fn to_batch(&self) -> Batch {
        let mut batch = Batch::default();
        for (index, own) in (0..).zip(&self.own) {
            let aggregate = Aggregate::Gauge(own.level.gauge());
            batch.push_indexed(index, &Window { start: 0, end: 1, aggregate });
        }
        batch.set_series(self.names.clone());
        batch
    }

    pub fn contains(&self, series: SeriesRef<'_>) -> bool {
        self.names.get(series).is_some()
    }

    /// Forgets the gauges that `forget` picks, and gives them back.
    pub fn remove(&mut self, mut forget: impl FnMut(SeriesRef<'_>) -> bool) -> Vec<SeriesKey> {
        let (removed, kept): (Vec<u32>, Vec<u32>) =
            (0..self.own.len() as u32).partition(|&index| forget(self.names.at(index)));
        if removed.is_empty() {
            return Vec::new();
        }
        let old = std::mem::replace(self, Self { last_id: self.last_id, ..Self::default() });
        for index in kept {
            let Own { level, merged } = old.own[index as usize];
            let merged = merged.and_then(|merged| {
                let name = old.merged_names.at(merged);
                self.merged_names.get(name).or_else(|| {
                    self.merged.push(old.merged[merged as usize]);
                    self.merged_names.push(name)
                })
            });
            self.own.extend(self.names.push(old.names.at(index)).map(|_| Own { level, merged }));
        }
        removed.into_iter().map(|index| old.names.at(index).to_key()).collect()
    }

    /// Each gauge with its value, and when that was set.
    pub fn iter(&self) -> impl Iterator<Item = (SeriesRef<'_>, Gauge)> {
        (0..).zip(&self.own).map(|(index, own)| (self.names.at(index), own.level.gauge()))
    }

    /// Each merged value, under statsd's name.
    pub fn iter_merged(&self) -> impl Iterator<Item = (SeriesRef<'_>, Gauge)> {
        (0..).zip(&self.merged).map(|(index, it)| (self.merged_names.at(index), it.0.gauge()))
    }

    pub fn len(&self) -> usize {
        self.own.len()
    }
}
