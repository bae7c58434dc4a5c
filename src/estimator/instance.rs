//! One interface over every algorithm, stored or not.

use super::algorithm::{Algorithm, State};
use crate::sketch::{Estimate, Sketch, kernels};
use crate::sketch::{MAX_WEIGHT, MIN_WEIGHT};

/// Why an estimator left itself unchanged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("only estimators of one algorithm that merges can be merged")]
    Unmergeable,
    #[error("only the stored kinds, gk-kg and rss take weights")]
    Unweighted,
    #[error("a weight must be from 1e-9 to 1e12; only rss takes negative ones, which delete")]
    WeightOutOfRange,
    #[error("rss takes whole weights up to 2147483647; a negative one deletes")]
    WeightNotWhole,
}

/// Estimates quantiles of a stream with one [`Algorithm`]. NaN and infinities are left out.
pub struct Estimator {
    algorithm: Algorithm,
    state: State,
    /// The weight of the values, less that of any deleted.
    pub(super) weight: f64,
    /// The least and greatest values ever inserted.
    range: (f64, f64),
    has_deleted: bool,
}

impl Estimator {
    /// P² and the smoothers follow only `targets`, and interpolate other quantiles.
    pub fn new(algorithm: Algorithm, targets: &[f64], seed: u64) -> Self {
        let state = algorithm.empty_state(targets, seed);
        let range = (f64::INFINITY, f64::NEG_INFINITY);
        Self { algorithm, state, weight: 0.0, range, has_deleted: false }
    }

    /// Adds values, in order.
    pub fn extend(&mut self, values: &[f64]) {
        if let State::Stored(sketch) = &mut self.state {
            sketch.extend(values);
        } else if let Some(algorithm) = self.state.unstored() {
            algorithm.extend(values);
        }
        if let Some(range) = kernels::range(values)
            && values.iter().fold(true, |all, value| all & value.is_finite())
        {
            self.note(range, values.len() as f64);
        } else {
            for &value in values.iter().filter(|value| value.is_finite()) {
                self.note((value, value), 1.0);
            }
        }
    }

    fn note(&mut self, (least, greatest): (f64, f64), weight: f64) {
        self.range = (self.range.0.min(least + 0.0), self.range.1.max(greatest + 0.0));
        self.weight += weight;
    }

    /// Adds a value that counts `weight` times.
    pub fn insert_weighted(&mut self, value: f64, weight: f64) -> Result<(), Refusal> {
        match &mut self.state {
            State::Sampler(_) | State::Single(_) => return Err(Refusal::Unweighted),
            _ if weight == 0.0 || !value.is_finite() => return Ok(()),
            State::Deleting(_) if f64::from(weight as i32) != weight => {
                return Err(Refusal::WeightNotWhole);
            }
            State::Deleting(sums) => sums.change(value + 0.0, weight as i32),
            _ if !(MIN_WEIGHT..=MAX_WEIGHT).contains(&weight) => {
                return Err(Refusal::WeightOutOfRange);
            }
            State::Stored(sketch) => sketch.extend_weighted(&[value], weight),
            State::Weighted(summary) => summary.insert_weighted(value + 0.0, weight),
        }
        self.has_deleted |= weight < 0.0;
        self.note((value, value), weight);
        Ok(())
    }

    pub fn merge(&mut self, other: &Self) -> Result<(), Refusal> {
        match (&mut self.state, &other.state) {
            (State::Stored(ours), State::Stored(theirs)) => ours.merge(theirs),
            _ if self.algorithm != other.algorithm => return Err(Refusal::Unmergeable),
            (State::Sampler(ours), State::Sampler(theirs)) => ours.merge(theirs),
            (State::Deleting(ours), State::Deleting(theirs)) => ours.merge(theirs),
            _ => return Err(Refusal::Unmergeable),
        }
        self.has_deleted |= other.has_deleted;
        self.note(other.range, other.weight);
        Ok(())
    }

    /// Estimates each of `qs`. `None` if there are no values or a quantile is not from 0 to 1.
    ///
    /// Only the stored kinds give bounds. The ends are exact, unless something was deleted.
    pub fn quantiles(&mut self, qs: &[f64]) -> Option<Vec<Estimate>> {
        if self.weight <= 0.0 || !qs.iter().all(|q| (0.0..=1.0).contains(q)) {
            return None;
        }
        if let Some(view) = self.sketch().map(Sketch::view) {
            return qs.iter().map(|&q| view.quantile(q)).collect();
        }
        let values = self.state.unstored()?.quantiles(qs);
        let (least, greatest) = self.range;
        let estimate = |(&q, value): (&f64, f64)| {
            let value = match q {
                0.0 if !self.has_deleted => least,
                1.0 if !self.has_deleted => greatest,
                _ => value.max(least).min(greatest) + 0.0,
            };
            Estimate { value, bounds: None }
        };
        Some(qs.iter().zip(values).map(estimate).collect())
    }

    /// The memory in use, buffers included.
    pub fn bytes(&mut self) -> usize {
        if let Some(sketch) = self.sketch() {
            return size_of::<Sketch>() + sketch.heap_bytes();
        }
        self.state.unstored().map_or(0, |algorithm| algorithm.bytes())
    }

    /// The sketch, if the algorithm is a stored kind.
    pub fn sketch(&self) -> Option<&Sketch> {
        match &self.state {
            State::Stored(sketch) => Some(sketch),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn built(name: &str) -> Estimator {
        Estimator::new(name.parse().unwrap(), &[0.5], 1)
    }

    #[test]
    fn extreme_values_give_finite_answers_and_non_numbers_are_left_out() {
        let extremes = [f64::MAX, -0.0, f64::NAN, f64::MIN, 5e-324, f64::INFINITY, 1.0, -1e300];
        for algorithm in Algorithm::all() {
            let mut estimator = Estimator::new(algorithm, &[0.1, 0.5, 0.9], 1);
            assert_eq!(estimator.quantiles(&[0.5]), None);
            (0..500).for_each(|_| estimator.extend(&extremes));
            assert_eq!(estimator.weight, 3_000.0);
            let answers = estimator.quantiles(&[0.0, 0.1, 0.5, 0.9, 1.0]).unwrap();
            assert!(
                answers.iter().all(|answer| answer.value.is_finite()),
                "{algorithm}: {answers:?}"
            );
            assert_eq!((answers[0].value, answers[4].value), (f64::MIN, f64::MAX), "{algorithm}");
        }
    }

    #[test]
    fn unequal_parameters_do_not_merge() {
        assert_eq!(built("rss").merge(&built("rss(digits=4)")), Err(Refusal::Unmergeable));
    }

    #[test]
    fn weights_count_delete_or_are_refused() {
        for name in ["kll", "gk-kg", "rss"] {
            let mut estimator = built(name);
            estimator.extend(&[1.0, 2.0, 3.0]);
            estimator.insert_weighted(9.0, 4.0).unwrap();
            assert_eq!(estimator.quantiles(&[0.5]).unwrap()[0].value, 9.0, "{name}");
        }
        let mut deleting = built("rss");
        deleting.extend(&[1.0, 2.0, 3.0]);
        deleting.insert_weighted(3.0, -1.0).unwrap();
        assert_eq!(deleting.quantiles(&[1.0]).unwrap()[0].value, 2.0);
        assert_eq!(deleting.insert_weighted(1.0, 0.5), Err(Refusal::WeightNotWhole));
        assert_eq!(built("gk-kg").insert_weighted(1.0, -1.0), Err(Refusal::WeightOutOfRange));
        assert_eq!(built("gk").insert_weighted(1.0, 2.0), Err(Refusal::Unweighted));
    }
}
