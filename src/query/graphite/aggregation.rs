//! Ways to make one value of several. A null is NaN throughout.

use std::str::FromStr;

use super::{Result, invalid};
use crate::query::QueryError as Error;

/// A point without a value. Arithmetic carries it along.
pub const NULL: f64 = f64::NAN;

/// What Graphite's `aggFunc` arguments name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Aggregation {
    #[default]
    Average,
    AverageZero,
    Sum,
    Min,
    Max,
    First,
    Last,
    Median,
    Diff,
    Stddev,
    Count,
    Range,
    Multiply,
}

const NAMES: [(&str, Aggregation); 17] = [
    ("average", Aggregation::Average),
    ("avg", Aggregation::Average),
    ("avg_zero", Aggregation::AverageZero),
    ("sum", Aggregation::Sum),
    ("total", Aggregation::Sum),
    ("min", Aggregation::Min),
    ("max", Aggregation::Max),
    ("first", Aggregation::First),
    ("last", Aggregation::Last),
    ("current", Aggregation::Last),
    ("median", Aggregation::Median),
    ("diff", Aggregation::Diff),
    ("stddev", Aggregation::Stddev),
    ("count", Aggregation::Count),
    ("range", Aggregation::Range),
    ("rangeOf", Aggregation::Range),
    ("multiply", Aggregation::Multiply),
];

impl Aggregation {
    pub fn names() -> Vec<&'static str> {
        NAMES.iter().map(|entry| entry.0).collect()
    }

    pub fn name(self) -> &'static str {
        NAMES.iter().find(|entry| entry.1 == self).map_or("", |entry| entry.0)
    }

    /// As [`Self::of`], but null unless the share `x_files_factor` of `places` points have a value.
    pub fn of_enough(self, values: &[f64], places: f64, x_files_factor: f64) -> f64 {
        let is_sparse = x_files_factor > 0.0 && Self::Count.of(values) / places < x_files_factor;
        if is_sparse { NULL } else { self.of(values) }
    }

    /// As [`Self::of`], for all of a series' points. Those that count nulls give 0 for nothing else.
    pub fn of_series(self, values: &[f64]) -> f64 {
        let value = self.of(values);
        if value.is_nan() && matches!(self, Self::Count | Self::AverageZero) { 0.0 } else { value }
    }

    /// Aggregates `values`. Nulls are skipped, except in a product. Nothing but nulls gives null.
    pub fn of(self, values: &[f64]) -> f64 {
        let mut known = values.iter().copied().filter(|value| !value.is_nan());
        let Some(first) = known.clone().next() else { return NULL };
        let count = || known.clone().count() as f64;
        match self {
            // A sum of equal values can round, and a thinned percentile must stay a value that was sent.
            Self::Average if known.clone().all(|value| value == first) => first,
            Self::Average => Self::Sum.of(values) / count(),
            Self::AverageZero => Self::Sum.of(values) / values.len() as f64,
            Self::Sum => known.sum(),
            Self::Min => known.fold(first, f64::min),
            Self::Max => known.fold(first, f64::max),
            Self::First => first,
            Self::Last => known.next_back().unwrap_or(first),
            Self::Median => {
                let mut sorted: Vec<_> = known.collect();
                sorted.sort_unstable_by(f64::total_cmp);
                (sorted[(sorted.len() - 1) / 2] + sorted[sorted.len() / 2]) / 2.0
            }
            Self::Diff => known.skip(1).fold(first, |rest, value| rest - value),
            Self::Stddev => {
                let (mean, count) = (Self::Average.of(values), count());
                (known.map(|value| (value - mean).powi(2)).sum::<f64>() / count).sqrt()
            }
            Self::Count => count(),
            Self::Range => Self::Max.of(values) - Self::Min.of(values),
            Self::Multiply => values.iter().product(),
        }
    }
}

impl FromStr for Aggregation {
    type Err = Error;

    /// Takes `sumSeries` for `sum`, and so on.
    fn from_str(name: &str) -> Result<Self> {
        let short = name.strip_suffix("Series").unwrap_or(name);
        NAMES.iter().find(|entry| entry.0 == short).map(|entry| entry.1).ok_or_else(|| {
            invalid(format!("unknown aggregation {name:?}: use {}", Self::names().join(", ")))
        })
    }
}
