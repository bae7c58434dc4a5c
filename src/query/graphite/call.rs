//! Matches a call's arguments to its function's parameters, and reads them.

use std::borrow::Cow;

use regex::Regex;

use super::aggregation::Aggregation;
use super::series::Series;
use super::target::{Expression, Invocation};
use super::time::{self, Calendar};
use super::view::TargetView;
use super::{Graphite, Result, compile_regex, invalid};
use crate::base::Seconds;
use crate::query::QueryError as Error;

pub type Run = fn(&Call<'_>) -> Result<Vec<Series>>;

pub struct Function {
    pub name: &'static str,
    pub description: &'static str,
    pub parameters: &'static [Parameter],
    pub run: Run,
    /// Its answer depends on neighbouring points, so its arguments cannot be thinned beforehand.
    pub needs_every_point: bool,
}

pub struct Parameter {
    pub name: &'static str,
    /// Graphite's word for its type.
    pub kind: &'static str,
    /// The default value, as it would be written in a target.
    pub default: Option<&'static str>,
    pub repeats: bool,
}

/// A function about to run. Arguments are numbered by parameter, and evaluated when asked for.
pub struct Call<'a> {
    pub function: &'static Function,
    pub graphite: &'a Graphite<'a>,
    pub view: TargetView,
    pub calendar: &'a Calendar,
    /// An argument for each parameter, then any more that the last one takes.
    arguments: Vec<Argument<'a>>,
}

enum Argument<'a> {
    Written(Cow<'a, Expression>),
    Evaluated(Series),
}

impl<'a> Call<'a> {
    pub fn new(
        function: &'static Function,
        call: &'a Invocation,
        graphite: &'a Graphite<'a>,
        view: TargetView,
        calendar: &'a Calendar,
    ) -> Result<Self> {
        let written = |expression| Argument::Written(Cow::Borrowed(expression));
        let mut given: Vec<_> = call.positional.iter().map(written).map(Some).collect();
        given.resize_with(given.len().max(function.parameters.len()), || None);
        for (key, value) in &call.named {
            let index = function.parameters.iter().position(|parameter| parameter.name == key);
            let index = index.ok_or_else(|| invalid(format!("{} takes no {key}", call.name)))?;
            if given[index].replace(written(value)).is_some() {
                return Err(invalid(format!("{} is given {key} twice", call.name)));
            }
        }
        Self::bind(function, given, graphite, view, calendar)
    }

    /// A call of another function, with each of `series` as an argument.
    pub fn of_series(&self, function: &'static Function, series: Vec<Series>) -> Result<Self> {
        let mut given: Vec<_> = series.into_iter().map(Argument::Evaluated).map(Some).collect();
        given.resize_with(given.len().max(function.parameters.len()), || None);
        Self::bind(function, given, self.graphite, self.view, self.calendar)
    }

    fn bind(
        function: &'static Function,
        given: Vec<Option<Argument<'a>>>,
        graphite: &'a Graphite<'a>,
        mut view: TargetView,
        calendar: &'a Calendar,
    ) -> Result<Self> {
        let Function { name, parameters, .. } = function;
        if given.len() > parameters.len() && !parameters.last().is_some_and(|last| last.repeats) {
            return Err(invalid(format!("{name} takes at most {} arguments", parameters.len())));
        }
        let complete = |(index, given): (usize, Option<Argument<'a>>)| match given {
            Some(argument) => Ok(argument),
            None => {
                let parameter = &parameters[index];
                let missing = || invalid(format!("{name} needs its {}", parameter.name));
                let default = Expression::parse_argument(parameter.default.ok_or_else(missing)?)?;
                Ok(Argument::Written(Cow::Owned(default)))
            }
        };
        let arguments = given.into_iter().enumerate().map(complete).collect::<Result<_>>()?;
        if function.needs_every_point {
            view.thinning = None;
        }
        Ok(Self { function, graphite, view, calendar, arguments })
    }

    pub fn run(&self) -> Result<Vec<Series>> {
        let list = (self.function.run)(self)?;
        list.iter().try_for_each(|series| self.graphite.spend_on_names(series))?;
        Ok(list)
    }

    /// The argument as written. One that is a series already has no literal form.
    pub fn written(&self, index: usize) -> Option<&Expression> {
        match &self.arguments[index] {
            Argument::Written(expression) => Some(expression),
            Argument::Evaluated(_) => None,
        }
    }

    pub fn is_none(&self, index: usize) -> bool {
        self.written(index) == Some(&Expression::None)
    }

    /// Reads every argument from `first` on, for a parameter that repeats.
    pub fn each_from<'s, T>(
        &'s self,
        first: usize,
        read: impl Fn(&'s Self, usize) -> Result<T>,
    ) -> Result<Vec<T>> {
        let given = (first..self.arguments.len()).filter(|&index| !self.is_none(index));
        given.map(|index| read(self, index)).collect()
    }

    pub fn series(&self, index: usize) -> Result<Vec<Series>> {
        self.series_in(index, self.view)
    }

    pub fn series_in(&self, index: usize, view: TargetView) -> Result<Vec<Series>> {
        match &self.arguments[index] {
            Argument::Evaluated(series) => Ok(vec![series.clone()]),
            Argument::Written(expression) => match **expression {
                Expression::Path(_) | Expression::Call(_) => {
                    self.graphite.evaluate(expression, view, self.calendar)
                }
                _ => Err(self.wrong(index, "a series")),
            },
        }
    }

    pub fn all_series(&self) -> Result<Vec<Series>> {
        Ok(self.each_from(0, Self::series)?.into_iter().flatten().collect())
    }

    /// The series of the first argument, each after `change`.
    pub fn map(&self, change: impl FnMut(&mut Series) -> Result<()>) -> Result<Vec<Series>> {
        self.map_in(self.view, change)
    }

    pub fn map_in(
        &self,
        view: TargetView,
        mut change: impl FnMut(&mut Series) -> Result<()>,
    ) -> Result<Vec<Series>> {
        let mut list = self.series_in(0, view)?;
        for series in &mut list {
            change(series)?;
            self.graphite.spend_on_names(series)?;
        }
        Ok(list)
    }

    /// A number, which may be quoted: Grafana quotes one that comes from a variable.
    pub fn number(&self, index: usize) -> Result<f64> {
        let number = match self.written(index) {
            Some(&Expression::Integer(integer)) => Some(integer as f64),
            Some(&Expression::Float(float)) => Some(float),
            Some(Expression::Text(text)) => {
                text.parse().ok().filter(|number: &f64| !number.is_nan())
            }
            _ => None,
        };
        number.ok_or_else(|| self.wrong(index, "a number"))
    }

    pub fn optional_number(&self, index: usize) -> Result<Option<f64>> {
        (!self.is_none(index)).then(|| self.number(index)).transpose()
    }

    pub fn integer(&self, index: usize) -> Result<i64> {
        let whole = self.number(index).ok().filter(|number| number.fract() == 0.0);
        whole.map(|number| number as i64).ok_or_else(|| self.wrong(index, "a whole number"))
    }

    pub fn count(&self, index: usize) -> Result<usize> {
        usize::try_from(self.integer(index)?).map_err(|_| self.wrong(index, "zero or more"))
    }

    pub fn boolean(&self, index: usize) -> Result<bool> {
        match self.written(index) {
            Some(&Expression::Boolean(boolean)) => Ok(boolean),
            Some(&Expression::Integer(integer @ (0 | 1))) => Ok(integer == 1),
            Some(Expression::Text(text)) if text.eq_ignore_ascii_case("true") => Ok(true),
            Some(Expression::Text(text)) if text.eq_ignore_ascii_case("false") => Ok(false),
            _ => Err(self.wrong(index, "true or false")),
        }
    }

    pub fn text(&self, index: usize) -> Result<&str> {
        match self.written(index) {
            Some(Expression::Text(text)) => Ok(text),
            _ => Err(self.wrong(index, "a quoted string")),
        }
    }

    /// A string or number, as Graphite shows it in a name or tag.
    pub fn label(&self, index: usize) -> Result<String> {
        match self.written(index) {
            Some(Expression::Integer(integer)) => Ok(integer.to_string()),
            Some(Expression::Float(float)) => Ok(format!("{float:?}")),
            _ => self.text(index).map(str::to_owned),
        }
    }

    pub fn regex(&self, index: usize) -> Result<Regex> {
        compile_regex(self.text(index)?)
    }

    pub fn aggregation(&self, index: usize) -> Result<Aggregation> {
        self.text(index)?.parse()
    }

    /// The seconds in an interval such as `5min`, whatever its sign.
    pub fn interval(&self, index: usize) -> Result<Seconds> {
        let seconds = Some(time::offset(self.text(index)?)?.abs()).filter(|&seconds| seconds > 0);
        seconds.ok_or_else(|| self.wrong(index, "a second or longer"))
    }

    pub fn wrong(&self, index: usize, expected: &str) -> Error {
        let Function { name, parameters, .. } = self.function;
        let parameter = parameters[index.min(parameters.len() - 1)].name;
        invalid(format!("the {parameter} of {name} must be {expected}"))
    }
}
