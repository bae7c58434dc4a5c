//! Incremental quantiles (Chambers, James, Lambert and Vander Wiel 2006): the values at a fixed
//! set of probabilities. Two records merge by averaging their distribution functions and inverting.
//!
//! Probabilities are evenly spaced, and interpolated, on the logit scale. Values are interpolated
//! on the log scale if all are positive.

use std::cell::OnceCell;

use super::algorithm::{Algorithm, Range, sample_points};
use super::arithmetic::{between, fraction_between, read_weight, saturate};
use super::coins::Coins;
use super::estimate::Estimate;
use super::kernels;
use super::raw_values::RawValues;
use super::runs::{Coding, put_run, read_run_within};
use crate::base::codec::{DecodeError, Reader, ensure, put_number};

/// The logit of 0.9975, the highest probability short of the maximum.
const OUTERMOST: f64 = 5.988_961_416_889_864;
/// Counting stops here, where half a value, as a fraction of the whole, can still be told from zero.
const MAX_COUNT: f64 = 1e14;

fn logit(probability: f64) -> f64 {
    (probability / (1.0 - probability)).ln()
}

fn logistic(logit: f64) -> f64 {
    1.0 / (1.0 + (-logit).exp())
}

#[derive(Debug, Clone)]
pub struct Iq {
    levels: usize,
    /// The value at each level, from the minimum to the maximum; none before the first update.
    quantiles: Vec<f64>,
    /// The number of values, whatever they weigh.
    count: f64,
    weight: f64,
}

impl Iq {
    pub fn new(levels: u16) -> Self {
        Self { levels: levels.into(), quantiles: Vec::new(), count: 0.0, weight: 0.0 }
    }

    pub fn merge(&mut self, other: &Self) {
        if self.quantiles.is_empty() && self.levels == other.levels {
            return self.clone_from(other);
        }
        self.update(&other.quantiles, other.count, other.weight, other.distribution());
    }

    /// The logit of each level's probability. The extremes keep half a value's weight.
    fn logits(&self) -> impl Fn(usize) -> f64 + use<> {
        let (last, limit) = (self.levels - 1, logit(1.0 - 0.5 / self.count));
        move |level| match level {
            0 => -limit,
            _ if level == last => limit,
            _ => (OUTERMOST * (2.0 * (level - 1) as f64 / (last - 2) as f64 - 1.0))
                .clamp(-limit, limit),
        }
    }

    fn scale(&self) -> Scale {
        Scale { logged: self.quantiles.first().is_some_and(|&min| min > 0.0) }
    }

    /// The fraction of the weight strictly below a value.
    fn distribution(&self) -> impl Fn(f64) -> f64 {
        let (logits, scale) = (self.logits(), self.scale());
        let scaled: Vec<_> = self.quantiles.iter().map(|&quantile| scale.of(quantile)).collect();
        move |value| match self.quantiles.partition_point(|&quantile| quantile < value) {
            0 => 0.0,
            above if above == self.levels => 1.0,
            above => {
                let way = fraction_between(scaled[above - 1], scaled[above], scale.of(value));
                logistic(between(logits(above - 1), logits(above), way))
            }
        }
    }

    /// Averages in a distribution with corners at `values`, given by its fraction below any value.
    fn update(&mut self, values: &[f64], count: f64, weight: f64, theirs: impl Fn(f64) -> f64) {
        let mut corners = self.quantiles.clone();
        kernels::merge_into(&mut corners, values);
        corners.dedup();
        let their_part = weight / (self.weight + weight);
        let mut updated = Self {
            levels: self.levels,
            quantiles: vec![corners[0]],
            count: (self.count + count).min(MAX_COUNT),
            weight: saturate(self.weight + weight),
        };
        let ours = self.distribution();
        let average = |value| ours(value) * (1.0 - their_part) + theirs(value) * their_part;
        let fractions = vec![[OnceCell::new(), OnceCell::new()]; corners.len()];
        let below = |corner: usize| *fractions[corner][0].get_or_init(|| average(corners[corner]));
        let through = |corner: usize| {
            *fractions[corner][1].get_or_init(|| average(corners[corner].next_up()))
        };
        let (logits, scale) = (updated.logits(), updated.scale());
        let finite_logit =
            |fraction: f64| logit(fraction.clamp(0.25 / updated.count, 1.0 - 0.25 / updated.count));
        let (last, mut high) = (corners.len() - 1, 0);
        for level in 1..self.levels - 1 {
            let probability = logistic(logits(level));
            high = gallop(high, last, |corner| through(corner) < probability);
            let mut quantile = corners[high];
            if high > 0 && below(high) > probability {
                let (from, to) = (below(high - 1), through(high));
                let way = fraction_between(finite_logit(from), finite_logit(to), logits(level));
                quantile = scale.between(corners[high - 1], quantile, way);
            }
            updated.quantiles.push(quantile.max(updated.quantiles[level - 1]) + 0.0);
        }
        updated.quantiles.push(corners[last]);
        drop(ours);
        *self = updated;
    }

    pub fn decode(levels: u16, reader: &mut Reader, range: Range) -> Result<Self, DecodeError> {
        let (count, weight) = (reader.number_in(1.0, MAX_COUNT)?, read_weight(reader)?);
        let quantiles = read_run_within(reader, levels.into(), range)?;
        ensure(
            (quantiles[0], quantiles[quantiles.len() - 1]) == range,
            "a record lacks its extremes",
        )?;
        Ok(Self { levels: levels.into(), quantiles, count, weight })
    }
}

/// The first index from `start` that is not before the goal, or else `end`. Takes few calls when
/// the goal is near.
fn gallop(mut start: usize, mut end: usize, is_before: impl Fn(usize) -> bool) -> usize {
    let mut step = 0;
    while start < end {
        let probe = start + step.min((end - start) / 2);
        if is_before(probe) {
            start = probe + 1
        } else {
            end = probe
        }
        step = 2 * step + 1;
    }
    start
}

#[derive(Clone, Copy)]
struct Scale {
    logged: bool,
}

impl Scale {
    fn of(self, value: f64) -> f64 {
        if self.logged { value.ln() } else { value }
    }

    fn between(self, low: f64, high: f64, way: f64) -> f64 {
        match self.logged {
            true => between(low.ln(), high.ln(), way).exp().clamp(low, high),
            false => between(low, high, way),
        }
    }
}

impl Algorithm for Iq {
    fn absorb(&mut self, raw: &mut RawValues, _: &mut Coins) {
        raw.sort();
        let mut below = vec![0.0];
        raw.points().for_each(|(_, weight)| below.push(below[below.len() - 1] + weight));
        let (values, total) = (raw.values(), below[raw.len()]);
        let fraction = |value: f64| below[values.partition_point(|&other| other < value)] / total;
        self.update(values, values.len() as f64, total, fraction);
    }

    fn total_weight(&self) -> f64 {
        self.weight
    }

    fn quantile(&self, q: f64, _: Range) -> Estimate {
        let (logits, target) = (self.logits(), logit(q));
        let above =
            (1..self.levels - 1).find(|&level| logits(level) >= target).unwrap_or(self.levels - 1);
        let way = fraction_between(logits(above - 1), logits(above), target);
        Estimate::unbounded(self.scale().between(
            self.quantiles[above - 1],
            self.quantiles[above],
            way,
        ))
    }

    fn fraction_below(&self, value: f64, _: Range) -> f64 {
        self.distribution()(value)
    }

    fn points(&self, range: Range) -> Vec<(f64, f64)> {
        sample_points(self, range)
    }

    fn heap_bytes(&self) -> usize {
        self.quantiles.capacity() * size_of::<f64>()
    }

    fn encode(&self, out: &mut Vec<u8>, _: Range, coding: Coding) {
        put_number(out, self.count);
        put_number(out, self.weight);
        put_run(out, &self.quantiles, coding);
    }
}
