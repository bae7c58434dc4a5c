//! Functions that change a series' values and keep its times.

use super::{Function, Parameter, SERIES, function, six_digits, takes};
use crate::base::{Seconds, TimeRange};
use crate::query::graphite::Result;
use crate::query::graphite::aggregation::NULL;
use crate::query::graphite::call::Call;
use crate::query::graphite::series::Series;
use crate::query::graphite::view::TargetView;

const FACTOR: &[Parameter] = &[SERIES, takes("factor", "float")];
const THRESHOLD: &[Parameter] = &[SERIES, takes("n", "float")];
const COUNTER: &[Parameter] =
    &[SERIES, takes("maxValue", "float").or("None"), takes("minValue", "float").or("None")];

pub const FUNCTIONS: &[Function] = &[
    function("constantLine", "A level line.", &[takes("value", "float")], constant_line),
    function("scale", "Multiplies each value.", FACTOR, |call| {
        with_number(call, true, |value, factor| value * factor)
    }),
    function("offset", "Adds to each value.", FACTOR, |call| {
        with_number(call, true, |value, amount| value + amount)
    }),
    function("removeBelowValue", "Makes values below n null.", THRESHOLD, |call| {
        with_number(call, false, |value, n| if value < n { NULL } else { value })
    }),
    function("removeAboveValue", "Makes values above n null.", THRESHOLD, |call| {
        with_number(call, false, |value, n| if value > n { NULL } else { value })
    }),
    function("absolute", "Drops the sign of each value.", &[SERIES], |call| {
        scan(call, |_| f64::abs)
    }),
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
        &[SERIES, takes("limit", "integer").or("inf")],
        keep_last_value,
    ),
    function(
        "scaleToSeconds",
        "Turns amounts per point into amounts per so many seconds.",
        &[SERIES, takes("seconds", "float")],
        scale_to_seconds,
    ),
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
            move |value| six_places(counter.rise_to(value) / step as f64)
        })
    })
    .on_every_point(),
    function(
        "consolidateBy",
        "Chooses how points are thinned, in place of the mean or a merge of percentiles.",
        &[SERIES, takes("consolidationFunc", "aggFunc")],
        |call| consolidate_by(call, call.text(1)?),
    )
    .on_every_point(),
    function("cumulative", "Thins points by adding them.", &[SERIES], |call| {
        consolidate_by(call, "sum")
    })
    .on_every_point(),
];

fn constant_line(call: &Call<'_>) -> Result<Vec<Series>> {
    let span = TimeRange { from: call.view.from, to: call.view.until };
    let step = ((span.to - span.from) / 2).max(1);
    Ok(vec![Series::new(call.label(0)?, span, step, vec![call.number(0)?; 3])])
}

fn with_number(call: &Call<'_>, tags: bool, change: fn(f64, f64) -> f64) -> Result<Vec<Series>> {
    let (name, number, label) = (call.function.name, call.number(1)?, call.label(1)?);
    let arguments = format!("{}{}", if tags { "," } else { ", " }, six_digits(number));
    call.map(|series| {
        series.values.iter_mut().for_each(|value| *value = change(*value, number));
        series.wrap(name, &arguments);
        if tags {
            series.tag(name, &label);
        }
        Ok(())
    })
}

/// Passes each series' values in order through what `start` makes, given the step.
fn scan<F: FnMut(f64) -> f64>(
    call: &Call<'_>,
    start: impl Fn(Seconds) -> F,
) -> Result<Vec<Series>> {
    call.map(|series| {
        let mut next = start(series.step);
        series.values.iter_mut().for_each(|value| *value = next(*value));
        series.wrap(call.function.name, "");
        series.tag(call.function.name, 1);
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

fn scale_to_seconds(call: &Call<'_>) -> Result<Vec<Series>> {
    let (seconds, label) = (call.number(1)?, call.label(1)?);
    call.map(|series| {
        let factor = seconds / series.step as f64;
        series.values.iter_mut().for_each(|value| *value = six_places(*value * factor));
        series.wrap("scaleToSeconds", &format!(",{}", seconds as i64));
        series.tag("scaleToSeconds", &label);
        Ok(())
    })
}

fn consolidate_by(call: &Call<'_>, name: &str) -> Result<Vec<Series>> {
    let consolidation = name.parse()?;
    call.map(|series| {
        series.consolidation = consolidation;
        series.wrap("consolidateBy", &format!(",\"{name}\""));
        series.tag("consolidateBy", name);
        Ok(())
    })
}

fn six_places(value: f64) -> f64 {
    (value * 1e6).round_ties_even() / 1e6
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
        Ok(Self { max: call.optional_number(1)?, min: call.optional_number(2)?, previous: NULL })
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
