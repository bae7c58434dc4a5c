//! Binary operators, and how they match the series of two vectors.

use std::collections::HashMap;

use promql_parser::parser::token::{
    T_ADD, T_ATAN2, T_DIV, T_EQLC, T_GTE, T_GTR, T_LAND, T_LOR, T_LSS, T_LTE, T_MOD, T_MUL, T_NEQ,
    T_POW, T_SUB, TokenId,
};
use promql_parser::parser::value::ValueType;
use promql_parser::parser::{BinaryExpr, VectorMatchCardinality};

use super::evaluate::Scope;
use super::labels::{Grouping, Labels, NAME};
use super::series::{Series, Value, Vector, grouped};
use super::{Promql, Result, invalid};
use crate::query::spelling::shown;

/// An arithmetic operator's result, or a comparison's as 1 or 0.
fn calculate(operator: TokenId, left: f64, right: f64) -> f64 {
    match operator {
        T_ADD => left + right,
        T_SUB => left - right,
        T_MUL => left * right,
        T_DIV => left / right,
        T_MOD => left % right,
        T_POW => left.powf(right),
        T_ATAN2 => left.atan2(right),
        T_EQLC => f64::from(left == right),
        T_NEQ => f64::from(left != right),
        T_GTR => f64::from(left > right),
        T_GTE => f64::from(left >= right),
        T_LSS => f64::from(left < right),
        T_LTE => f64::from(left <= right),
        _ => unreachable!("the parser allows set operators only between vectors"),
    }
}

/// Whether the operator keeps or drops values, and so leaves them their name.
fn is_filter(binary: &BinaryExpr) -> bool {
    binary.op.is_comparison_operator() && !binary.return_bool()
}

fn grouping_of(binary: &BinaryExpr) -> Grouping<'_> {
    Grouping::of_operator(binary.modifier.as_ref().and_then(|it| it.matching.as_ref()))
}

/// The series of `vector` by the labels that they are matched on.
fn by_key<'v>(vector: &'v Vector, grouping: &Grouping<'_>) -> HashMap<Labels, Vec<&'v Series>> {
    grouped(vector, |series| grouping.key(&series.labels)).into_iter().collect()
}

/// How many of `group` have a value at each step.
fn counts(group: &[&Series], steps: usize) -> Vec<usize> {
    (0..steps).map(|step| group.iter().filter(|it| it.points[step].is_some()).count()).collect()
}

impl Promql<'_> {
    /// An operator between two scalars.
    pub(super) fn scalar_operator(
        &self,
        binary: &BinaryExpr,
        scope: Scope<'_>,
    ) -> Result<Vec<f64>> {
        let pairs =
            self.scalar(&binary.lhs, scope)?.into_iter().zip(self.scalar(&binary.rhs, scope)?);
        Ok(pairs.map(|(left, right)| calculate(binary.op.id(), left, right)).collect())
    }

    /// An operator with a vector on at least one side.
    pub(super) fn operator(&self, binary: &BinaryExpr, scope: Scope<'_>) -> Result<Vector> {
        let is_scalar_left = binary.lhs.value_type() == ValueType::Scalar;
        if is_scalar_left || binary.rhs.value_type() == ValueType::Scalar {
            return self.with_scalar(binary, is_scalar_left, scope);
        }
        let (left, right) = (self.vector(&binary.lhs, scope)?, self.vector(&binary.rhs, scope)?);
        match binary.op.id() {
            T_LOR => {
                let rest = self.filter_by_match(right, &left, false, binary, scope)?;
                Ok(left.into_iter().chain(rest).collect())
            }
            operator if binary.op.is_set_operator() => {
                self.filter_by_match(left, &right, operator == T_LAND, binary, scope)
            }
            _ => self.pair_up(binary, &left, &right, scope.times.len()),
        }
    }

    fn with_scalar(
        &self,
        binary: &BinaryExpr,
        is_scalar_left: bool,
        scope: Scope<'_>,
    ) -> Result<Vector> {
        let (scalar, vector) =
            if is_scalar_left { (&binary.lhs, &binary.rhs) } else { (&binary.rhs, &binary.lhs) };
        let scalars = self.scalar(scalar, scope)?;
        let each = self.vector(vector, scope)?.into_iter().map(|series| {
            let mut result = series.map(self.budget(), |step, value| {
                let scalar = &Value::Float(scalars[step]);
                let (left, right) = if is_scalar_left { (scalar, value) } else { (value, scalar) };
                self.apply(binary, left, right, value)
            })?;
            if is_filter(binary) {
                result.labels = series.labels;
            }
            Ok(result)
        });
        each.collect()
    }

    /// The operator's result for two values. A comparison that filters gives `kept` or nothing.
    fn apply(
        &self,
        binary: &BinaryExpr,
        left: &Value,
        right: &Value,
        kept: &Value,
    ) -> Option<Value> {
        use Value::{Float, Histogram};
        let result = match (left, binary.op.id(), right) {
            (Float(left), operator, Float(right)) => Float(calculate(operator, *left, *right)),
            (Histogram(histogram), T_MUL, Float(factor))
            | (Float(factor), T_MUL, Histogram(histogram)) => histogram.times(*factor).into(),
            (Histogram(histogram), T_DIV, Float(divisor)) => histogram.times(1.0 / divisor).into(),
            (Histogram(left), T_ADD, Histogram(right)) => left.plus(right).into(),
            (Histogram(left), T_SUB, Histogram(right)) => left.plus(&right.times(-1.0)).into(),
            (Histogram(left), T_EQLC, Histogram(right)) => Float(f64::from(left == right)),
            (Histogram(left), T_NEQ, Histogram(right)) => Float(f64::from(left != right)),
            _ => {
                self.inform_of_skipped_histogram();
                return None;
            }
        };
        if is_filter(binary) { (result == Float(1.0)).then(|| kept.clone()) } else { Some(result) }
    }

    /// Keeps the values of `vector` that have a match in `others`, or else those that have none.
    fn filter_by_match(
        &self,
        mut vector: Vector,
        others: &Vector,
        keeps_matched: bool,
        binary: &BinaryExpr,
        scope: Scope<'_>,
    ) -> Result<Vector> {
        let grouping = grouping_of(binary);
        let others = by_key(others, &grouping);
        for (key, mut group) in grouped(&mut vector, |series| grouping.key(&series.labels)) {
            self.budget().check()?;
            let matches = counts(others.get(&key).map_or(&[], Vec::as_slice), scope.times.len());
            for series in &mut group {
                for (point, &matches) in series.points.iter_mut().zip(&matches) {
                    point.take_if(|_| (matches > 0) != keeps_matched);
                }
            }
        }
        Ok(vector)
    }

    /// Applies the operator to each series of one side and its only match on the other.
    fn pair_up(
        &self,
        binary: &BinaryExpr,
        left: &Vector,
        right: &Vector,
        steps: usize,
    ) -> Result<Vector> {
        let cardinality = binary.modifier.as_ref().map(|modifier| &modifier.card);
        let is_swapped = matches!(cardinality, Some(VectorMatchCardinality::OneToMany(_)));
        let included = cardinality.and_then(VectorMatchCardinality::labels);
        let (many, one) = if is_swapped { (right, left) } else { (left, right) };
        let grouping = grouping_of(binary);
        let (ones, has_many) = (by_key(one, &grouping), counts(&Vec::from_iter(many), steps));
        for (key, group) in ones.iter().filter(|(_, group)| group.len() > 1) {
            if counts(group, steps).iter().zip(&has_many).any(|(&ones, &many)| ones > 1 && many > 0)
            {
                let (key, side) =
                    (shown(&key.to_string()), if is_swapped { "left" } else { "right" });
                return Err(invalid(format!(
                    "several series on the {side} of {} match {key}",
                    binary.op
                ))
                .advise("many-to-many matching is not allowed, so aggregate one side first"));
            }
        }

        let mut vector = Vec::new();
        for (key, group) in grouped(many, |series| grouping.key(&series.labels)) {
            let first = vector.len();
            let partners = ones.get(&key).map_or(&[][..], Vec::as_slice);
            for (series, partner) in
                group.iter().flat_map(|it| partners.iter().map(move |one| (it, one)))
            {
                let mut labels = match included {
                    Some(_) => series.labels.clone(),
                    None => grouping.key_with_name(&series.labels),
                };
                if !is_filter(binary) {
                    labels.remove(NAME);
                }
                for key in included.iter().flat_map(|included| &included.labels) {
                    labels.set(key, partner.labels.get(key));
                }
                let (left, right) = if is_swapped { (partner, series) } else { (series, partner) };
                let result = Series::build(self.budget(), labels, steps, |step| {
                    let (left, right) = (left.points[step].as_ref()?, right.points[step].as_ref()?);
                    self.apply(binary, left, right, left)
                })?;
                vector.extend((!result.is_empty()).then_some(result));
            }
            let results = Vec::from_iter(&vector[first..]);
            if included.is_none()
                && results.len() > 1
                && counts(&results, steps).iter().any(|&it| it > 1)
            {
                let key = shown(&key.to_string());
                return Err(invalid(format!(
                    "several series on the left of {} match {key}",
                    binary.op
                ))
                .advise("many-to-one matching needs group_left"));
            }
        }
        Ok(vector)
    }
}
