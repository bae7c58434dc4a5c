//! Computes statsd's timer fields, by statsd's rules.
//!
//! While the sketch holds every value, each operation is statsd's in statsd's order, so the results
//! are the same bit for bit. Beyond that, totals are exact and ranks come from the sketch.

use std::borrow::Cow;

use super::timer_field::{PercentileField, TimerField};
use crate::model::{Timer, Totals};
use crate::sketch::View;

/// A timer, prepared for many fields.
pub struct TimerValues<'a> {
    /// How many values were sent.
    samples: f64,
    /// The same, scaled by sample rate.
    count: f64,
    values: Values<'a>,
}

enum Values<'a> {
    /// Every value, in ascending order.
    All(Cow<'a, [f64]>),
    Sketched(Box<View>, &'a Totals),
}

impl<'a> TimerValues<'a> {
    /// A timer that had no values.
    pub const IDLE: Self =
        Self { samples: 0.0, count: 0.0, values: Values::All(Cow::Borrowed(&[])) };

    pub fn new(timer: &'a Timer) -> Self {
        let samples = timer.unweighted.count;
        let exact = timer.sketch.exact_values().filter(|(all, _)| all.len() as f64 == samples);
        if let Some((all, weight)) = exact {
            let count = all.iter().fold(0.0, |count, _| count + weight);
            return Self { samples, count, values: Values::All(all) };
        }
        let view = timer.sketch.view();
        let values = if view.is_exact() && view.points().count() as f64 == samples {
            Values::All(view.points().map(|(value, _)| value).collect())
        } else {
            Values::Sketched(Box::new(view), &timer.unweighted)
        };
        Self { samples, count: timer.weighted.count, values }
    }

    /// The field over an interval of `seconds`, unless statsd would leave it out.
    pub fn value(&self, field: &TimerField, seconds: f64) -> Option<f64> {
        let n = self.samples;
        let value = match *field {
            TimerField::Count => self.count,
            TimerField::CountPerSecond => self.count / seconds,
            _ if n == 0.0 => return None,
            TimerField::Std => self.deviation()?,
            TimerField::Upper => self.nth(n)?,
            TimerField::Lower => self.nth(1.0)?,
            TimerField::Sum => self.total(1),
            TimerField::SumSquares => self.total(2),
            TimerField::Mean => self.total(1) / n,
            TimerField::Median if n % 2.0 == 1.0 => self.nth((n + 1.0) / 2.0)?,
            TimerField::Median => (self.nth(n / 2.0)? + self.nth(n / 2.0 + 1.0)?) / 2.0,
            TimerField::Within(measure, percentile) => self.within(measure, percentile.get())?,
            TimerField::Bin { from, to, .. } => (self.below(to) - self.below(from)).max(0.0),
        };
        value.is_finite().then_some(value)
    }

    fn within(&self, measure: PercentileField, percent: f64) -> Option<f64> {
        let n = self.samples;
        let k = if n == 1.0 { 1.0 } else { (percent.abs() / 100.0 * n).round() };
        let from_top = percent <= 0.0;
        match measure {
            _ if k == 0.0 => None,
            PercentileField::Count => Some(k),
            PercentileField::Mean => Some(self.partial_sum(k, from_top, 1) / k),
            PercentileField::Bound => self.nth(if from_top { n - k + 1.0 } else { k }),
            PercentileField::Sum => Some(self.partial_sum(k, from_top, 1)),
            PercentileField::SumSquares => Some(self.partial_sum(k, from_top, 2)),
        }
    }

    /// The value of this rank, counting from 1.
    fn nth(&self, rank: f64) -> Option<f64> {
        match &self.values {
            Values::All(all) => all.get((rank as usize).checked_sub(1)?).copied(),
            Values::Sketched(view, _) => {
                let fraction = if rank == 1.0 { 0.0 } else { rank / self.samples };
                view.quantile(fraction).map(|estimate| estimate.value)
            }
        }
    }

    fn below(&self, limit: f64) -> f64 {
        match &self.values {
            Values::All(all) => all.partition_point(|&value| value < limit) as f64,
            Values::Sketched(view, _) => (view.rank_below(limit) * self.samples).round(),
        }
    }

    /// The sum of the values, or of their squares.
    fn total(&self, power: i32) -> f64 {
        match &self.values {
            Values::All(all) => ascending_sum(all, power),
            Values::Sketched(_, totals) if power == 1 => totals.sum,
            Values::Sketched(_, totals) => totals.sum_of_squares(),
        }
    }

    /// As [`Self::total`], over the `k` smallest or largest.
    fn partial_sum(&self, k: f64, from_top: bool, power: i32) -> f64 {
        match &self.values {
            _ if k >= self.samples => self.total(power),
            Values::All(all) if from_top => {
                self.total(power) - ascending_sum(&all[..all.len() - k as usize], power)
            }
            Values::All(all) => ascending_sum(&all[..k as usize], power),
            Values::Sketched(view, _) => {
                let (total, kept) = (view.total_weight(), view.total_weight() * k / self.samples);
                let (from, to) = if from_top { (total - kept, total) } else { (0.0, kept) };
                let (mut below, mut sum) = (0.0, 0.0);
                for (value, weight) in view.points() {
                    let inside = to.min(below + weight) - from.max(below);
                    // Noise at an edge must not let in a sliver of an outlier.
                    if inside > kept * 1e-13 {
                        sum += raised(value, power) * inside;
                    }
                    below += weight;
                }
                sum * (self.samples / total)
            }
        }
    }

    fn deviation(&self) -> Option<f64> {
        match &self.values {
            Values::All(all) => {
                let mean = self.total(1) / self.samples;
                let squares = all.iter().fold(0.0, |sum, value| sum + raised(value - mean, 2));
                Some((squares / self.samples).sqrt())
            }
            Values::Sketched(_, totals) => totals.stddev(),
        }
    }
}

fn ascending_sum(values: &[f64], power: i32) -> f64 {
    values.iter().fold(0.0, |sum, &value| sum + raised(value, power))
}

/// `value` to the power 1 or 2. Unlike `powi`, this rounds the same everywhere.
fn raised(value: f64, power: i32) -> f64 {
    if power == 1 { value } else { value * value }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sketch::SketchSpec;

    fn timer(groups: &[(&[f64], f64)]) -> Timer {
        let mut timer = Timer::new(SketchSpec::default(), 1);
        groups.iter().for_each(|&(values, weight)| timer.extend(values, weight));
        timer
    }

    fn one_to(last: u32) -> Timer {
        timer(&[(&(1..=last).map(f64::from).collect::<Vec<_>>(), 1.0)])
    }

    fn value(timer: &Timer, name: &str) -> Option<f64> {
        TimerValues::new(timer).value(&TimerField::parse(name).unwrap(), 10.0)
    }

    #[test]
    fn ranks_are_rounded_as_statsd_rounds_them() {
        assert_eq!(value(&one_to(25), "upper_58"), Some(14.0));
        assert_eq!(value(&one_to(10), "lower_top25"), Some(8.0));
        assert_eq!(value(&one_to(10), "count_1"), None);
        assert_eq!(value(&one_to(1), "count_1"), Some(1.0));
    }

    #[test]
    fn a_top_share_of_everything_is_a_number() {
        assert_eq!(value(&one_to(4), "mean_top90"), Some(2.5));
    }

    #[test]
    fn rates_scale_only_the_count() {
        let timer = timer(&[(&[10.0, 20.0], 10.0), (&[60.0], 1.0)]);
        let names = ["count", "count_ps", "sum", "mean", "median", "count_90", "upper_90"];
        let values = names.map(|name| value(&timer, name).unwrap());
        assert_eq!(values, [21.0, 2.1, 90.0, 30.0, 20.0, 3.0, 60.0]);
    }

    #[test]
    fn a_large_timer_keeps_exact_totals_and_close_ranks() {
        let timer = one_to(100_000);
        for (name, expected, tolerance) in [
            ("count", 1e5, 0.0),
            ("count_90", 9e4, 0.0),
            ("sum", 5_000_050_000.0, 0.0),
            ("lower", 1.0, 0.0),
            ("upper", 1e5, 0.0),
            ("std", 28_867.513_458, 1e-9),
            ("median", 5e4, 0.03),
            ("upper_90", 9e4, 0.02),
            ("mean_90", 4.5e4, 0.02),
            ("mean_top10", 9.5e4, 0.02),
            ("sum_squares_90", 2.43e14, 0.04),
        ] {
            let found = value(&timer, name).unwrap();
            assert!((found / expected - 1.0).abs() <= tolerance, "{name} is {found}");
        }
    }
}
