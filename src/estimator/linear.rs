//! The linear compactor sketch (Schiefer, Chen, Indyk, Narayanan, Silwal and Wagner 2023).
//!
//! The top `t` levels of KLL become one piecewise-linear rank function of at most `t * k` points,
//! which suits smooth data. Its answers are interpolated, and its error is not bounded.

use super::Streaming;
use super::ranks::{along, heap_bytes, interpolate};
use super::sampler_kll::SamplerKll;
use crate::sketch::{by_value, half_gap};

/// A value and the weight up to it. Two points with one value are a jump.
type Point = (f64, f64);

/// Halvings of the tolerance in the search for the best compaction.
const BISECTIONS: usize = 28;

#[derive(Clone, Debug)]
pub(super) struct Linear {
    k: usize,
    t: usize,
    kll: SamplerKll,
    ranks: Vec<Point>,
    /// `(value, weight)` pairs from the KLL levels, which join `ranks` at the next compaction.
    pending: Vec<(f64, f64)>,
    /// The weight in `ranks` and `pending`.
    weight: f64,
}

impl Linear {
    pub fn new(k: usize, t: usize, seed: u64) -> Self {
        let kll = SamplerKll::new(k, 1, t, seed);
        Self { k, t, kll, ranks: Vec::new(), pending: Vec::new(), weight: 0.0 }
    }

    fn compact(&mut self) {
        self.pending.sort_unstable_by(by_value);
        self.ranks = simplify(&add(&self.ranks, &ramps(&self.pending)), self.t * self.k / 2);
        self.pending.clear();
        self.pending.shrink_to(self.t * self.k / 2);
    }
}

/// The rank function of sorted pairs, with each weight spread to both sides of its value.
///
/// The paper spreads it all to the left, which overstates every rank by half a weight per batch.
fn ramps(sorted: &[(f64, f64)]) -> Vec<Point> {
    let mut total = 0.0;
    let mut points: Vec<Point> = sorted.first().map(|first| (first.0, 0.0)).into_iter().collect();
    for &(value, weight) in sorted {
        points.push((value, total + weight / 2.0));
        total += weight;
    }
    points.extend(sorted.last().map(|last| (last.0, total)));
    points
}

/// The exact rank function of sorted pairs.
fn steps(sorted: &[(f64, f64)]) -> Vec<Point> {
    let mut total = 0.0;
    let jump = |&(value, weight): &(f64, f64)| {
        let before = total;
        total += weight;
        [(value, before), (value, total)]
    };
    sorted.iter().flat_map(jump).collect()
}

/// The ranks just before and just after `value`.
fn limits(points: &[Point], value: f64) -> (f64, f64) {
    let start = points.partition_point(|point| point.0 < value);
    let equal = points[start..].iter().take_while(|point| point.0 == value);
    let rank = match (equal.last(), start.checked_sub(1), points.get(start)) {
        (Some(last), _, Some(first)) => return (first.1, last.1),
        (_, Some(previous), Some(&next)) => along(value, points[previous], next),
        (_, Some(previous), None) => points[previous].1,
        (_, None, _) => 0.0,
    };
    (rank, rank)
}

fn add(a: &[Point], b: &[Point]) -> Vec<Point> {
    let mut values: Vec<f64> = a.iter().chain(b).map(|point| point.0).collect();
    values.sort_by(f64::total_cmp);
    values.dedup();
    let mut sum = Vec::with_capacity(values.len() + 2);
    for value in values {
        let (a, b) = (limits(a, value), limits(b, value));
        sum.push((value, a.0 + b.0));
        if a.1 + b.1 > a.0 + b.0 {
            sum.push((value, a.1 + b.1));
        }
    }
    sum
}

/// At most `budget` of the points, ends included, chosen so that the largest change of rank is least.
fn simplify(points: &[Point], budget: usize) -> Vec<Point> {
    if points.len() <= budget {
        return points.to_vec();
    }
    let last = points.len() - 1;
    let mut best: Vec<Point> = (0..budget).map(|i| points[i * last / (budget - 1)]).collect();
    let (mut too_tight, mut enough) = (0.0, largest_change(points, &best));
    for _ in 0..BISECTIONS {
        let tolerance = f64::midpoint(too_tight, enough);
        let kept = fewest_within(points, tolerance);
        if kept.len() <= budget {
            (best, enough) = (kept, tolerance);
        } else {
            too_tight = tolerance;
        }
    }
    best
}

fn largest_change(points: &[Point], kept: &[Point]) -> f64 {
    let change = |&(value, rank): &Point| {
        let (before, after) = limits(kept, value);
        (before - rank).max(rank - after)
    };
    points.iter().map(change).fold(0.0, f64::max)
}

/// The shortest path from first point to last over chords that pass every skipped point within `tolerance`.
fn fewest_within(points: &[Point], tolerance: f64) -> Vec<Point> {
    // For each point: the chords needed to reach it, and where the last of them starts.
    let mut reached: Vec<(usize, usize)> =
        (0..points.len()).map(|i| (i, i.saturating_sub(1))).collect();
    for (from, &(value, rank)) in points.iter().enumerate() {
        let chords = reached[from].0 + 1;
        let (mut flattest, mut steepest) = (f64::NEG_INFINITY, f64::INFINITY);
        for (to, point) in points.iter().enumerate().skip(from + 1) {
            let (run, rise) = (half_gap(value, point.0), point.1 - rank);
            let fits = to == from + 1 || (flattest..=steepest).contains(&(rise / run));
            if fits && chords < reached[to].0 {
                reached[to] = (chords, from);
            }
            flattest = flattest.max((rise - tolerance) / run);
            steepest = steepest.min((rise + tolerance) / run);
            if flattest > steepest || flattest == f64::INFINITY {
                break;
            }
        }
    }
    let path = std::iter::successors(Some(points.len() - 1), |&at| (at > 0).then(|| reached[at].1));
    let mut kept: Vec<Point> = path.map(|index| points[index]).collect();
    kept.reverse();
    kept
}

impl Streaming for Linear {
    fn insert(&mut self, value: f64) {
        let top = self.kll.height();
        let unit = (1_u64 << top) as f64;
        self.kll.push(value, &mut |height, value| {
            if height == top {
                self.pending.push((value, unit));
                self.weight += unit;
            }
        });
        if self.ranks.len() + self.pending.len() > self.t * self.k {
            self.compact();
        }
        // The paper leaves growth open. This is when the levels replaced would have overflowed.
        if self.weight >= unit * (self.k << self.t) as f64 {
            self.kll.grow();
        }
    }

    fn quantiles(&mut self, qs: &[f64]) -> Vec<f64> {
        let mut items: Vec<(f64, f64)> = self.kll.items(usize::MAX).collect();
        items.extend(&self.pending);
        if self.ranks.is_empty() {
            return super::ranks::weighted_quantiles(items, qs);
        }
        items.sort_unstable_by(by_value);
        let inverse: Vec<(f64, f64)> =
            add(&self.ranks, &steps(&items)).iter().map(|p| (p.1, p.0)).collect();
        let total = inverse[inverse.len() - 1].0;
        qs.iter().map(|q| interpolate(&inverse, q * total)).collect()
    }

    fn bytes(&self) -> usize {
        self.kll.bytes() + heap_bytes(&self.ranks) + heap_bytes(&self.pending)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::estimator::samples::{fed, normal, shuffled, worst_rank_error};

    fn curve(count: usize, seed: u64) -> Vec<Point> {
        let mut pairs: Vec<(f64, f64)> =
            normal(count, seed).into_iter().map(|v| (v.exp(), 1.0)).collect();
        pairs.sort_by(by_value);
        add(&[], &ramps(&pairs))
    }

    #[test]
    fn compaction_keeps_the_total_and_the_ranks_of_kept_points() {
        let points = curve(400, 1);
        let kept = simplify(&points, 200);
        assert!(kept.len() <= 200 && kept.iter().all(|point| points.contains(point)));
        assert_eq!((kept[0].1, kept[kept.len() - 1].1), (0.0, 400.0));
    }

    #[test]
    fn compaction_is_as_good_as_exhaustive_search() {
        for seed in 0..10 {
            let points = curve(10, seed);
            let ends = 1 | 1 << (points.len() - 1);
            let subsets = (0..1_u32 << points.len())
                .filter(|set| set & ends == ends && set.count_ones() <= 6);
            let change = |set: u32| {
                let kept: Vec<Point> =
                    (0..points.len()).filter(|i| set >> i & 1 == 1).map(|i| points[i]).collect();
                largest_change(&points, &kept)
            };
            let least = subsets.map(change).fold(f64::INFINITY, f64::min);
            assert!(largest_change(&points, &simplify(&points, 6)) <= least + 1e-6, "seed {seed}");
        }
    }

    #[test]
    fn smooth_data_is_summarised_better_than_by_kll_of_the_same_k() {
        let (mut linear, mut plain) = (0.0, 0.0);
        for seed in 0..4 {
            let values = shuffled(30_000, seed);
            linear += worst_rank_error(&mut fed(Linear::new(100, 2, seed), &values), &values);
            plain += worst_rank_error(&mut fed(SamplerKll::new(100, 1, 0, seed), &values), &values);
        }
        assert!(linear < plain, "{linear} against {plain}");
    }
}
