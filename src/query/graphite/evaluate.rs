//! Evaluates targets over a range.

use std::cell::{Cell, RefCell};

use super::call::{Call, Function};
use super::series::Series;
use super::state::RenderState;
use super::target::{Expression, Invocation, MAX_NESTING};
use super::template::{self, TEMPLATE};
use super::time::Calendar;
use super::tree::Metric;
use super::view::{TargetView, Thinning};
use super::{Graphite, Result, invalid};
use crate::base::TimeRange;
use crate::query::spelling::shown;

/// Some functions evaluate a target that they have made, which may call them again.
const MAX_DEPTH: usize = 2 * MAX_NESTING;

/// A request for points.
#[derive(Clone, Copy, Debug, Default)]
pub struct Render<'a> {
    /// The targets. Blank ones are skipped.
    pub targets: &'a [&'a str],
    /// Points come after this time, which is a day ago unless given.
    pub from: Option<&'a str>,
    /// Points come up to and at this time, which is now unless given.
    pub until: Option<&'a str>,
    /// How many points a series may have. Zero is any number.
    pub max_points: usize,
    /// The share of the points in an aggregation that must have a value for the result to have one.
    pub x_files_factor: f64,
    /// Names and values for the variables of `template`.
    pub variables: &'a [(&'a str, &'a str)],
}

impl Graphite<'_> {
    /// The series of all the targets, in order.
    pub fn render(&self, request: &Render<'_>, calendar: &Calendar) -> Result<Vec<Series>> {
        let TimeRange { from, to: until } = calendar.range(request.from, request.until)?;
        if from == until {
            return Err(invalid("the range is empty: from and until are the same"));
        }
        let max_points = request.max_points;
        let thinning = (max_points > 0).then_some(Thinning { max_points, drawn: None });
        let state = RenderState {
            calendar,
            variables: request.variables,
            x_files_factor: Cell::new(request.x_files_factor),
            stacks: RefCell::default(),
            depth: Cell::new(0),
            has_merged_percentiles: Cell::new(false),
        };
        let mut list = Vec::new();
        for target in self.parse_targets(request.targets)? {
            list.extend(self.evaluate(&target, TargetView { from, until, thinning }, &state)?);
        }
        // Graphite thins each series as if it were as long as all of them together.
        let whole = list.iter().map(|series| series.span).reduce(TimeRange::union);
        let whole = whole.filter(|_| !state.has_merged_percentiles.get());
        for series in &mut list {
            if max_points > 0 {
                series.thin(max_points, whole.unwrap_or(series.span));
            }
            self.context.budget.add_points(series.values.len())?;
        }
        Ok(list)
    }

    /// As in Graphite, a malformed target does not stop the others of its panel, and text after a
    /// whole target is ignored. Each gets a warning. If no target can be read, that is an error.
    fn parse_targets(&self, texts: &[&str]) -> Result<Vec<Expression>> {
        let (mut targets, mut first_error) = (Vec::new(), None);
        for text in texts.iter().filter(|text| !text.trim().is_empty()) {
            match Expression::parse(text) {
                Ok((target, rest)) => {
                    if !rest.is_empty() {
                        self.warn(format!("{} after the end of a target is ignored", shown(rest)));
                    }
                    targets.push(target);
                }
                Err(error) => {
                    self.warn(format!("{} is left out: {error}", shown(text)));
                    first_error.get_or_insert(error);
                }
            }
        }
        first_error.filter(|_| targets.is_empty()).map_or(Ok(targets), Err)
    }

    pub(super) fn evaluate(
        &self,
        expression: &Expression,
        view: TargetView,
        state: &RenderState<'_>,
    ) -> Result<Vec<Series>> {
        self.context.budget.check()?;
        match expression {
            Expression::Path(path) => {
                let metrics = self.leaves(path)?;
                if metrics.is_empty() {
                    self.note_unmatched(path);
                }
                self.read(metrics, path, view, state)
            }
            Expression::Call(call) => {
                let depth = state.depth.replace(state.depth.get() + 1);
                if depth == MAX_DEPTH {
                    return Err(invalid(format!(
                        "functions call each other over {MAX_DEPTH} deep"
                    )));
                }
                let list = self.invoke(call, view, state);
                state.depth.set(depth);
                list
            }
            _ => Err(invalid("a target must be a path or a function call")),
        }
    }

    fn invoke(
        &self,
        call: &Invocation,
        view: TargetView,
        state: &RenderState<'_>,
    ) -> Result<Vec<Series>> {
        if call.name == TEMPLATE {
            return self.evaluate(&template::fill(call, state.variables)?, view, state);
        }
        Call::new(Function::named(&call.name)?, call, self, view, state)?.run()
    }

    /// Fetches `metrics`, which `expression` found, with the request's `xFilesFactor`.
    pub(super) fn read(
        &self,
        metrics: Vec<Metric>,
        expression: &str,
        mut view: TargetView,
        state: &RenderState<'_>,
    ) -> Result<Vec<Series>> {
        let x_files_factor = state.x_files_factor.get();
        // The factor counts nulls, which a merge of percentiles fills in.
        view.thinning.take_if(|_| x_files_factor > 0.0);
        if view.thinning.is_some() && metrics.iter().any(|metric| metric.field.is_percentile()) {
            state.has_merged_percentiles.set(true);
        }
        let mut list = self.fetch(metrics, expression, view)?;
        for series in &mut list {
            series.x_files_factor = x_files_factor;
        }
        Ok(list)
    }
}
