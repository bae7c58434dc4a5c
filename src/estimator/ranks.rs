//! Arithmetic on ranks and values that the algorithms share.

use crate::sketch::kernels::sort;
use crate::sketch::{by_value, half_gap, weight_to_reach};

/// The exact `q` quantile of a sorted slice, which must not be empty.
pub fn exact_quantile(sorted: &[f64], q: f64) -> f64 {
    let rank = weight_to_reach(q, sorted.len() as f64).ceil() as usize;
    sorted[rank.clamp(1, sorted.len()) - 1]
}

/// The exact quantiles of values in any order, of which there must be one at least.
pub(super) fn sample_quantiles(values: &[f64], qs: &[f64]) -> Vec<f64> {
    let mut sorted = values.to_vec();
    sort(&mut sorted);
    qs.iter().map(|&q| exact_quantile(&sorted, q)).collect()
}

/// How far `q` lies outside the fractions of `sorted` that `answer` is the quantile of.
pub fn rank_error(sorted: &[f64], q: f64, answer: f64) -> f64 {
    let total = sorted.len() as f64;
    let below = sorted.partition_point(|&v| v < answer) as f64 / total;
    let through = sorted.partition_point(|&v| v <= answer) as f64 / total;
    (below - q).max(q - through).max(0.0)
}

/// Quantiles of `(value, weight)` pairs, of which there must be one at least.
pub(super) fn weighted_quantiles(mut items: Vec<(f64, f64)>, qs: &[f64]) -> Vec<f64> {
    items.sort_unstable_by(by_value);
    let mut total = 0.0;
    for (_, weight) in &mut items {
        total += *weight;
        *weight = total;
    }
    let answer = |&q: &f64| {
        let index = items.partition_point(|item| item.1 < weight_to_reach(q, total));
        items[index.min(items.len() - 1)].0
    };
    qs.iter().map(answer).collect()
}

/// What a deterministic summary knows for certain about one value that it kept.
#[derive(Clone, Copy, Debug)]
pub(super) struct Bracket {
    pub value: f64,
    /// The most weight that can come before the value.
    pub most_before: f64,
    /// The least weight that there can be up to and including it.
    pub least_through: f64,
}

/// For each quantile, the kept value whose worst possible rank error is least.
pub(super) fn safest_quantiles(brackets: &[Bracket], total: f64, qs: &[f64]) -> Vec<f64> {
    let answer = |&q: &f64| {
        let rank = weight_to_reach(q, total);
        let risk = |b: &&Bracket| (rank - b.least_through).max(b.most_before - rank);
        let safest = brackets.iter().min_by(|a, b| risk(a).total_cmp(&risk(b)));
        safest.map_or(f64::NAN, |bracket| bracket.value)
    };
    qs.iter().map(answer).collect()
}

/// The height at `x` of the line through two points, held between their heights.
pub(super) fn along(x: f64, (x0, y0): (f64, f64), (x1, y1): (f64, f64)) -> f64 {
    let fraction = half_gap(x0, x) / half_gap(x0, x1);
    if fraction > 0.0 && fraction < 1.0 {
        let half_rise = fraction * half_gap(y0, y1);
        (y0 + half_rise + half_rise).max(y0.min(y1)).min(y0.max(y1))
    } else if x < x1 {
        y0
    } else {
        y1
    }
}

/// The height at `x` of the polyline through `points`, which ascend in `x`. It is flat beyond them.
pub(super) fn interpolate(points: &[(f64, f64)], x: f64) -> f64 {
    match points.partition_point(|point| point.0 < x) {
        0 => points[0].1,
        next if next == points.len() => points[next - 1].1,
        next => along(x, points[next - 1], points[next]),
    }
}

/// Those of `fractions` that lie strictly between 0 and 1, ascending and distinct.
pub(super) fn inner_quantiles(fractions: impl IntoIterator<Item = f64>) -> Vec<f64> {
    let mut fractions: Vec<f64> = fractions.into_iter().filter(|&q| q > 0.0 && q < 1.0).collect();
    sort(&mut fractions);
    fractions.dedup();
    fractions
}

pub(super) fn heap_bytes<T>(items: &Vec<T>) -> usize {
    items.capacity() * size_of::<T>()
}
