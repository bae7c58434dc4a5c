//! Functions that change a series' values by way of its other values, and keep its times.

use super::{Function, Parameter, SERIES, SPECIAL, function, takes};
use crate::base::Seconds;
use crate::query::graphite::Result;
use crate::query::graphite::aggregation::{Aggregation, NULL};
use crate::query::graphite::call::Call;
use crate::query::graphite::numbers::{exact, rounded, six_digits};
use crate::query::graphite::series::Series;
use crate::query::graphite::view::TargetView;

const COUNTER: &[Parameter] =
    &[SERIES, takes("maxValue", "float").or("None"), takes("minValue", "float").or("None")];
const GAPS: &[Parameter] = &[SERIES, takes("limit", "intOrInf").or("inf")];
const CONSOLIDATIONS: &[&str] = &["sum", "average", "avg_zero", "min", "max", "first", "last"];

pub const FUNCTIONS: &[Function] = &[
    function(
        "transformNull",
        "Replaces nulls, or only those at times when a reference series has a value.",
        &[
            SERIES,
            takes("default", "float").or("0"),
            takes("referenceSeries", "seriesList").or("None"),
        ],
        transform_null,
    ),
    function(
        "keepLastValue",
        "Fills gaps of up to limit points with the value before them.",
        GAPS,
        keep_last_value,
    ),
    function(
        "interpolate",
        "Fills gaps of up to limit points with a straight line between their ends.",
        GAPS,
        interpolate,
    )
    .on_every_point(),
    function("offsetToZero", "Subtracts each series' least value from it.", &[SERIES], |call| {
        call.map(|series| {
            let least = Aggregation::Min.of(&series.values);
            series.change_values(|value| value - least);
            series.wrap_and_tag("offsetToZero", "", exact(least));
            Ok(())
        })
    })
    .on_every_point(),
    function("minMax", "Rescales each series to run from 0 to 1.", &[SERIES], |call| {
        call.map(|series| {
            let least = Aggregation::Min.of(&series.values);
            let range = Aggregation::Range.of(&series.values);
            series.change_values(|value| (value - least) / if range > 0.0 { range } else { 1.0 });
            series.wrap("minMax", "");
            Ok(())
        })
    })
    .on_every_point(),
    function(
        "changed",
        "1 where a value differs from the one before, or else 0.",
        &[SERIES],
        changed,
    )
    .on_every_point()
    .under(SPECIAL),
    function("integral", "The running total.", &[SERIES], |call| {
        scan(call, |_| {
            let mut total = 0.0;
            move |value: f64| {
                if value.is_nan() {
                    return NULL;
                }
                total += value;
                total
            }
        })
    })
    .on_every_point(),
    function(
        "integralByInterval",
        "The running total, begun again after each interval from the start of the range.",
        &[SERIES, takes("intervalUnit", "string")],
        integral_by_interval,
    )
    .on_every_point(),
    function("derivative", "The change from each point to the next.", &[SERIES], |call| {
        scan(call, |_| {
            let mut previous = NULL;
            move |value| value - std::mem::replace(&mut previous, value)
        })
    })
    .on_every_point(),
    function("nonNegativeDerivative", "The rise of a counter that may reset.", COUNTER, |call| {
        let counter = Counter::new(call)?;
        scan(call, |_| {
            let mut counter = counter;
            move |value| counter.rise_to(value)
        })
    })
    .on_every_point(),
    function("perSecond", "The rise per second of a counter that may reset.", COUNTER, |call| {
        let counter = Counter::new(call)?;
        scan(call, |step| {
            let mut counter = counter;
            move |value| rounded(counter.rise_to(value) / step as f64, 6)
        })
    })
    .on_every_point(),
    function(
        "consolidateBy",
        "Chooses how points are thinned, in place of the mean or a merge of percentiles.",
        &[SERIES, takes("consolidationFunc", "string").among(CONSOLIDATIONS)],
        |call| consolidate_by(call, call.text(1)?),
    )
    .on_every_point()
    .under(SPECIAL),
    function("cumulative", "Thins points by adding them.", &[SERIES], |call| {
        consolidate_by(call, "sum")
    })
    .on_every_point()
    .under(SPECIAL),
    function(
        "setXFilesFactor",
        "Sets the share of points that must have a value for their aggregate to have one.",
        &[SERIES, takes("xFilesFactor", "float")],
        |call| {
            let x_files_factor = call.number(1)?;
            let list = call.map(|series| {
                series.x_files_factor = x_files_factor;
                series.tag("xFilesFactor", exact(x_files_factor));
                Ok(())
            });
            call.state.x_files_factor.set(x_files_factor);
            list
        },
    )
    .on_every_point()
    .under(SPECIAL),
];

/// Passes each series' values in order through what `start` makes, given the step.
fn scan<F: FnMut(f64) -> f64>(
    call: &Call<'_>,
    start: impl Fn(Seconds) -> F,
) -> Result<Vec<Series>> {
    call.map(|series| {
        series.change_values(start(series.step));
        series.wrap_and_tag(call.function.name, "", 1);
        Ok(())
    })
}

fn transform_null(call: &Call<'_>) -> Result<Vec<Series>> {
    let (default, label) = (call.number(1)?, call.label(1)?);
    let references = if call.is_none(2) { Vec::new() } else { call.series(2)? };
    let suffix = if references.is_empty() { "" } else { ",referenceSeries" };
    call.map(|series| {
        let peers = references.iter().filter(|reference| reference.step == series.step);
        for (index, value) in series.values.iter_mut().enumerate() {
            let is_wanted =
                || references.is_empty() || peers.clone().any(|peer| !peer.at(index).is_nan());
            if value.is_nan() && is_wanted() {
                *value = default;
            }
        }
        series.wrap("transformNull", &format!(",{}{suffix}", six_digits(default)));
        series.tag("transformNull", &label);
        if !references.is_empty() {
            series.tag("referenceSeries", 1);
        }
        Ok(())
    })
}

fn keep_last_value(call: &Call<'_>) -> Result<Vec<Series>> {
    let limit = call.number(1)?;
    // A limit counts points, so it must see them all.
    let thinning = call.view.thinning.filter(|_| limit.is_infinite());
    let mut list = call.series_in(0, TargetView { thinning, ..call.view })?;
    for series in &mut list {
        for run in series.values.chunk_by_mut(|_, next| next.is_nan()) {
            if (run.len() - 1) as f64 <= limit {
                run.fill(run[0]);
            }
        }
        series.wrap("keepLastValue", "");
    }
    Ok(list)
}

fn interpolate(call: &Call<'_>) -> Result<Vec<Series>> {
    let limit = call.number(1)?;
    call.map(|series| {
        // The runs that a value starts, last first, so that each knows the value after its gap.
        let mut after = NULL;
        for run in series.values.chunk_by_mut(|_, next| next.is_nan()).rev() {
            let (before, steps) = (run[0], run.len() as f64);
            if steps - 1.0 <= limit {
                for (index, value) in run.iter_mut().enumerate().skip(1) {
                    *value = before + index as f64 * (after - before) / steps;
                }
            }
            after = before;
        }
        series.wrap("interpolate", "");
        Ok(())
    })
}

fn changed(call: &Call<'_>) -> Result<Vec<Series>> {
    call.map(|series| {
        let mut previous = None;
        series.change_values(|value| {
            f64::from(!value.is_nan() && previous.replace(value).is_some_and(|it| it != value))
        });
        series.wrap("changed", "");
        Ok(())
    })
}

fn integral_by_interval(call: &Call<'_>) -> Result<Vec<Series>> {
    let (interval, text) = (call.interval(1)?, call.text(1)?);
    call.map(|series| {
        let (step, mut elapsed, mut total) = (series.step, series.span.from - call.view.from, 0.0);
        series.change_values(|value| {
            if elapsed.rem_euclid(interval) < step {
                total = 0.0;
            }
            elapsed += step;
            total += if value.is_nan() { 0.0 } else { value };
            total
        });
        series.wrap_and_tag("integralByInterval", &format!(",'{text}'"), text);
        Ok(())
    })
}

fn consolidate_by(call: &Call<'_>, name: &str) -> Result<Vec<Series>> {
    // Graphite takes any name until it has to thin, so dashboards hold some that mean nothing.
    let consolidation = name.parse::<Aggregation>().unwrap_or_else(|error| {
        call.graphite.warn(format!("consolidateBy takes the mean: {error}"));
        Aggregation::Average
    });
    call.map(|series| {
        series.consolidation = consolidation;
        series.wrap_and_tag("consolidateBy", &format!(",\"{name}\""), name);
        Ok(())
    })
}

/// A reading that only rises, until it wraps at `max` or restarts from `min`.
#[derive(Clone, Copy)]
struct Counter {
    max: Option<f64>,
    min: Option<f64>,
    previous: f64,
}

impl Counter {
    fn new(call: &Call<'_>) -> Result<Self> {
        let (max, min) = (call.optional(1, Call::number)?, call.optional(2, Call::number)?);
        Ok(Self { max, min, previous: NULL })
    }

    fn rise_to(&mut self, value: f64) -> f64 {
        let is_outside =
            self.max.is_some_and(|max| value > max) || self.min.is_some_and(|min| value < min);
        let value = if is_outside { NULL } else { value };
        let change = value - std::mem::replace(&mut self.previous, value);
        match (self.max, self.min) {
            _ if change.is_nan() || change >= 0.0 => change,
            (Some(max), min) => max + 1.0 + change - min.unwrap_or(0.0),
            (None, Some(min)) => value - min,
            (None, None) => NULL,
        }
    }
}
