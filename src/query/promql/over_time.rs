//! Range selectors and subqueries, and the functions of their samples.
//!
//! A stored series has a sample at the end of every window, as if it were scraped then.

use promql_parser::parser::value::ValueType;
use promql_parser::parser::{Call, Expr};

use super::evaluate::Scope;
use super::labels::NAME;
use super::parse::without_parentheses;
use super::read::{Finish, Reading};
use super::samples::{Change, Columns, Samples};
use super::select::Selected;
use super::series::{Series, Value, Vector};
use super::spans::Interval;
use super::statistic::Statistic;
use super::time::from_duration;
use super::{Promql, Result, invalid};
use crate::base::{Millis, align_down};

/// The step of a subquery that names none: Prometheus's default `evaluation_interval`.
const USUAL_SUBQUERY_STEP: Millis = Millis(60_000);
/// How many samples are looked at between two looks at the clock.
const SAMPLES_PER_CHECK: usize = 4096;

/// A range vector's times.
struct Ranges {
    /// One for each step.
    intervals: Vec<Interval>,
    /// The times of the samples in all of them.
    times: Vec<Millis>,
}

impl Promql<'_> {
    /// The samples of a range vector, and their times.
    pub(super) fn samples(&self, expr: &Expr, scope: Scope<'_>) -> Result<(Vec<Millis>, Vector)> {
        let ranges = self.ranges(expr, scope)?;
        let vector = self.each_series(expr, &ranges, scope, &Ok)?;
        Ok((ranges.times, vector))
    }

    /// A function that takes a range vector.
    pub(super) fn over_time(&self, call: &Call, scope: Scope<'_>) -> Result<Vector> {
        let name = call.func.name;
        let argument = |wanted| call.args.args.iter().find(|arg| arg.value_type() == wanted);
        let parameters =
            argument(ValueType::Scalar).map(|it| self.scalar(it, scope)).transpose()?;
        let parameter = |step: usize| parameters.as_ref().map_or(0.0, |it| it[step]);
        let expr =
            argument(ValueType::Matrix).ok_or_else(|| invalid(format!("{name} needs a range")))?;
        let ranges = self.ranges(expr, scope)?;
        let evaluate = |function: &(dyn Fn(usize, Samples<'_>) -> Option<Value> + Sync)| {
            self.each_series(expr, &ranges, scope, &|mut series| {
                if !matches!(name, "first_over_time" | "last_over_time") {
                    series.labels.remove(NAME);
                }
                self.reduce(series, &ranges, function)
            })
        };
        if let Some(statistic) = name.strip_suffix("_over_time").and_then(Statistic::named) {
            return evaluate(&|step, samples| {
                self.statistic(statistic, parameter(step), samples.floats, samples.histograms)
            });
        }
        let change =
            |change| evaluate(&|step, samples| samples.change(change, ranges.intervals[step]));
        match name {
            "absent_over_time" => {
                self.absent(expr, &evaluate(&|_, _| Some(Value::Float(1.0)))?, scope)
            }
            "first_over_time" => evaluate(&|_, samples| samples.values.first().copied().cloned()),
            "last_over_time" => evaluate(&|_, samples| samples.values.last().copied().cloned()),
            "changes" => evaluate(&|_, samples| Some(samples.changes().into())),
            "resets" => evaluate(&|_, samples| Some(samples.resets().into())),
            "deriv" => {
                evaluate(&|_, samples| Some(samples.line(*samples.times.first()?)?.1.into()))
            }
            "predict_linear" => evaluate(&|step, samples| {
                let (intercept, slope) = samples.line(scope.times[step])?;
                Some((intercept + slope * parameter(step)).into())
            }),
            "delta" => change(Change::DELTA),
            "idelta" => change(Change::IDELTA),
            "increase" => change(Change::INCREASE),
            "irate" => change(Change::IRATE),
            "rate" => change(Change::RATE),
            _ => Err(invalid(format!("the function {name} is not supported"))),
        }
    }

    /// `rate`, `irate` or `increase` of series that have no totals to add, by Prometheus's method.
    pub(super) fn rate_of_levels(
        &self,
        levels: &[Selected],
        reading: Reading,
        times: &[Millis],
    ) -> Result<Vector> {
        let change = match reading {
            Reading::Increase(_) => Change::INCREASE,
            Reading::LastRate(_) => Change::IRATE,
            _ => Change::RATE,
        };
        let ranges = self.ranges_of_windows(times, reading.range().unwrap_or_default())?;
        self.read(levels, Reading::Sample, &ranges.times, &|series| {
            self.reduce(series, &ranges, &|step, samples| {
                samples.change(change, ranges.intervals[step])
            })
        })
    }

    fn ranges(&self, expr: &Expr, scope: Scope<'_>) -> Result<Ranges> {
        match without_parentheses(expr) {
            Expr::MatrixSelector(matrix) => {
                let ends = scope.moved(&matrix.vs.at, &matrix.vs.offset);
                self.ranges_of_windows(&ends, from_duration(matrix.range))
            }
            Expr::Subquery(subquery) => {
                let step = subquery.step.map_or(USUAL_SUBQUERY_STEP, from_duration).0.max(1);
                let ends = scope.moved(&subquery.at, &subquery.offset).into_iter();
                let length = from_duration(subquery.range);
                let intervals: Vec<_> = ends.map(|to| Interval { from: to - length, to }).collect();
                self.budget().hold(size_of_val(&intervals[..]))?;
                let next_step = |time: Millis| Millis(align_down(time.0, step) + step);
                Ok(Ranges {
                    times: self.sample_times(intervals.iter().copied(), next_step)?,
                    intervals,
                })
            }
            other => Err(invalid(format!("expected a range vector, got a {}", other.value_type()))),
        }
    }

    fn ranges_of_windows(&self, ends: &[Millis], length: Millis) -> Result<Ranges> {
        let intervals: Vec<_> = ends.iter().map(|&end| self.interval(end, length)).collect();
        self.budget().hold(size_of_val(&intervals[..]))?;
        Ok(Ranges { times: self.window_ends(&intervals)?, intervals })
    }

    /// What `finish` makes of each series of the range vector `expr`.
    fn each_series(
        &self,
        expr: &Expr,
        ranges: &Ranges,
        scope: Scope<'_>,
        finish: Finish<'_>,
    ) -> Result<Vector> {
        match without_parentheses(expr) {
            Expr::MatrixSelector(matrix) => {
                let selected =
                    self.select(&matrix.vs, self.reach(&ranges.times, None), scope.sketches)?;
                if let (Some(first), false) = (ranges.intervals.first(), selected.is_empty()) {
                    self.inform_of_coarse_windows(first.to, from_duration(matrix.range));
                }
                self.read(&selected, Reading::Sample, &ranges.times, finish)
            }
            Expr::Subquery(subquery) if !ranges.times.is_empty() => {
                let vector =
                    self.vector(&subquery.expr, Scope { times: &ranges.times, ..scope })?;
                vector.into_iter().map(finish).collect()
            }
            _ => Ok(Vec::new()),
        }
    }

    /// The series of `function` of the samples in each interval that has any.
    fn reduce(
        &self,
        series: Series,
        ranges: &Ranges,
        function: &dyn Fn(usize, Samples<'_>) -> Option<Value>,
    ) -> Result<Series> {
        let _memory = self.budget().reserve(ranges.times.len() * Columns::BYTES_PER_SAMPLE)?;
        let columns = Columns::new(&ranges.times, &series.points);
        let mut unchecked = 0;
        Series::try_build(self.budget(), series.labels.clone(), ranges.intervals.len(), |step| {
            let samples = columns.within(ranges.intervals[step]);
            unchecked += samples.values.len();
            if unchecked > SAMPLES_PER_CHECK {
                unchecked = 0;
                self.budget().check()?;
            }
            Ok(if samples.values.is_empty() { None } else { function(step, samples) })
        })
    }
}
