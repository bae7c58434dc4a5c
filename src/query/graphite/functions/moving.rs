//! Functions of the points just before each point.

use super::{AVERAGE, Function, Parameter, SERIES, X_FILES_FACTOR, function, takes};
use crate::base::{Seconds, TimeRange};
use crate::query::graphite::Result;
use crate::query::graphite::aggregation::{Aggregation, NULL};
use crate::query::graphite::call::{Call, Run};
use crate::query::graphite::numbers::rounded;
use crate::query::graphite::series::Series;
use crate::query::graphite::view::TargetView;

const SIZE: Parameter = takes("windowSize", "intOrInterval");

pub const FUNCTIONS: &[Function] = &[
    function(
        "movingWindow",
        "An aggregate of the points or time before each point.",
        &[SERIES, SIZE, AVERAGE, X_FILES_FACTOR],
        |call| moving(call, call.text(2)?, 3),
    )
    .on_every_point(),
    shorthand("movingAverage", "The mean of the points or time before each point."),
    shorthand("movingMedian", "The median of the points or time before each point."),
    shorthand("movingSum", "The sum of the points or time before each point."),
    shorthand("movingMin", "The least of the points or time before each point."),
    shorthand("movingMax", "The greatest of the points or time before each point."),
    function(
        "exponentialMovingAverage",
        "A mean in which each point weighs less as it gets older. A longer window is smoother.",
        &[SERIES, SIZE],
        exponential,
    )
    .on_every_point(),
    function(
        "stdev",
        "The standard deviation of the last points, if the share windowTolerance of them have values.",
        &[SERIES, takes("points", "integer"), takes("windowTolerance", "float").or("0.1")],
        deviation,
    )
    .on_every_point(),
];

/// `movingWindow` with the aggregation that ends `name`.
const fn shorthand(name: &'static str, description: &'static str) -> Function {
    const PARAMETERS: &[Parameter] = &[SERIES, SIZE, X_FILES_FACTOR];
    const RUN: Run =
        |call| moving(call, &call.function.name.trim_start_matches("moving").to_lowercase(), 2);
    function(name, description, PARAMETERS, RUN).on_every_point()
}

/// The second argument: a number of points, or a time.
struct WindowSize {
    points: Option<usize>,
    seconds: Seconds,
    label: String,
}

impl WindowSize {
    fn read(call: &Call<'_>) -> Result<Self> {
        let points = call.number(1).is_ok().then(|| call.count(1)).transpose()?;
        let seconds = match points {
            Some(points) => {
                let step = call.series(0)?.iter().map(|series| series.step).max().unwrap_or(0);
                step.saturating_mul(points as i64).min(TimeRange::ALL.to)
            }
            None => call.interval(1)?,
        };
        Ok(Self { points, seconds, label: call.label(1)? })
    }

    /// Reads the series from a window earlier. `values` gets each with its window's length in points.
    fn slide(
        &self,
        call: &Call<'_>,
        function: &str,
        values: impl Fn(&Series, usize) -> Result<Vec<f64>>,
    ) -> Result<Vec<Series>> {
        let Self { points, seconds, label } = self;
        let arguments =
            if points.is_some() { format!(",{label}") } else { format!(",\"{label}\"") };
        call.map_in(TargetView { from: call.view.from - seconds, ..call.view }, |series| {
            series.values = values(series, points.unwrap_or((seconds / series.step) as usize))?;
            series.span.from = (series.span.from + seconds).min(series.span.to);
            series.wrap_and_tag(function, &arguments, label);
            Ok(())
        })
    }
}

/// Each window ends before its point, as in Graphite 1.1. `x_files_factor` is that argument's index.
fn moving(call: &Call<'_>, how: &str, x_files_factor: usize) -> Result<Vec<Series>> {
    let aggregation: Aggregation = how.parse()?;
    let x_files_factor = call.optional(x_files_factor, Call::number)?;
    let (initial, rest) = how.split_at(1);
    let function = format!("moving{}{}", initial.to_uppercase(), rest.to_lowercase());
    WindowSize::read(call)?.slide(call, &function, |series, length| {
        let x_files_factor = x_files_factor.unwrap_or(series.x_files_factor);
        let mut known = Vec::new();
        let value_at = |end: usize| {
            if end.is_multiple_of(256) || length > 256 {
                call.graphite.context.budget.check()?;
            }
            let mut window = &series.values[end - length..end];
            // Graphite drops a window's nulls first, which matters only to these.
            if matches!(aggregation, Aggregation::AverageZero | Aggregation::Multiply) {
                known.clear();
                known.extend(window.iter().copied().filter(|value| !value.is_nan()));
                window = &known;
            }
            Ok(aggregation.of_enough(window, length as f64, x_files_factor))
        };
        (length..series.values.len()).map(value_at).collect()
    })
}

/// As in Graphite, the first point is the mean of the window before the range, and the weight of
/// a window that is a time follows from its seconds.
fn exponential(call: &Call<'_>) -> Result<Vec<Series>> {
    let size = WindowSize::read(call)?;
    let weight = 2.0 / (size.points.map_or(size.seconds as f64, |points| points as f64) + 1.0);
    size.slide(call, call.function.name, |series, length| {
        let (before, within) = series.values.split_at(length.min(series.values.len()));
        let mut mean =
            Some(Aggregation::Average.of(before)).filter(|it| !it.is_nan()).unwrap_or(0.0);
        let mut values = vec![rounded(mean, 6)];
        for &value in within {
            if value.is_nan() {
                values.push(NULL);
            } else {
                mean = weight * value + (1.0 - weight) * mean;
                values.push(rounded(mean, 6));
            }
        }
        Ok(values)
    })
}

/// Unlike the others, each window ends with its point, and none reaches back before the range.
fn deviation(call: &Call<'_>) -> Result<Vec<Series>> {
    let (length, tolerance) = (call.count(1)?, call.number(2)?);
    call.map(|series| {
        let (mut count, mut sum, mut squares) = (0.0, 0.0, 0.0);
        let value_at = |index: usize| {
            let leaving = index.checked_sub(length).map_or(NULL, |index| series.values[index]);
            for (sign, value) in [(-1.0, leaving), (1.0, series.values[index])] {
                if !value.is_nan() {
                    count += sign;
                    sum += sign * value;
                    squares += sign * value * value;
                }
            }
            let is_enough = count > 0.0 && count / length as f64 >= tolerance;
            if is_enough { f64::sqrt(count * squares - sum * sum) / count } else { NULL }
        };
        series.values = (0..series.values.len()).map(value_at).collect();
        series.wrap_and_tag("stdev", &format!(",{length}"), length);
        Ok(())
    })
}
