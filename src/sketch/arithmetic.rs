//! Arithmetic on weights and values, safe from overflow.

use std::cmp::Ordering;

use crate::base::codec::{DecodeError, Reader};

/// The range to which the weight of one value is clamped.
pub const MIN_WEIGHT: f64 = 1e-9;
pub const MAX_WEIGHT: f64 = 1e12;
/// Sums of weights stop here, far below where anything computed from them could overflow.
const MAX_SUM: f64 = 1e60;

#[inline(always)]
pub fn saturate(weight: f64) -> f64 {
    if weight < MAX_SUM { weight } else { MAX_SUM }
}

/// Reads a sum of weights.
#[inline]
pub fn read_weight(reader: &mut Reader) -> Result<f64, DecodeError> {
    reader.number_in(MIN_WEIGHT, MAX_SUM)
}

/// How far `value` lies on the way from `low` to `high`, from 0 to 1; 1 if they are equal.
pub fn fraction_between(low: f64, high: f64, value: f64) -> f64 {
    let fraction = half_gap(low, value) / half_gap(low, high);
    if fraction < 1.0 { fraction.max(0.0) } else { 1.0 }
}

/// The value at the fraction `way` from `low` to `high`.
pub fn between(low: f64, high: f64, way: f64) -> f64 {
    let half = half_gap(low, high) * way;
    if way < 1.0 { (low + half + half).min(high) } else { high }
}

/// Half of `high - low`, which is finite even where the whole difference is not.
pub fn half_gap(low: f64, high: f64) -> f64 {
    high * 0.5 - low * 0.5
}

/// Orders points by their values, which come first. Unlike a closure, it lets all their sorts share one copy of the code.
#[inline]
pub fn by_value(a: &(f64, f64), b: &(f64, f64)) -> Ordering {
    a.0.total_cmp(&b.0)
}
