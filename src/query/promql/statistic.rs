//! The statistics that are taken both across series, as `sum`, and over time, as `sum_over_time`.

use super::Promql;
use super::histogram::Histogram;
use super::series::Value;

/// A sum that keeps what rounding takes from it (Neumaier, 1974).
#[derive(Clone, Copy, Debug, Default)]
pub struct Sum {
    rounded: f64,
    error: f64,
}

impl Sum {
    pub fn plus(self, term: f64) -> Self {
        let rounded = self.rounded + term;
        let lost = match self.rounded.abs() >= term.abs() {
            _ if !rounded.is_finite() => 0.0,
            true => (self.rounded - rounded) + term,
            false => (term - rounded) + self.rounded,
        };
        Self { rounded, error: self.error + lost }
    }

    /// The terms that were added since it was `earlier`, however large the sum had grown by then.
    pub fn since(self, earlier: Self) -> f64 {
        (self.rounded - earlier.rounded) + (self.error - earlier.error)
    }
}

pub fn sum(terms: impl Iterator<Item = f64>) -> f64 {
    terms.fold(Sum::default(), Sum::plus).since(Sum::default())
}

pub fn mean(values: &[f64]) -> f64 {
    let (total, count) = (sum(values.iter().copied()), values.len() as f64);
    // The mean of values whose sum overflows may still be finite.
    if total.is_finite() { total / count } else { sum(values.iter().map(|value| value / count)) }
}

fn variance(values: &[f64]) -> f64 {
    // Measuring from the first value gives equal values a variance of exactly zero.
    let distances: Vec<_> = values.iter().map(|value| value - values[0]).collect();
    let mean = mean(&distances);
    sum(distances.iter().map(|distance| (distance - mean).powi(2))) / values.len() as f64
}

/// Interpolates between the two nearest values, as Prometheus does. NaN sorts lowest.
fn quantile(q: f64, values: &[f64]) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(|a, b| b.is_nan().cmp(&a.is_nan()).then(a.total_cmp(b)));
    let rank = q * (sorted.len() - 1) as f64;
    let (below, above) = (rank as usize, (rank as usize + 1).min(sorted.len() - 1));
    sorted[below] * (1.0 - rank.fract()) + sorted[above] * rank.fract()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Statistic {
    Sum,
    Avg,
    Min,
    Max,
    Count,
    Present,
    Stddev,
    Stdvar,
    Quantile,
}

impl Statistic {
    /// That of an aggregation, or of a function without its `_over_time`.
    pub fn named(name: &str) -> Option<Self> {
        Some(match name {
            "sum" => Self::Sum,
            "avg" => Self::Avg,
            "min" => Self::Min,
            "max" => Self::Max,
            "count" => Self::Count,
            "group" | "present" => Self::Present,
            "stddev" => Self::Stddev,
            "stdvar" => Self::Stdvar,
            "quantile" => Self::Quantile,
            _ => return None,
        })
    }
}

impl Promql<'_> {
    /// `statistic` of some floats and histograms, if it has a value. Only a quantile reads `q`.
    pub(super) fn statistic(
        &self,
        statistic: Statistic,
        q: f64,
        floats: &[f64],
        histograms: &[&Histogram],
    ) -> Option<Value> {
        let count = (floats.len() + histograms.len()) as f64;
        let float = match statistic {
            _ if count == 0.0 => return None,
            Statistic::Count => count,
            Statistic::Present => 1.0,
            Statistic::Sum | Statistic::Avg if !histograms.is_empty() => {
                if !floats.is_empty() {
                    self.warn("floats and histograms cannot be added, so their sum was left out");
                    return None;
                }
                let mut total = histograms[0].clone();
                for histogram in &histograms[1..] {
                    total.add(histogram);
                }
                let divisor = if statistic == Statistic::Avg { count } else { 1.0 };
                return Some(total.times(1.0 / divisor).into());
            }
            _ if !histograms.is_empty() => {
                self.inform_of_skipped_histogram();
                return self.statistic(statistic, q, floats, &[]);
            }
            Statistic::Sum => sum(floats.iter().copied()),
            Statistic::Avg => mean(floats),
            Statistic::Min => floats.iter().copied().fold(f64::NAN, f64::min),
            Statistic::Max => floats.iter().copied().fold(f64::NAN, f64::max),
            Statistic::Stddev => variance(floats).sqrt(),
            Statistic::Stdvar => variance(floats),
            Statistic::Quantile => self.quantile_or_limit(q, || quantile(q, floats)),
        };
        Some(float.into())
    }

    /// What `quantile` gives if `q` is from 0 to 1, and otherwise Prometheus's infinity or NaN.
    pub(super) fn quantile_or_limit(&self, q: f64, quantile: impl FnOnce() -> f64) -> f64 {
        if (0.0..=1.0).contains(&q) {
            return quantile();
        }
        self.warn("a quantile must be from 0 to 1, as in 0.99");
        q * f64::INFINITY
    }

    pub(super) fn inform_of_skipped_histogram(&self) {
        self.inform(
            "a histogram was left out where a number is needed: take its histogram_quantile, \
             histogram_count or histogram_avg first",
        );
    }
}
