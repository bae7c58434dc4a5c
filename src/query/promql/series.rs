//! What an expression gives: for each series, a value or none at each step.

use std::collections::HashMap;
use std::sync::Arc;

use super::histogram::Histogram;
use super::labels::{Labels, NAME};
use super::{Result, invalid};
use crate::query::spelling::shown;
use crate::query::{Budget, Reservation};

/// How many points are worked out between two looks at the clock.
const POINTS_PER_CHECK: usize = 64;

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Float(f64),
    Histogram(Arc<Histogram>),
}

impl Value {
    pub fn float(&self) -> Option<f64> {
        match self {
            Self::Float(float) => Some(*float),
            Self::Histogram(_) => None,
        }
    }

    pub fn histogram(&self) -> Option<&Histogram> {
        match self {
            Self::Float(_) => None,
            Self::Histogram(histogram) => Some(histogram),
        }
    }
}

impl From<f64> for Value {
    fn from(float: f64) -> Self {
        Self::Float(float)
    }
}

impl From<Histogram> for Value {
    fn from(histogram: Histogram) -> Self {
        Self::Histogram(Arc::new(histogram))
    }
}

/// One series. Its memory counts against the budget until it is dropped.
#[derive(Debug)]
pub struct Series {
    pub labels: Labels,
    /// One for each step.
    pub points: Vec<Option<Value>>,
    memory: Reservation,
}

/// An instant vector at every step.
pub type Vector = Vec<Series>;

impl Series {
    /// The series whose value at each of `steps` steps is what `value_at` gives, asked in order.
    pub fn build(
        budget: &Budget,
        labels: Labels,
        steps: usize,
        mut value_at: impl FnMut(usize) -> Option<Value>,
    ) -> Result<Self> {
        Self::try_build(budget, labels, steps, |step| Ok(value_at(step)))
    }

    /// As [`Series::build`], where a value can fail.
    pub fn try_build(
        budget: &Budget,
        labels: Labels,
        steps: usize,
        mut value_at: impl FnMut(usize) -> Result<Option<Value>>,
    ) -> Result<Self> {
        let bytes = size_of::<Self>() + labels.heap_bytes() + steps * size_of::<Option<Value>>();
        let mut memory = budget.reserve(bytes)?;
        let mut points = Vec::with_capacity(steps);
        for step in 0..steps {
            let point = value_at(step)?;
            if let Some(Value::Histogram(histogram)) = &point {
                memory.grow(histogram.bytes())?;
                budget.check()?;
            } else if step.is_multiple_of(POINTS_PER_CHECK) {
                budget.check()?;
            }
            points.push(point);
        }
        Ok(Self { labels, points, memory })
    }

    /// The series of a function of this one's values. It has no name, since it measures something else.
    pub fn map(
        &self,
        budget: &Budget,
        mut function: impl FnMut(usize, &Value) -> Option<Value>,
    ) -> Result<Self> {
        Self::build(budget, self.labels.with(NAME, ""), self.points.len(), |step| {
            function(step, self.points[step].as_ref()?)
        })
    }

    pub fn float_at(&self, step: usize) -> Option<f64> {
        self.points[step].as_ref()?.float()
    }

    pub fn is_empty(&self) -> bool {
        self.points.iter().all(Option::is_none)
    }

    pub fn set_label(&mut self, key: &str, value: &str) -> Result<()> {
        self.memory.grow(size_of::<(String, String)>() + key.len() + value.len())?;
        self.labels.set(key, value);
        Ok(())
    }
}

/// `items` by their keys. Groups and their members keep the order in which they came.
pub fn grouped<T>(
    items: impl IntoIterator<Item = T>,
    key_of: impl Fn(&T) -> Labels,
) -> Vec<(Labels, Vec<T>)> {
    let (mut groups, mut positions) = (Vec::<(Labels, Vec<T>)>::new(), HashMap::new());
    for item in items {
        let position = *positions.entry(key_of(&item)).or_insert_with_key(|key| {
            groups.push((key.clone(), Vec::new()));
            groups.len() - 1
        });
        groups[position].1.push(item);
    }
    groups
}

/// Drops empty series, and joins those with equal labels. It is an error if two of them share a step.
pub fn distinct(vector: Vector, budget: &Budget) -> Result<Vector> {
    let present = vector.into_iter().filter(|series| !series.is_empty());
    let mut joined = Vec::new();
    for (labels, mut equal) in grouped(present, |series| series.labels.clone()) {
        if equal.len() == 1 {
            joined.append(&mut equal);
            continue;
        }
        joined.push(Series::try_build(budget, labels, equal[0].points.len(), |step| {
            let mut values = equal.iter().filter_map(|series| series.points[step].clone());
            match (values.next(), values.next()) {
                (value, None) => Ok(value),
                _ => Err(invalid(format!(
                    "a vector cannot hold two series with the same labels, {}",
                    shown(&equal[0].labels.to_string())
                ))),
            }
        })?);
    }
    Ok(joined)
}
