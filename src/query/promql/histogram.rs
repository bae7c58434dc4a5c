//! PromQL's histogram value, held as sketches. It has buckets only when a reply is written.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::format::prometheus::{Scale, native_index};
use crate::model::{Timer, Totals};
use crate::sketch::{Sketch, View, by_value, weight_to_reach};

/// How many parts an added one is compared with, so that adding many unlike ones takes linear time.
const PARTS_SEARCHED: usize = 8;

/// A weighted sum of distributions. Mostly it has one part, or none if it is empty.
#[derive(Clone, Debug)]
pub struct Histogram {
    /// The resolution of its buckets: each is `2^2^-schema` times as wide as the one before.
    schema: i32,
    parts: Vec<Part>,
}

/// A sketch of stored values. It cannot be rescaled, so only parts of one scale and weight merge.
#[derive(Clone, Debug)]
struct Part {
    sketch: Arc<Sketch>,
    totals: Totals,
    scale: Scale,
    /// What each value counts for, such as one over the seconds of a rate. Below zero after a subtraction.
    weight: f64,
}

/// A native bucket that is not empty.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bucket {
    pub lower: f64,
    pub upper: f64,
    pub count: f64,
}

impl Part {
    fn count(&self) -> f64 {
        self.totals.count * self.weight
    }

    /// How many of the values in `view` are at most `bound` once they are scaled.
    fn count_at_most(&self, view: &View, bound: f64) -> f64 {
        let Scale { divisor, factor } = self.scale;
        // Undoing the scale rounds, so a value on the bound is looked for among the neighbours too.
        let near = bound / factor * divisor;
        let neighbours = [
            near.next_down().next_down(),
            near.next_down(),
            near,
            near.next_up(),
            near.next_up().next_up(),
        ];
        let mut inside = neighbours.into_iter().filter(|&it| self.scale.apply(it) <= bound);
        let fraction = if factor > 0.0 {
            view.rank(inside.next_back().unwrap_or(near))
        } else if factor < 0.0 {
            1.0 - view.rank_below(inside.next().unwrap_or(near))
        } else {
            f64::from(bound >= 0.0)
        };
        // Three sevenths of seven values are three.
        let count = fraction * self.totals.count;
        let is_whole = (count - count.round()).abs() <= 1e-12 * count;
        self.weight * if is_whole && fraction < 1.0 { count.round() } else { count }
    }
}

impl Histogram {
    pub fn empty(schema: i32) -> Self {
        Self { schema, parts: Vec::new() }
    }

    /// Adds the values of a stored timer, each counting `weight` times.
    pub fn add_timer(&mut self, timer: Timer, scale: Scale, weight: f64) {
        self.add_part(Part {
            sketch: Arc::from(timer.sketch),
            totals: timer.weighted,
            scale,
            weight,
        });
    }

    pub fn add(&mut self, other: &Self) {
        self.schema = self.schema.min(other.schema);
        for part in &other.parts {
            self.add_part(part.clone());
        }
    }

    fn add_part(&mut self, added: Part) {
        let mut recent = self.parts.iter_mut().rev().take(PARTS_SEARCHED);
        match recent.find(|part| (part.scale, part.weight) == (added.scale, added.weight)) {
            Some(part) => {
                Arc::make_mut(&mut part.sketch).merge(&added.sketch);
                part.totals.merge(&added.totals);
            }
            None => self.parts.push(added),
        }
    }

    /// The same values, each counting `factor` times as much.
    pub fn times(&self, factor: f64) -> Self {
        let mut product = self.clone();
        for part in &mut product.parts {
            part.weight *= factor;
        }
        product
    }

    pub fn plus(&self, other: &Self) -> Self {
        let mut sum = self.clone();
        sum.add(other);
        sum
    }

    /// Whether it is a difference, whose estimates have the errors of both sides.
    pub fn is_difference(&self) -> bool {
        self.parts.iter().any(|part| part.weight < 0.0)
    }

    pub fn count(&self) -> f64 {
        self.parts.iter().fold(0.0, |count, part| count + part.count())
    }

    pub fn sum(&self) -> f64 {
        self.parts
            .iter()
            .fold(0.0, |sum, part| sum + part.scale.apply(part.totals.sum) * part.weight)
    }

    /// The population's variance, from exact totals.
    pub fn variance(&self) -> f64 {
        let mean = self.sum() / self.count();
        let squared_deviation = |part: &Part| {
            let own = part.scale.apply(part.scale.apply(part.totals.squared_deviation));
            let gap = part.scale.apply(part.totals.mean().unwrap_or(0.0)) - mean;
            own * part.weight + gap * gap * part.count()
        };
        self.parts.iter().map(squared_deviation).sum::<f64>() / self.count()
    }

    /// The smallest value with the fraction `q` of the count at or below it. NaN if there are no values.
    pub fn quantile(&self, q: f64) -> f64 {
        let count = self.count();
        if count <= 0.0 || !count.is_finite() {
            return f64::NAN;
        }
        if let [part] = &self.parts[..]
            && part.scale.factor > 0.0
        {
            return part.sketch.quantile(q).map_or(f64::NAN, |it| part.scale.apply(it.value));
        }
        let (wanted, mut reached, mut found) = (weight_to_reach(q, count), 0.0, f64::NAN);
        for (value, weight) in self.points() {
            reached += weight;
            if weight > 0.0 {
                found = value;
                if reached >= wanted {
                    break;
                }
            }
        }
        found
    }

    /// How many values are at most each of `bounds`.
    pub fn counts_at_most(&self, bounds: &[f64]) -> Vec<f64> {
        let mut counts = vec![0.0; bounds.len()];
        for part in &self.parts {
            let view = part.sketch.view();
            for (count, &bound) in counts.iter_mut().zip(bounds) {
                *count += part.count_at_most(&view, bound);
            }
        }
        counts
    }

    /// Distinct values in ascending order, and what each counts for.
    fn points(&self) -> Vec<(f64, f64)> {
        let mut points = Vec::new();
        for part in &self.parts {
            let view = part.sketch.view();
            let each = part.count() / view.total_weight();
            // Adding zero turns -0 into 0.
            points.extend(view.points().map(|it| (part.scale.apply(it.0) + 0.0, it.1 * each)));
        }
        points.sort_by(by_value);
        let merged = points.chunk_by(|a, b| a.0 == b.0).filter_map(|equal| {
            let weight: f64 = equal.iter().map(|point| point.1).sum();
            let is_cancelled = weight.abs() <= 1e-12 * equal[0].1.abs();
            (!is_cancelled).then_some((equal[0].0, weight))
        });
        merged.collect()
    }

    /// The native buckets, in ascending order.
    pub fn buckets(&self) -> Vec<Bucket> {
        // By sign, and then by an index that ascends with the value.
        let mut counts = BTreeMap::<(i32, i32), f64>::new();
        for (value, weight) in self.points() {
            let sign = i32::from(value > 0.0) - i32::from(value < 0.0);
            let size = value.abs().min(f64::MAX);
            let index = if sign == 0 { 0 } else { sign * native_index(size, self.schema) };
            *counts.entry((sign, index)).or_default() += weight;
        }
        let bound = |index: i32| (f64::from(index) * f64::from(-self.schema).exp2()).exp2();
        let bucket = |((sign, index), count)| match sign {
            1 => Bucket { lower: bound(index - 1), upper: bound(index), count },
            0 => Bucket { lower: 0.0, upper: 0.0, count },
            _ => Bucket { lower: -bound(-index), upper: -bound(-index - 1), count },
        };
        counts.into_iter().map(bucket).collect()
    }

    /// The memory that it holds, as if no other histogram shared its sketches.
    pub fn bytes(&self) -> usize {
        let of_part = |part: &Part| size_of::<(Part, Sketch)>() + part.sketch.heap_bytes();
        size_of::<Self>() + self.parts.iter().map(of_part).sum::<usize>()
    }
}

impl PartialEq for Histogram {
    fn eq(&self, other: &Self) -> bool {
        (self.count(), self.sum()) == (other.count(), other.sum())
            && self.buckets() == other.buckets()
    }
}
