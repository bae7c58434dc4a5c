//! Functions of instant vectors and scalars.

use std::collections::BTreeSet;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use promql_parser::label::MatchOp;
use promql_parser::parser::value::ValueType;
use promql_parser::parser::{Call, Expr};

use super::aggregate::rank_order;
use super::evaluate::Scope;
use super::labels::{Labels, NAME};
use super::parse::{string, without_parentheses};
use super::series::{Series, Value, Vector};
use super::{Promql, Result, invalid};
use crate::base::Millis;
use crate::model::compile_regex;
use crate::query::QueryError;

/// The longest value that a function gives a label. Nested calls could otherwise double it at each level.
const MAX_LABEL_BYTES: usize = 64 << 10;

fn mathematical(name: &str) -> Option<fn(f64) -> f64> {
    Some(match name {
        "abs" => f64::abs,
        "acos" => f64::acos,
        "acosh" => f64::acosh,
        "asin" => f64::asin,
        "asinh" => f64::asinh,
        "atan" => f64::atan,
        "atanh" => f64::atanh,
        "ceil" => f64::ceil,
        "cos" => f64::cos,
        "cosh" => f64::cosh,
        "deg" => f64::to_degrees,
        "exp" => f64::exp,
        "floor" => f64::floor,
        "ln" => f64::ln,
        "log10" => f64::log10,
        "log2" => f64::log2,
        "rad" => f64::to_radians,
        "sgn" => |value| if value == 0.0 { value } else { value.signum() },
        "sin" => f64::sin,
        "sinh" => f64::sinh,
        "sqrt" => f64::sqrt,
        "tan" => f64::tan,
        "tanh" => f64::tanh,
        _ => return None,
    })
}

fn calendar_field(name: &str) -> Option<fn(DateTime) -> i16> {
    Some(match name {
        "day_of_month" => |time| time.day().into(),
        "day_of_week" => |time| time.weekday().to_sunday_zero_offset().into(),
        "day_of_year" => |time| time.day_of_year(),
        "days_in_month" => |time| time.days_in_month().into(),
        "hour" => |time| time.hour().into(),
        "minute" => |time| time.minute().into(),
        "month" => |time| time.month().into(),
        "year" => |time| time.year(),
        _ => return None,
    })
}

/// A field of the time in UTC. NaN for a number that is no time.
fn in_calendar(field: fn(DateTime) -> i16, seconds: f64) -> f64 {
    let time = Timestamp::from_second(seconds as i64).ok().filter(|_| !seconds.is_nan());
    time.map_or(f64::NAN, |time| field(Offset::UTC.to_datetime(time)).into())
}

/// NaN if any of the three is. `None` if the limits are the wrong way round.
fn clamp(value: f64, least: f64, most: f64) -> Option<f64> {
    if least.is_nan() || most.is_nan() {
        return Some(f64::NAN);
    }
    (least <= most).then(|| value.clamp(least, most))
}

fn check_label_length(bytes: usize) -> Result<()> {
    if bytes > MAX_LABEL_BYTES {
        return Err(QueryError::too_large(format!("a label could pass {MAX_LABEL_BYTES} bytes")));
    }
    Ok(())
}

/// The label that `label_replace` or `label_join` writes.
fn destination(call: &Call) -> Result<&str> {
    Some(string(&call.args.args[1])?)
        .filter(|label| !label.is_empty())
        .ok_or_else(|| invalid(format!("{} needs the name of a label to write", call.func.name)))
}

impl Promql<'_> {
    /// A function that gives a scalar.
    pub(super) fn scalar_function(&self, call: &Call, scope: Scope<'_>) -> Result<Vec<f64>> {
        match call.func.name {
            "pi" => Ok(vec![std::f64::consts::PI; scope.times.len()]),
            "time" => Ok(scope.times.iter().map(|time| time.as_seconds_f64()).collect()),
            "scalar" => {
                let vector = self.vector(&call.args.args[0], scope)?;
                let only_value = |step| {
                    let mut floats = vector.iter().filter_map(|series| series.float_at(step));
                    floats.next().filter(|_| floats.next().is_none()).unwrap_or(f64::NAN)
                };
                Ok((0..scope.times.len()).map(only_value).collect())
            }
            name => Err(invalid(format!("expected a scalar, got the vector that {name} gives"))),
        }
    }

    /// A function that gives an instant vector. The parser has checked the number of its arguments.
    pub(super) fn function(&self, call: &Call, scope: Scope<'_>) -> Result<Vector> {
        let (name, args) = (call.func.name, &call.args.args);
        if call.func.arg_types.contains(&ValueType::Matrix) {
            return self.over_time(call, scope);
        }
        if name.starts_with("histogram_") {
            return self.histogram_function(call, scope);
        }
        let of_floats = |function: &dyn Fn(usize, f64) -> Option<f64>| {
            self.map(&args[0], scope, |step, value| {
                if value.float().is_none() {
                    self.inform_of_skipped_histogram();
                }
                function(step, value.float()?).map(Value::Float)
            })
        };
        if let Some(function) = mathematical(name) {
            return of_floats(&|_, value| Some(function(value)));
        }
        if let Some(field) = calendar_field(name) {
            if args.is_empty() {
                let of_time = |time: &Millis| in_calendar(field, time.as_seconds_f64());
                return self.vector_of(&Vec::from_iter(scope.times.iter().map(of_time)));
            }
            return of_floats(&|_, value| Some(in_calendar(field, value)));
        }
        let scalar = |index: usize| self.scalar(&args[index], scope);
        match name {
            "absent" => self.absent(&args[0], &self.presence(&args[0], scope)?, scope),
            "clamp" => {
                let (least, most) = (scalar(1)?, scalar(2)?);
                of_floats(&|step, value| clamp(value, least[step], most[step]))
            }
            "clamp_max" => {
                let most = scalar(1)?;
                of_floats(&|step, value| clamp(value, f64::NEG_INFINITY, most[step]))
            }
            "clamp_min" => {
                let least = scalar(1)?;
                of_floats(&|step, value| clamp(value, least[step], f64::INFINITY))
            }
            "label_join" => self.label_join(call, scope),
            "label_replace" => self.label_replace(call, scope),
            "round" => {
                let nearest =
                    if args.len() > 1 { scalar(1)? } else { vec![1.0; scope.times.len()] };
                of_floats(&|step, value| {
                    // Dividing by the inverse gives 0.3, where multiplying by 0.1 would not.
                    let inverse = 1.0 / nearest[step];
                    Some((value * inverse + 0.5).floor() / inverse)
                })
            }
            "sort" | "sort_desc" => {
                let mut vector = self.vector(&args[0], scope)?;
                for point in vector.iter_mut().flat_map(|series| &mut series.points) {
                    point.take_if(|value| value.float().is_none());
                }
                vector
                    .sort_by(|a, b| rank_order(a.float_at(0), b.float_at(0), name == "sort_desc"));
                Ok(vector)
            }
            "timestamp" => self.timestamp(&args[0], scope),
            "vector" => self.vector_of(&scalar(0)?),
            _ => Err(invalid(format!("the function {name} is not supported"))),
        }
    }

    /// 1 at each step where `vector` is empty, with the labels that `expr` requires if it is a selector.
    pub(super) fn absent(&self, expr: &Expr, vector: &Vector, scope: Scope<'_>) -> Result<Vector> {
        let matchers = match without_parentheses(expr) {
            Expr::VectorSelector(selector) => &selector.matchers.matchers[..],
            Expr::MatrixSelector(matrix) => &matrix.vs.matchers.matchers[..],
            _ => &[],
        };
        let (mut labels, mut required) = (Labels::default(), BTreeSet::new());
        for matcher in matchers.iter().filter(|matcher| matcher.name != NAME) {
            let is_only = matches!(matcher.op, MatchOp::Equal) && required.insert(&matcher.name);
            labels.set(&matcher.name, if is_only { &matcher.value } else { "" });
        }
        let series = Series::build(self.budget(), labels, scope.times.len(), |step| {
            vector.iter().all(|series| series.points[step].is_none()).then_some(Value::Float(1.0))
        });
        Ok(vec![series?])
    }

    /// The end of the last window for a selector, and the step's own time for anything else.
    fn timestamp(&self, expr: &Expr, scope: Scope<'_>) -> Result<Vector> {
        let mut times = scope.times.to_vec();
        if let Expr::VectorSelector(selector) = without_parentheses(expr) {
            times = scope.moved(&selector.at, &selector.offset);
            for time in &mut times {
                let end = Millis(self.instant_edge(*time).unwrap_or_default() * 1000);
                *time = end.min(*time).min(self.now);
            }
        }
        let time_at = |step: usize, _: &Value| Some(Value::Float(times[step].as_seconds_f64()));
        self.presence(expr, scope)?.into_iter().map(|it| it.map(self.budget(), time_at)).collect()
    }

    fn label_join(&self, call: &Call, scope: Scope<'_>) -> Result<Vector> {
        let args = &call.args.args;
        let (destination, separator) = (destination(call)?, string(&args[2])?);
        let sources = args[3..].iter().map(|arg| string(arg)).collect::<Result<Vec<_>>>()?;
        let mut vector = self.vector(&args[0], scope)?;
        for series in &mut vector {
            self.budget().check()?;
            let values: Vec<_> = sources.iter().map(|source| series.labels.get(source)).collect();
            check_label_length(values.iter().map(|value| value.len() + separator.len()).sum())?;
            series.set_label(destination, &values.join(separator))?;
        }
        Ok(vector)
    }

    fn label_replace(&self, call: &Call, scope: Scope<'_>) -> Result<Vector> {
        let args = &call.args.args;
        let (destination, template, source) =
            (destination(call)?, string(&args[2])?, string(&args[3])?);
        let mut vector = self.vector(&args[0], scope)?;
        let regex = compile_regex(&format!("^(?s:{})$", string(&args[4])?)).map_err(|cause| {
            invalid(format!("invalid regular expression in label_replace: {cause}"))
        })?;
        let references = template.matches('$').count();
        for series in &mut vector {
            self.budget().check()?;
            let text = series.labels.get(source);
            let Some(captures) = regex.captures(text) else { continue };
            check_label_length(template.len() + references * text.len())?;
            let mut value = String::new();
            captures.expand(template, &mut value);
            series.set_label(destination, &value)?;
        }
        Ok(vector)
    }
}
