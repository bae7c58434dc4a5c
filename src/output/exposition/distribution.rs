//! A timer as a summary or a histogram, with totals since its first value.

use std::sync::Arc;

use super::summary::RecentValues;
use crate::base::Micros;
use crate::format::prometheus::{MetricOptions, NativeBuckets, ObserverType, Reading};

/// As many as leave a series in two cache lines.
const PENDING_VALUES: usize = 10;
/// A scrape cannot hold a count over 2⁶³. Only absurd sample rates get here, and the series then starts again.
const MAX_COUNT: u64 = 1 << 62;

/// Values wait here, beside their series, so that several share the cache misses of adding them.
pub struct Distribution {
    /// When the open age bucket ends. The pending values belong in it.
    pending_until: Micros,
    /// How many times each pending value counts.
    weight: u64,
    length: u8,
    pending: [f64; PENDING_VALUES],
    totals: Box<Totals>,
}

struct Totals {
    /// The options of its first value. It keeps them through a reload, so that no bucket's count falls.
    options: Arc<MetricOptions>,
    count: u64,
    sum: f64,
    shape: Shape,
}

#[allow(clippy::large_enum_variant, reason = "it is boxed already, and most are summaries")]
enum Shape {
    Summary(RecentValues),
    /// A count for each bound, and the native buckets.
    Histogram(Box<[u64]>, Option<NativeBuckets>),
}

impl Totals {
    fn new(options: Arc<MetricOptions>, seed: u64, now: Micros) -> Self {
        let shape = match options.observer_type {
            ObserverType::Summary => Shape::Summary(RecentValues::new(&options, seed, now)),
            ObserverType::Histogram => {
                let native = |schema| NativeBuckets::new(schema, options.native_max_buckets);
                Shape::Histogram(
                    vec![0; options.buckets.len()].into(),
                    options.native_schema.map(native),
                )
            }
        };
        Self { options, count: 0, sum: 0.0, shape }
    }

    fn extend(&mut self, values: &[f64], weight: u64) {
        self.count += values.len() as u64 * weight;
        self.sum = values.iter().fold(self.sum, |sum, value| sum + value * weight as f64);
        match &mut self.shape {
            Shape::Summary(recent) => recent.extend(values, weight as f64),
            Shape::Histogram(counts, native) => {
                for &value in values {
                    let bucket = self.options.buckets.partition_point(|&bound| bound < value);
                    if let Some(count) = counts.get_mut(bucket) {
                        *count += weight;
                    }
                    if let Some(native) = native {
                        native.add(value, weight);
                    }
                }
            }
        }
    }
}

impl Distribution {
    /// `seed` must be evenly spread.
    pub fn new(options: Arc<MetricOptions>, seed: u64, now: Micros) -> Self {
        let totals = Box::new(Totals::new(options, seed, now));
        Self { pending_until: now, weight: 1, length: 0, pending: [0.0; PENDING_VALUES], totals }
    }

    /// Counts `value` `weight` times.
    #[inline]
    pub fn add(&mut self, value: f64, weight: u64, now: Micros) {
        let is_full = usize::from(self.length) == PENDING_VALUES;
        if is_full || weight != self.weight || now >= self.pending_until {
            self.settle(now);
            self.weight = weight;
        }
        self.pending[usize::from(self.length)] = value;
        self.length += 1;
    }

    /// Adds the pending values to the totals, and brings those up to `now`.
    fn settle(&mut self, now: Micros) {
        if self.totals.count > MAX_COUNT {
            *self.totals = Totals::new(self.totals.options.clone(), 0, now);
        }
        let length = std::mem::take(&mut self.length);
        self.totals.extend(&self.pending[..length.into()], self.weight);
        self.pending_until = match &mut self.totals.shape {
            Shape::Summary(recent) => recent.advance(now),
            Shape::Histogram(..) => Micros(i64::MAX),
        };
    }

    /// `values` is a buffer for a summary's quantiles.
    pub fn read<'a>(&'a mut self, now: Micros, values: &'a mut Vec<f64>) -> Reading<'a> {
        self.settle(now);
        let Totals { options, count, sum, shape } = &mut *self.totals;
        let (count, sum) = (*count, *sum);
        match shape {
            Shape::Summary(recent) => {
                values.clear();
                recent.quantiles(&options.quantiles, values);
                Reading::Summary { count, sum, quantiles: &options.quantiles, values }
            }
            Shape::Histogram(counts, native) => {
                let (bounds, native) = (&options.buckets, native.as_ref());
                Reading::Histogram { count, sum, bounds, counts, native }
            }
        }
    }
}
