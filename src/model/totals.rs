//! Count, sum and variance in a form that merges without cancellation.

use crate::base::codec::{DecodeError, Reader, put_number};

/// Exact statistics of a group of values.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Totals {
    /// The total weight, which sample rates can make fractional.
    pub count: f64,
    /// The sum of value times weight.
    pub sum: f64,
    /// The weighted sum of squared distances from the mean.
    pub squared_deviation: f64,
}

impl Totals {
    /// The totals of `values`, each of weight 1.
    pub fn of(values: &[f64]) -> Self {
        if values.is_empty() {
            return Self::default();
        }
        let count = values.len() as f64;
        let sum = sum_by(values, |value| value);
        let mean = sum / count;
        Self { count, sum, squared_deviation: sum_by(values, |value| (value - mean).powi(2)) }
    }

    /// The totals of the same values, each `weight` times as heavy.
    pub fn scaled(self, weight: f64) -> Self {
        Self {
            count: self.count * weight,
            sum: self.sum * weight,
            squared_deviation: self.squared_deviation * weight,
        }
    }

    /// Adds another group, by the pairwise formula of Chan, Golub and LeVeque (1979).
    pub fn merge(&mut self, other: &Self) {
        let count = self.count + other.count;
        if self.count > 0.0 && other.count > 0.0 {
            // The gap between the means. Subtracting first is exact for integers, which then pack well.
            let product = self.count * other.count;
            let gap = (other.sum * self.count - self.sum * other.count) / product;
            self.squared_deviation += gap.powi(2) * (product / count);
        }
        self.squared_deviation = storable(self.squared_deviation + other.squared_deviation);
        self.sum = storable(self.sum + other.sum);
        self.count = storable(count);
    }

    /// The mean, unless there are no values.
    pub fn mean(&self) -> Option<f64> {
        (self.count > 0.0).then(|| self.sum / self.count)
    }

    /// The population standard deviation, as statsd reports it.
    pub fn stddev(&self) -> Option<f64> {
        (self.count > 0.0).then(|| (self.squared_deviation / self.count).sqrt())
    }

    /// The sum of squared value times weight.
    pub fn sum_of_squares(&self) -> f64 {
        self.squared_deviation + self.sum * self.mean().unwrap_or(0.0)
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        for number in [self.count, self.sum, self.squared_deviation] {
            put_number(out, number);
        }
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok(Self {
            count: read_non_negative(reader)?,
            sum: read_finite(reader)?,
            squared_deviation: read_non_negative(reader)?,
        })
    }
}

/// Sums `term` of each value, in four running sums so that the additions overlap.
fn sum_by(values: &[f64], term: impl Fn(f64) -> f64) -> f64 {
    let (quads, rest) = values.as_chunks::<4>();
    let mut lanes = [0.0; 4];
    for quad in quads {
        for (lane, &value) in lanes.iter_mut().zip(quad) {
            *lane += term(value);
        }
    }
    rest.iter().fold(lanes.iter().sum(), |sum, &value| sum + term(value))
}

/// Far above any total of accepted values. Merging stops at it, so that what is written can be read.
pub const LARGEST_TOTAL: f64 = 1e280;

/// `total`, held to what may be stored. NaN becomes the largest.
#[inline]
pub(super) fn storable(total: f64) -> f64 {
    if total < LARGEST_TOTAL { total.max(-LARGEST_TOTAL) } else { LARGEST_TOTAL }
}

pub(super) fn read_finite(reader: &mut Reader<'_>) -> Result<f64, DecodeError> {
    Some(reader.number()?)
        .filter(|number| number.abs() <= LARGEST_TOTAL)
        .ok_or(DecodeError::Invalid("a total is out of range"))
}

pub(super) fn read_non_negative(reader: &mut Reader<'_>) -> Result<f64, DecodeError> {
    Some(read_finite(reader)?)
        .filter(|&number| number >= 0.0)
        .ok_or(DecodeError::Invalid("a count is negative"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_statsd_on_one_to_ten() {
        let totals = Totals::of(&(1..=10).map(f64::from).collect::<Vec<_>>());
        assert_eq!((totals.count, totals.sum, totals.mean()), (10.0, 55.0, Some(5.5)));
        assert_eq!(totals.stddev(), Some(2.872_281_323_269_014_3));
        assert_eq!(totals.sum_of_squares(), 385.0);
    }

    #[test]
    fn a_large_offset_does_not_cancel_the_variance() {
        let mut merged = Totals::default();
        for value in [4.0, 7.0, 13.0, 16.0] {
            merged.merge(&Totals::of(&[1e9 + value]));
        }
        assert!((merged.stddev().unwrap() - 22.5_f64.sqrt()).abs() < 1e-6);
    }

    #[test]
    fn the_largest_totals_can_be_read_after_merging() {
        for (count, sum) in [(1.0, LARGEST_TOTAL), (1.0, -LARGEST_TOTAL), (LARGEST_TOTAL, 1e200)] {
            for other_sum in [sum, -sum] {
                let (mut totals, mut bytes) =
                    (Totals { count, sum, squared_deviation: 0.0 }, Vec::new());
                totals.merge(&Totals { sum: other_sum, ..totals });
                totals.encode(&mut bytes);
                assert_eq!(Totals::decode(&mut Reader::new(&bytes)), Ok(totals));
            }
        }
    }

    #[test]
    fn a_weight_equals_repetition() {
        let mut weighted = Totals::of(&[1.0]).scaled(3.0);
        weighted.merge(&Totals::of(&[5.0]));
        assert_eq!(weighted, Totals::of(&[1.0, 1.0, 1.0, 5.0]));
    }
}
