//! Evaluates an expression at all its steps at once.

use std::time::UNIX_EPOCH;

use promql_parser::parser::value::ValueType;
use promql_parser::parser::{AtModifier, Expr, Offset, VectorSelector};

use super::labels::{Grouping, Labels, NAME};
use super::matching::Sketches;
use super::parse::{Query, string, without_parentheses};
use super::read::Reading;
use super::reply::{Answer, Output};
use super::select::{Selected, join_for_sum};
use super::series::{Series, Value, Vector, distinct};
use super::time::{Steps, from_duration};
use super::{Promql, Result, invalid};
use crate::base::{Millis, TimeRange};

/// Where in a query an expression stands.
#[derive(Clone, Copy)]
pub struct Scope<'t> {
    /// The request's steps, which `@ start()` and `@ end()` refer to.
    pub request: Steps,
    /// The times to evaluate at: those of the request, or of a subquery.
    pub times: &'t [Millis],
    pub sketches: Sketches,
}

impl Scope<'_> {
    /// The time that each step reads, after `@` and `offset`.
    pub fn moved(&self, at: &Option<AtModifier>, offset: &Option<Offset>) -> Vec<Millis> {
        let fixed = at.as_ref().map(|at| match at {
            AtModifier::Start => self.request.start,
            AtModifier::End => self.request.end,
            AtModifier::At(time) => match time.duration_since(UNIX_EPOCH) {
                Ok(after) => from_duration(after),
                Err(before) => Millis(0) - from_duration(before.duration()),
            },
        });
        let back = match offset {
            None => Millis(0),
            Some(Offset::Pos(length)) => from_duration(*length),
            Some(Offset::Neg(length)) => Millis(0) - from_duration(*length),
        };
        self.times.iter().map(|&time| fixed.unwrap_or(time) - back).collect()
    }
}

/// An expression that the stored windows answer without samples: a selector, or the rate of one.
#[derive(Clone, Copy)]
pub struct Direct<'q> {
    pub selector: &'q VectorSelector,
    pub reading: Reading,
}

impl<'q> Direct<'q> {
    pub fn of(expr: &'q Expr) -> Option<Self> {
        match without_parentheses(expr) {
            Expr::VectorSelector(selector) => Some(Self { selector, reading: Reading::Instant }),
            Expr::Call(call) => {
                let Expr::MatrixSelector(matrix) = without_parentheses(call.args.args.first()?)
                else {
                    return None;
                };
                let range = from_duration(matrix.range).max(Millis(1));
                let reading = match call.func.name {
                    "increase" => Reading::Increase(range),
                    "rate" => Reading::Rate(range),
                    "irate" => Reading::LastRate(range),
                    _ => return None,
                };
                Some(Self { selector: &matrix.vs, reading })
            }
            _ => None,
        }
    }

    /// The time that each step reads.
    pub fn times(self, scope: Scope<'_>) -> Vec<Millis> {
        scope.moved(&self.selector.at, &self.selector.offset)
    }
}

impl Promql<'_> {
    /// The answer to `query`, with at most `limit` series.
    pub fn evaluate(&self, query: &Query, steps: Steps, limit: Option<usize>) -> Result<Answer> {
        let (expr, mut times) = (&query.expr, steps.times());
        let scope = Scope { request: steps, times: &times, sketches: Sketches::AsMapped };
        let mut output = match (expr.value_type(), steps.step) {
            (ValueType::Scalar, None) => Output::Scalar(self.scalar(expr, scope)?[0]),
            (ValueType::String, None) => Output::String(string(expr)?.to_owned()),
            (ValueType::Vector, None) => Output::Vector(self.vector(expr, scope)?),
            (ValueType::Matrix, None) => {
                let (sample_times, samples) = self.samples(expr, scope)?;
                times = sample_times;
                Output::Matrix(samples)
            }
            (ValueType::Scalar, Some(_)) => {
                Output::Matrix(self.vector_of(&self.scalar(expr, scope)?)?)
            }
            (_, Some(_)) => Output::Matrix(self.vector(expr, scope)?),
        };
        if let Output::Matrix(vector) = &mut output {
            vector.sort_by(|a, b| a.labels.cmp(&b.labels));
        }
        if let Output::Vector(vector) | Output::Matrix(vector) = &mut output {
            self.truncate(vector, limit);
            self.budget()
                .add_points(vector.iter().map(|it| it.points.iter().flatten().count()).sum())?;
            if vector.is_empty() {
                self.warn_of_unmatched();
            }
        }
        Ok(Answer { times, output })
    }

    /// Keeps the first `limit` of `items`, and warns if there were more.
    pub(super) fn truncate<T>(&self, items: &mut Vec<T>, limit: Option<usize>) {
        if let Some(limit) = limit.filter(|&limit| items.len() > limit) {
            items.truncate(limit);
            self.warn("results truncated due to limit");
        }
    }

    /// The value of a scalar expression at each step.
    pub(super) fn scalar(&self, expr: &Expr, scope: Scope<'_>) -> Result<Vec<f64>> {
        self.budget().check()?;
        // Scalars are not given back to the budget, so that a deep tree of them is counted.
        self.budget().hold(scope.times.len() * size_of::<f64>())?;
        match expr {
            Expr::NumberLiteral(number) => Ok(vec![number.val; scope.times.len()]),
            Expr::Paren(inner) => self.scalar(&inner.expr, scope),
            Expr::Unary(negation) => {
                Ok(self.scalar(&negation.expr, scope)?.iter().map(|it| -it).collect())
            }
            Expr::Binary(binary) => self.scalar_operator(binary, scope),
            Expr::Call(call) => self.scalar_function(call, scope),
            other => Err(invalid(format!("expected a scalar, got a {}", other.value_type()))),
        }
    }

    /// The value of an instant vector at each step. No series is empty, and no two have the same labels.
    pub(super) fn vector(&self, expr: &Expr, scope: Scope<'_>) -> Result<Vector> {
        self.budget().check()?;
        let vector = match (Direct::of(expr), without_parentheses(expr)) {
            (Some(direct), _) => {
                self.read_direct(direct, self.select_direct(direct, scope, None)?, scope)?
            }
            (_, Expr::Aggregate(aggregation)) => self.aggregate(aggregation, scope)?,
            (_, Expr::Binary(binary)) => self.operator(binary, scope)?,
            (_, Expr::Call(call)) => self.function(call, scope)?,
            (_, Expr::Unary(negation)) => {
                self.map(&negation.expr, scope, |_, value| match value {
                    Value::Float(float) => Some(Value::Float(-float)),
                    Value::Histogram(histogram) => Some(histogram.times(-1.0).into()),
                })?
            }
            (_, other) => {
                return Err(invalid(format!(
                    "expected an instant vector, got a {}",
                    other.value_type()
                )));
            }
        };
        distinct(vector, self.budget())
    }

    /// A vector with the steps and labels of `expr`, whose values mean nothing.
    pub(super) fn presence(&self, expr: &Expr, scope: Scope<'_>) -> Result<Vector> {
        let Expr::VectorSelector(selector) = without_parentheses(expr) else {
            return self.vector(expr, scope);
        };
        let direct = Direct { selector, reading: Reading::Presence };
        self.read_direct(direct, self.select_direct(direct, scope, None)?, scope)
    }

    /// A function of each step and value of the vector `expr`, without names.
    pub(super) fn map(
        &self,
        expr: &Expr,
        scope: Scope<'_>,
        function: impl Fn(usize, &Value) -> Option<Value>,
    ) -> Result<Vector> {
        self.vector(expr, scope)?.into_iter().map(|it| it.map(self.budget(), &function)).collect()
    }

    /// One series without labels.
    pub(super) fn vector_of(&self, values: &[f64]) -> Result<Vector> {
        let value_at = |step: usize| Some(Value::Float(values[step]));
        Ok(vec![Series::build(self.budget(), Labels::default(), values.len(), value_at)?])
    }

    /// What `direct` reads. If its sum by `grouping` will be taken, each group is read as one.
    pub(super) fn select_direct(
        &self,
        direct: Direct<'_>,
        scope: Scope<'_>,
        grouping: Option<&Grouping<'_>>,
    ) -> Result<Vec<Selected>> {
        let (times, range) = (direct.times(scope), direct.reading.range());
        let sketches = scope.sketches.max(range.map_or(Sketches::AsMapped, |_| Sketches::Native));
        let mut selected = self.select(direct.selector, self.reach(&times, range), sketches)?;
        if let (Some(range), Some(&first), false) = (range, times.first(), selected.is_empty()) {
            self.inform_of_coarse_windows(first, range);
            for each in &mut selected {
                each.labels.remove(NAME);
            }
        }
        Ok(match grouping {
            Some(grouping) => join_for_sum(selected, grouping),
            None => selected,
        })
    }

    /// The series of `selected`, which may have equal labels.
    pub(super) fn read_direct(
        &self,
        direct: Direct<'_>,
        selected: Vec<Selected>,
        scope: Scope<'_>,
    ) -> Result<Vector> {
        let times = direct.times(scope);
        if direct.reading.range().is_none() {
            return self.read(&selected, direct.reading, &times, &Ok);
        }
        let (totals, levels): (Vec<_>, Vec<_>) =
            selected.into_iter().partition(|it| it.form.is_total());
        let mut vector = self.read(&totals, direct.reading, &times, &Ok)?;
        if !levels.is_empty() {
            vector.extend(self.rate_of_levels(&levels, direct.reading, &times)?);
        }
        Ok(vector)
    }

    /// The time that holds all windows in the `range` before any of `times`.
    pub(super) fn reach(&self, times: &[Millis], range: Option<Millis>) -> TimeRange {
        let (Some(&first), Some(&last)) = (times.first(), times.last()) else {
            return TimeRange::NONE;
        };
        let from = self.edge(self.interval(first, range.unwrap_or_default()).from);
        TimeRange { from, to: self.edge(last) + self.window_at(last) }
    }
}
