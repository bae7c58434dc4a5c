//! From values to bucket keys and back, without a logarithm.
//!
//! A float's exponent is the whole part of its base-2 logarithm, and a cubic in its significand
//! stands in for the rest. That costs 1% more buckets than the true logarithm.

use crate::base::codec::ROUNDER;

const FRACTION_BITS: u32 = 52;

/// The cubic's coefficients. It rises from 0 to 1 as the significand goes from 1 to 2. Against the natural logarithm, its slope
/// is never less than `LINEAR`.
const CUBIC: f64 = 6.0 / 35.0;
const SQUARE: f64 = -3.0 / 5.0;
const LINEAR: f64 = 10.0 / 7.0;

#[inline(always)]
fn curve(fraction: f64) -> f64 {
    ((CUBIC * fraction + SQUARE) * fraction + LINEAR) * fraction
}

/// Keys are ordered as values are: negative, 0 for zero, then positive.
#[derive(Debug, Clone, Copy)]
pub struct Mapping {
    keys_per_octave: f64,
}

impl Mapping {
    pub fn new(alpha: f64) -> Self {
        // A few terms of the series of ln((1 + α) / (1 - α)) fall just short of it, which is the
        // safe side, and unlike `ln` they round alike on every platform.
        let square = alpha * alpha;
        let log_gamma = 2.0 * alpha * (1.0 + square / 3.0 + square * square / 5.0);
        Self { keys_per_octave: (1.0 + 1e-6) / (LINEAR * log_gamma) }
    }

    /// Subnormal values count as zero.
    #[inline(always)]
    pub fn key(self, value: f64) -> i32 {
        let bits = value.abs().to_bits();
        let exponent = f64::from_bits(ROUNDER.to_bits() | bits >> FRACTION_BITS) - ROUNDER;
        let fraction = f64::from_bits(1f64.to_bits() | bits & ((1 << FRACTION_BITS) - 1)) - 1.0;
        let position = (exponent + curve(fraction)) * self.keys_per_octave;
        let position = if value.abs() < f64::MIN_POSITIVE { 0.0 } else { position };
        (position.copysign(value) + ROUNDER).to_bits() as i32
    }

    /// The ends of a bucket, a little outside so that rounding leaves no value out.
    pub fn bounds(self, key: i32) -> (f64, f64) {
        if key == 0 {
            return (0.0, 0.0);
        }
        let position = f64::from(key).abs();
        let near = self.value_at(position - 0.5) * (1.0 - 1e-11);
        let far = (self.value_at(position + 0.5) * (1.0 + 1e-11)).min(f64::MAX);
        if key > 0 { (near, far) } else { (-far, -near) }
    }

    /// The value whose relative distance to both ends of a bucket is the same.
    pub fn centre((low, high): (f64, f64)) -> f64 {
        if low == high { low } else { low * (2.0 / (1.0 + low / high)) }
    }

    fn value_at(self, position: f64) -> f64 {
        let octaves = (position / self.keys_per_octave).clamp(1.0, 2047.0);
        let exponent = octaves as u64;
        let rest = octaves - exponent as f64;
        // Newton's method, from a guess that is right to two places.
        let mut fraction = rest * (0.66 + 0.34 * rest);
        for _ in 0..3 {
            let slope = (3.0 * CUBIC * fraction + 2.0 * SQUARE) * fraction + LINEAR;
            fraction -= (curve(fraction) - rest) / slope;
        }
        (f64::from_bits(exponent << FRACTION_BITS) * (1.0 + fraction)).min(f64::MAX)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sketch::coins::Coins;

    #[test]
    fn every_value_lies_in_its_bucket_and_within_alpha_of_the_centre() {
        let mut coins = Coins::new(1);
        for alpha in [0.0001, 0.01, 0.25] {
            let mapping = Mapping::new(alpha);
            for _ in 0..5000 {
                let value = (1400.0 * coins.fraction() - 700.0).exp();
                let edge = mapping.value_at(f64::from(mapping.key(value)) + 0.5);
                for value in [value, -value, edge, edge.next_down(), edge.next_up(), f64::MAX] {
                    let (low, high) = mapping.bounds(mapping.key(value));
                    assert!(low <= value && value <= high, "{alpha}: {low} {value} {high}");
                    assert!((Mapping::centre((low, high)) / value - 1.0).abs() <= alpha);
                }
            }
        }
    }

    /// Masson, Rim and Lee: 2,048 buckets cover 80 microseconds to a year. 1,336 exact ones would.
    #[test]
    fn the_fast_mapping_takes_one_percent_more_buckets_than_the_logarithm() {
        let mapping = Mapping::new(0.01);
        let buckets = mapping.key(365.0 * 86_400.0) - mapping.key(80e-6) + 1;
        assert!((1336..=1350).contains(&buckets), "{buckets}");
    }
}
