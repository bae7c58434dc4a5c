//! Values kept as they came, with their weights.

use std::borrow::Cow;

use super::arithmetic::{MAX_WEIGHT, MIN_WEIGHT, by_value};
use super::estimate::weight_to_reach;
use super::kernels;
use super::runs::{Coding, put_run, read_run};
use crate::base::codec::{DecodeError, Reader, put_number, put_varint};

/// Finite values in any order, none of them negative zero.
#[derive(Debug, Clone)]
pub struct RawValues {
    values: Vec<f64>,
    weights: Weights,
}

#[derive(Debug, Clone)]
enum Weights {
    Common(f64),
    PerValue(Vec<f64>),
}

/// How the weights of stored raw values are written.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Weighting {
    One = 0,
    Common = 1,
    PerValue = 2,
}

impl RawValues {
    pub const fn new() -> Self {
        Self { values: Vec::new(), weights: Weights::Common(1.0) }
    }

    /// Takes finite values with positive weights.
    pub fn from_points(points: &[(f64, f64)]) -> Self {
        let (values, weights) = points.iter().map(|&(value, weight)| (value + 0.0, weight)).unzip();
        Self { values, weights: Weights::PerValue(weights) }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.values.len()
    }

    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    pub fn values(&self) -> &[f64] {
        &self.values
    }

    /// The weight of every value, if they all weigh the same.
    pub fn common_weight(&self) -> Option<f64> {
        match self.weights {
            Weights::Common(weight) => Some(weight),
            Weights::PerValue(_) => None,
        }
    }

    pub fn total_weight(&self) -> f64 {
        match &self.weights {
            Weights::Common(weight) => weight * self.len() as f64,
            Weights::PerValue(weights) => weights.iter().sum(),
        }
    }

    #[inline]
    pub fn weight(&self, index: usize) -> f64 {
        match &self.weights {
            Weights::Common(weight) => *weight,
            Weights::PerValue(weights) => weights[index],
        }
    }

    /// Each value with its weight.
    pub fn points(&self) -> impl Iterator<Item = (f64, f64)> {
        self.values.iter().enumerate().map(|(index, &value)| (value, self.weight(index)))
    }

    pub fn heap_bytes(&self) -> usize {
        let weights = match &self.weights {
            Weights::Common(_) => 0,
            Weights::PerValue(weights) => weights.capacity(),
        };
        (self.values.capacity() + weights) * size_of::<f64>()
    }

    pub fn clear(&mut self) {
        self.values.clear();
        self.weights = Weights::Common(1.0);
    }

    /// Adds a finite value of weight one.
    #[inline]
    pub fn push(&mut self, value: f64) {
        if matches!(self.weights, Weights::Common(1.0)) {
            self.values.push(value + 0.0);
        } else {
            self.extend(&[value], 1.0);
        }
    }

    /// Adds those of `values` that are finite.
    pub fn extend(&mut self, values: &[f64], weight: f64) {
        let before = self.len();
        // Adding zero turns -0 into 0, so that equal values have equal bits.
        self.values.extend(values.iter().map(|value| value + 0.0));
        if !values.iter().fold(true, |all, value| all & value.is_finite()) {
            self.values.retain(|value| value.is_finite());
        }
        let after = self.len();
        match &mut self.weights {
            _ if after == before => {}
            _ if before == 0 => self.weights = Weights::Common(weight),
            Weights::Common(common) if *common == weight => {}
            Weights::Common(common) => {
                let mut weights = vec![*common; before];
                weights.resize(after, weight);
                self.weights = Weights::PerValue(weights);
            }
            Weights::PerValue(weights) => weights.resize(after, weight),
        }
    }

    pub fn append(&mut self, other: &Self) {
        match other.weights {
            Weights::Common(weight) => self.extend(&other.values, weight),
            Weights::PerValue(_) => {
                other.points().for_each(|(value, weight)| self.extend(&[value], weight))
            }
        }
    }

    pub fn sort(&mut self) {
        match &mut self.weights {
            _ if self.values.is_sorted() => {}
            Weights::Common(_) => kernels::sort(&mut self.values),
            Weights::PerValue(_) => {
                let mut points: Vec<_> = self.points().collect();
                points.sort_by(by_value);
                *self = Self::from_points(&points);
            }
        }
    }

    pub fn sorted(&self) -> Cow<'_, Self> {
        let mut raw = Cow::Borrowed(self);
        if !self.values.is_sorted() {
            raw.to_mut().sort();
        }
        raw
    }

    pub fn sorted_values(&self) -> Cow<'_, [f64]> {
        let mut values = Cow::Borrowed(self.values());
        if !values.is_sorted() {
            kernels::sort(values.to_mut());
        }
        values
    }

    pub fn range(&self) -> Option<(f64, f64)> {
        kernels::range(&self.values)
    }

    /// The exact quantile. The values must be sorted.
    pub fn quantile(&self, q: f64) -> Option<f64> {
        debug_assert!(self.values.is_sorted());
        let target = weight_to_reach(q, self.total_weight());
        let index = match &self.weights {
            Weights::Common(weight) => ((target / weight).ceil() as usize).saturating_sub(1),
            Weights::PerValue(weights) => {
                let mut below = 0.0;
                let short_of_target = |weight: &&f64| {
                    below += **weight;
                    below < target
                };
                weights.iter().take_while(short_of_target).count()
            }
        };
        self.values.get(index).or(self.values.last()).copied()
    }

    pub fn weighting(&self) -> Weighting {
        match self.weights {
            Weights::Common(1.0) => Weighting::One,
            Weights::Common(_) => Weighting::Common,
            Weights::PerValue(_) => Weighting::PerValue,
        }
    }

    pub fn encode(&self, out: &mut Vec<u8>, coding: Coding) {
        put_varint(out, self.len() as u64);
        let Weights::Common(weight) = self.weights else {
            let sorted = self.sorted();
            put_run(out, &sorted.values, coding);
            return sorted.points().for_each(|(_, weight)| put_number(out, weight));
        };
        // Most series are quiet, and sorting their few values on the stack saves an allocation.
        if let Some(few) = [0.0; 16].get_mut(..self.len()) {
            few.copy_from_slice(&self.values);
            kernels::sort(few);
            put_run(out, few, coding);
        } else {
            put_run(out, &self.sorted_values(), coding);
        }
        if weight != 1.0 {
            put_number(out, weight);
        }
    }

    pub fn decode(
        reader: &mut Reader,
        weighting: Weighting,
        limit: usize,
    ) -> Result<Self, DecodeError> {
        let len = reader.count(limit)?;
        let values = read_run(reader, len)?;
        let mut weight = || reader.number_in(MIN_WEIGHT, MAX_WEIGHT);
        let weights = match weighting {
            Weighting::One => Weights::Common(1.0),
            Weighting::Common => Weights::Common(weight()?),
            Weighting::PerValue => {
                Weights::PerValue((0..len).map(|_| weight()).collect::<Result<_, _>>()?)
            }
        };
        Ok(Self { values, weights })
    }
}
