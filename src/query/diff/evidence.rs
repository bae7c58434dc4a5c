//! Adds up the effects of a group of series, and decides whether chance could explain them.
//!
//! Chance is more than sampling. Real values come in bursts, which the baseline's jitter shows, and every series
//! drifts a little from one range to the next, which the scatter among the series shows.

use super::effect::{Column, Effect};
use super::level::median;
use crate::sketch::by_value;

/// The median of the square of a standard normal value.
const MEDIAN_SQUARE: f64 = 0.455;
/// The degrees of freedom that are added to those of the jitter, for the belief that values are nearly independent.
const PRIOR_FREEDOM: f64 = 4.0;
/// The scatter among series is judged from the best known of them: at least the first number, and at most the second.
const SERIES_FOR_SCATTER: (usize, usize) = (8, 64);
/// Allows for the scatter being estimated from few series, and after the largest changes were set aside.
const SCATTER_MARGIN: f64 = 2.0;

/// A column, with a weight for each series: the inverse of its effect's variance.
pub struct Evidence<'a> {
    pub column: &'a Column,
    /// How many times more a typical series varies from slice to slice than independent values would. At least 1.
    dispersion: f64,
    /// How many series that is known from.
    jittering: usize,
    /// Zero for a series without an effect.
    weights: Vec<f64>,
}

/// The weighted mean effect of some series.
#[derive(Clone, Copy, Default)]
pub struct Mean {
    pub size: f64,
    /// The inverse of its variance.
    pub weight: f64,
}

impl<'a> Evidence<'a> {
    pub fn new(column: &'a Column) -> Self {
        let jitters = column
            .effects
            .iter()
            .flatten()
            .map(|effect| &effect.jitter)
            .filter(|it| !it.is_empty());
        let mut squares: Vec<_> = jitters.map(|jitter| mean_square(jitter)).collect();
        let dispersion = median(&mut squares).unwrap_or(1.0).max(1.0);
        let mut evidence =
            Self { column, dispersion, jittering: squares.len(), weights: Vec::new() };
        evidence.weigh(0.0);
        evidence
    }

    /// `scatter` is a variance that every series has, however many its values.
    fn weigh(&mut self, scatter: f64) {
        let weight =
            |effect: &Effect| 1.0 / (effect.variance * self.dispersion + effect.error + scatter);
        let usable = |effect: &Effect| {
            Some(weight(effect)).filter(|weight| (weight * effect.size).is_finite())
        };
        let weights = self
            .column
            .effects
            .iter()
            .map(|effect| effect.as_ref().and_then(usable).unwrap_or(0.0));
        self.weights = weights.collect();
    }

    fn weighted(
        &self,
        members: impl IntoIterator<Item = usize>,
    ) -> impl Iterator<Item = (&Effect, f64)> {
        members.into_iter().filter_map(|member| {
            let weight = self.weights[member];
            Some((self.column.effects[member].as_ref().filter(|_| weight > 0.0)?, weight))
        })
    }

    /// Lowers the weights if the series within each of `groups` disagree by more than their weights allow.
    pub fn allow_for_scatter(&mut self, groups: &[Vec<usize>]) {
        // For each series, its variance and the scatter that its distance from the group suggests.
        let mut suggestions = Vec::new();
        for group in groups {
            let mut paired: Vec<_> =
                self.weighted(group.iter().copied()).filter(|it| it.0.is_paired).collect();
            if paired.len() < 3 {
                continue;
            }
            paired.sort_by(|a, b| b.1.total_cmp(&a.1));
            paired.truncate(SERIES_FOR_SCATTER.1);
            paired.sort_by(|a, b| a.0.size.total_cmp(&b.0.size));
            let (centre, _) = paired.remove(paired.len() / 2);
            for (effect, weight) in paired {
                let square = (effect.size - centre.size).powi(2);
                suggestions.push((1.0 / weight, square / MEDIAN_SQUARE - 1.0 / weight));
            }
        }
        suggestions.sort_by(by_value);
        let mut scatters: Vec<_> =
            suggestions.iter().take(SERIES_FOR_SCATTER.1).map(|it| it.1).collect();
        // Without scatter half of them are positive, give or take half the root of their number.
        let (count, positive) =
            (scatters.len() as f64, scatters.iter().filter(|&&it| it > 0.0).count());
        if scatters.len() >= SERIES_FOR_SCATTER.0 && positive as f64 > (count + count.sqrt()) / 2.0
        {
            self.weigh(SCATTER_MARGIN * median(&mut scatters).unwrap_or(0.0));
        }
    }

    pub fn mean(&self, members: impl IntoIterator<Item = usize>) -> Mean {
        let (mut total, mut weight) = (0.0, 0.0);
        for (effect, own) in self.weighted(members) {
            total += own * effect.size;
            weight += own;
        }
        if weight > 0.0 { Mean { size: total / weight, weight } } else { Mean::default() }
    }

    /// Minus the logarithm of the probability that chance puts the mean effect of `members` so far from `centre`.
    pub fn surprise(&self, members: &[usize], centre: f64) -> f64 {
        let Mean { size, weight } = self.mean(members.iter().copied());
        let total = ((size - centre).abs() - self.column.tolerance) * weight;
        if total <= 0.0 {
            return 0.0;
        }
        // Series that jitter together add up to more than their own jitters do.
        let (mut jitter, mut sampling, mut skew) = (Vec::new(), 0.0, 0.0);
        for (effect, weight) in self.weighted(members.iter().copied()) {
            skew += (weight.powi(3) * effect.skew).abs();
            if !effect.jitter.is_empty() {
                let deviation = weight * effect.variance.sqrt();
                sampling += deviation.powi(2);
                jitter.resize(effect.jitter.len(), 0.0);
                for (sum, own) in jitter.iter_mut().zip(&effect.jitter) {
                    *sum += deviation * own;
                }
            }
        }
        let shared = (mean_square(&jitter) - sampling * self.dispersion).max(0.0);
        let variance = weight + shared;
        let mut square = normal_square(total, variance, skew);

        // The parts of the variance that were estimated make this a t statistic, with Satterthwaite's freedom.
        let freedom = jitter.len() as f64 * 2.0 / 3.0;
        let typical = sampling * (self.dispersion - 1.0);
        let doubt = (shared / variance).powi(2) / (freedom + PRIOR_FREEDOM)
            + (typical / variance).powi(2) / (freedom * self.jittering as f64 + PRIOR_FREEDOM);
        if doubt > 1e-9 {
            square = (1.0 / doubt - 0.5) * (square * doubt).ln_1p();
        }
        // The two tails of a normal distribution, by Mills' ratio. `max` also turns NaN into 0.
        ((square + (square * std::f64::consts::FRAC_PI_2).ln()) / 2.0).max(0.0)
    }
}

/// The square of the normal deviate that is as unlikely as `total`, by Bennett's bound.
///
/// Two slow values among ten are many standard deviations from a rate of one in a hundred, and yet not rare.
fn normal_square(total: f64, variance: f64, skew: f64) -> f64 {
    let (plain, reach) = (total / variance * total, skew / variance * total / variance);
    if reach < 1e-3 {
        return plain;
    }
    plain * 2.0 * ((1.0 + reach) * reach.ln_1p() - reach) / reach.powi(2)
}

fn mean_square(numbers: &[f64]) -> f64 {
    numbers.iter().map(|number| number * number).sum::<f64>() / numbers.len().max(1) as f64
}
