//! Matches a call's arguments to its function's parameters, and reads them.

use std::borrow::Cow;

use super::aggregation::Aggregation;
use super::python_regex::PythonRegex;
use super::series::Series;
use super::state::RenderState;
use super::target::{Expression, Invocation};
use super::view::TargetView;
use super::{Graphite, Result, invalid, time};
use crate::base::{Seconds, TimeRange};
use crate::query::QueryError as Error;

pub type Run = fn(&Call<'_>) -> Result<Vec<Series>>;

pub struct Function {
    pub name: &'static str,
    pub description: &'static str,
    pub parameters: &'static [Parameter],
    pub run: Run,
    /// Its answer depends on neighbouring points, so its arguments cannot be thinned beforehand.
    pub needs_every_point: bool,
    /// Its heading in Grafana's editor, if not that of the rest of its file.
    pub group: Option<&'static str>,
}

pub struct Parameter {
    pub name: &'static str,
    /// What a target may call it besides, where Graphite's code and its description disagree.
    pub other_name: Option<&'static str>,
    /// Graphite's word for its type.
    pub kind: &'static str,
    /// The default value, as it would be written in a target.
    pub default: Option<&'static str>,
    /// Whether it takes any number of arguments, none included.
    pub repeats: bool,
    /// The values that an editor offers.
    pub options: &'static [&'static str],
}

/// A function about to run. Arguments are numbered by parameter, and evaluated when asked for.
pub struct Call<'a> {
    pub function: &'static Function,
    pub graphite: &'a Graphite<'a>,
    pub view: TargetView,
    pub state: &'a RenderState<'a>,
    /// The text of a call of `seriesByTag`.
    pub source: &'a str,
    /// An argument for each parameter, then any more that the last one takes.
    arguments: Vec<Argument<'a>>,
}

enum Argument<'a> {
    Written(Cow<'a, Expression>),
    Evaluated(Vec<Series>),
}

impl<'a> Call<'a> {
    pub fn new(
        function: &'static Function,
        call: &'a Invocation,
        graphite: &'a Graphite<'a>,
        view: TargetView,
        state: &'a RenderState<'a>,
    ) -> Result<Self> {
        let written = |expression: &'a Expression| {
            (*expression != Expression::None)
                .then_some(Argument::Written(Cow::Borrowed(expression)))
        };
        let mut given: Vec<_> = call.positional.iter().map(written).collect();
        given.resize_with(given.len().max(function.parameters.len()), || None);
        for (key, value) in &call.named {
            let has_key = |it: &Parameter| it.name == key || it.other_name == Some(key.as_str());
            let index = function.parameters.iter().position(has_key);
            let index = index.ok_or_else(|| invalid(format!("{} takes no {key}", call.name)))?;
            if std::mem::replace(&mut given[index], written(value)).is_some() {
                return Err(invalid(format!("{} is given {key} twice", call.name)));
            }
        }
        let source = &call.source;
        Self { function, graphite, view, state, source, arguments: Vec::new() }.bind(given)
    }

    /// Runs another function, with each of `lists` as an argument, and gives its first series.
    pub fn delegate(
        &self,
        function: &'static Function,
        lists: Vec<Vec<Series>>,
    ) -> Result<Option<Series>> {
        let mut given: Vec<_> = lists.into_iter().map(Argument::Evaluated).map(Some).collect();
        given.resize_with(given.len().max(function.parameters.len()), || None);
        let call = Self { function, arguments: Vec::new(), ..*self }.bind(given)?;
        Ok(call.run()?.into_iter().next())
    }

    /// Takes the `given` arguments, and the default of each that is missing.
    fn bind(mut self, given: Vec<Option<Argument<'a>>>) -> Result<Self> {
        let Function { name, parameters, .. } = self.function;
        if given.len() > parameters.len() && !parameters.last().is_some_and(|last| last.repeats) {
            return Err(invalid(format!("{name} takes at most {} arguments", parameters.len())));
        }
        for (index, argument) in given.into_iter().enumerate() {
            let default = || match self.parameter(index) {
                Parameter { repeats: true, .. } => Ok(Expression::None),
                Parameter { default: Some(default), .. } => Expression::parse_argument(default),
                missing => Err(invalid(format!("{name} needs its {}", missing.name))),
            };
            let argument = match argument {
                Some(argument) => argument,
                None => Argument::Written(Cow::Owned(default()?)),
            };
            self.arguments.push(argument);
        }
        if self.function.needs_every_point {
            self.view.thinning = None;
        }
        Ok(self)
    }

    fn parameter(&self, index: usize) -> &'static Parameter {
        let parameters = self.function.parameters;
        &parameters[index.min(parameters.len() - 1)]
    }

    pub fn run(&self) -> Result<Vec<Series>> {
        let list = (self.function.run)(self)?;
        list.iter().try_for_each(|series| self.graphite.spend_on_names(series))?;
        Ok(list)
    }

    /// A series with no tag but its name, and the request's `xFilesFactor`.
    pub fn new_series(
        &self,
        name: String,
        span: TimeRange,
        step: Seconds,
        values: Vec<f64>,
    ) -> Series {
        let x_files_factor = self.state.x_files_factor.get();
        Series { x_files_factor, ..Series::new(name, span, step, values) }
    }

    /// The series of a target that the function has made.
    pub fn evaluate_text(&self, target: &str, view: TargetView) -> Result<Vec<Series>> {
        self.graphite.evaluate(&Expression::parse(target)?.0, view, self.state)
    }

    /// The argument as written. One that is a list of series already has no literal form.
    fn written(&self, index: usize) -> Option<&Expression> {
        match &self.arguments[index] {
            Argument::Written(expression) => Some(expression),
            Argument::Evaluated(_) => None,
        }
    }

    pub fn is_none(&self, index: usize) -> bool {
        self.written(index) == Some(&Expression::None)
    }

    /// Reads an argument whose default is `None`.
    pub fn optional<'s, T>(
        &'s self,
        index: usize,
        read: impl Fn(&'s Self, usize) -> Result<T>,
    ) -> Result<Option<T>> {
        (!self.is_none(index)).then(|| read(self, index)).transpose()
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
            Argument::Evaluated(list) => Ok(list.clone()),
            Argument::Written(expression) => match **expression {
                Expression::Path(_) | Expression::Call(_) => {
                    self.graphite.evaluate(expression, view, self.state)
                }
                _ => Err(self.wrong(index, "a series")),
            },
        }
    }

    pub fn all_series(&self) -> Result<Vec<Series>> {
        Ok(self.each_from(0, Self::series)?.into_iter().flatten().collect())
    }

    /// The series of the first two arguments, paired in order. Empty if either has none.
    pub fn pairs(&self) -> Result<Vec<(Series, Series)>> {
        let (first, second) = (self.series(0)?, self.series(1)?);
        if first.len() != second.len() && !first.is_empty() && !second.is_empty() {
            return Err(self.wrong(1, &format!("{} series, not {}", first.len(), second.len())));
        }
        Ok(first.into_iter().zip(second).collect())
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

    /// Those of `list` that pass.
    pub fn keep(
        &self,
        list: Vec<Series>,
        mut passes: impl FnMut(&Series) -> Result<bool>,
    ) -> Result<Vec<Series>> {
        let mut kept = Vec::new();
        for series in list {
            self.graphite.context.budget.check()?;
            if passes(&series)? {
                kept.push(series);
            }
        }
        Ok(kept)
    }

    /// A number, which may be quoted: Grafana quotes one that comes from a variable.
    pub fn number(&self, index: usize) -> Result<f64> {
        let number = match self.written(index) {
            Some(&Expression::Integer(integer)) => Some(integer as f64),
            Some(&Expression::Float(float)) => Some(float),
            Some(&Expression::Boolean(boolean)) => Some(f64::from(boolean)),
            Some(Expression::Text(text)) => {
                text.trim().parse().ok().filter(|number: &f64| !number.is_nan())
            }
            _ => None,
        };
        number.ok_or_else(|| self.wrong(index, "a number"))
    }

    /// A number without its fraction.
    pub fn integer(&self, index: usize) -> Result<i64> {
        let finite = self.number(index).ok().filter(|number| number.is_finite());
        finite.map(|number| number as i64).ok_or_else(|| self.wrong(index, "a whole number"))
    }

    pub fn count(&self, index: usize) -> Result<usize> {
        usize::try_from(self.integer(index)?).map_err(|_| self.wrong(index, "zero or more"))
    }

    /// As in Graphite, any value is true but `false`, zero, an empty string and an empty list.
    pub fn boolean(&self, index: usize) -> Result<bool> {
        match self.written(index) {
            Some(Expression::Text(text)) => {
                Ok(!text.is_empty() && !text.eq_ignore_ascii_case("false"))
            }
            Some(Expression::Path(_) | Expression::Call(_)) => Ok(!self.series(index)?.is_empty()),
            _ => Ok(self.number(index)? != 0.0),
        }
    }

    /// A string, or a bare word.
    pub fn text(&self, index: usize) -> Result<&str> {
        match self.written(index) {
            Some(Expression::Text(text) | Expression::Path(text)) => Ok(text),
            _ => Err(self.wrong(index, "a quoted string")),
        }
    }

    /// A string or number, as Graphite shows it in a name or tag.
    pub fn label(&self, index: usize) -> Result<String> {
        let label = self.written(index).and_then(Expression::label);
        label.ok_or_else(|| self.wrong(index, "a quoted string"))
    }

    pub fn regex(&self, index: usize) -> Result<PythonRegex> {
        PythonRegex::new(&self.label(index)?)
    }

    pub fn aggregation(&self, index: usize) -> Result<Aggregation> {
        self.text(index)?.parse()
    }

    /// The seconds in an interval such as `5min`, whatever its sign.
    pub fn interval(&self, index: usize) -> Result<Seconds> {
        let seconds = Some(time::offset(self.text(index)?)?.abs()).filter(|&seconds| seconds > 0);
        seconds.ok_or_else(|| self.wrong(index, "a second or longer"))
    }

    /// A time, spelled as `from` and `until` are.
    pub fn moment(&self, index: usize) -> Result<Seconds> {
        self.state.calendar.moment(&self.label(index)?)
    }

    pub fn wrong(&self, index: usize, expected: &str) -> Error {
        let (parameter, function) = (self.parameter(index).name, self.function.name);
        invalid(format!("the {parameter} of {function} must be {expected}"))
    }
}
