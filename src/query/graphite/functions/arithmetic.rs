//! Functions that change each value by itself.

use super::{FILTER_DATA, Function, Parameter, SERIES, SERIES_AND_NUMBER, function, takes};
use crate::query::graphite::Result;
use crate::query::graphite::aggregation::NULL;
use crate::query::graphite::call::Call;
use crate::query::graphite::numbers::{exact, rounded, six_digits};
use crate::query::graphite::series::Series;

const FACTOR: &[Parameter] = &[SERIES, takes("factor", "float")];

pub const FUNCTIONS: &[Function] = &[
    function("scale", "Multiplies each value.", FACTOR, |call| {
        with_factor(call, &call.label(1)?, |value, factor| value * factor)
    }),
    function("offset", "Adds to each value.", FACTOR, |call| {
        with_factor(call, &call.label(1)?, |value, amount| value + amount)
    }),
    function("pow", "Raises each value to a power.", FACTOR, |call| {
        with_factor(call, &exact(call.number(1)?), power)
    }),
    function("add", "Adds to each value.", &[SERIES, takes("constant", "float")], |call| {
        let amount = call.number(1)?;
        apply(call, &format!(",{}", amount as i64), &exact(amount), |value| value + amount)
    }),
    function("absolute", "Drops the sign of each value.", &[SERIES], |call| {
        apply(call, "", "1", f64::abs)
    }),
    function("invert", "One over each value.", &[SERIES], |call| {
        apply(call, "", "1", |value| power(value, -1.0))
    }),
    function("squareRoot", "The square root of each value.", &[SERIES], |call| {
        apply(call, "", "1", f64::sqrt)
    }),
    function("exp", "e to the power of each value.", &[SERIES], |call| {
        apply(call, "", "e", |value| finite(value.exp()))
    }),
    function(
        "log",
        "The logarithm of each value. That of zero or less is null.",
        &[SERIES, takes("base", "integer").or("10")],
        |call| {
            let (base, label) = (call.number(1)?, call.label(1)?);
            apply(call, &format!(", {label}"), &label, |value| finite(value.ln() / base.ln()))
        },
    ),
    function("sigmoid", "1 / (1 + exp(-x)) of each value x.", &[SERIES], |call| {
        apply(call, "", "sigmoid", |value| 1.0 / (1.0 + (-value).exp()))
    }),
    function("logit", "ln(x / (1 - x)) of each value x between 0 and 1.", &[SERIES], |call| {
        apply(call, "", "logit", |value| finite((value / (1.0 - value)).ln()))
    }),
    function(
        "round",
        "Rounds each value to so many decimal places, or else to a whole number.",
        &[SERIES, takes("precision", "integer").or("None")],
        |call| {
            let given = call.optional(1, Call::integer)?;
            let arguments = given.map(|places| format!(",{places}")).unwrap_or_default();
            let places = given.unwrap_or(0);
            apply(call, &arguments, &places.to_string(), |value| rounded(value, places))
        },
    ),
    function(
        "isNonNull",
        "1 where there is a value, and 0 where there is none.",
        &[SERIES],
        |call| apply(call, "", "1", |value| f64::from(!value.is_nan())),
    )
    .on_every_point(),
    function(
        "scaleToSeconds",
        "Turns amounts per point into amounts per so many seconds.",
        &[SERIES, takes("seconds", "float")],
        |call| {
            let (seconds, label) = (call.number(1)?, call.label(1)?);
            call.map(|series| {
                let factor = seconds / series.step as f64;
                series.change_values(|value| rounded(value * factor, 6));
                series.wrap_and_tag("scaleToSeconds", &format!(",{}", seconds as i64), &label);
                Ok(())
            })
        },
    ),
    function("removeBelowValue", "Makes values below n null.", SERIES_AND_NUMBER, |call| {
        remove(call, f64::lt)
    })
    .under(FILTER_DATA),
    function("removeAboveValue", "Makes values above n null.", SERIES_AND_NUMBER, |call| {
        remove(call, f64::gt)
    })
    .under(FILTER_DATA),
];

/// Changes each value, wraps each name with `arguments`, and gives the function's tag the value `tag`.
fn apply(
    call: &Call<'_>,
    arguments: &str,
    tag: &str,
    change: impl Fn(f64) -> f64,
) -> Result<Vec<Series>> {
    call.map(|series| {
        series.change_values(&change);
        series.wrap_and_tag(call.function.name, arguments, tag);
        Ok(())
    })
}

fn with_factor(call: &Call<'_>, tag: &str, change: fn(f64, f64) -> f64) -> Result<Vec<Series>> {
    let factor = call.number(1)?;
    apply(call, &format!(",{}", six_digits(factor)), tag, |value| change(value, factor))
}

fn remove(call: &Call<'_>, is_removed: fn(&f64, &f64) -> bool) -> Result<Vec<Series>> {
    let limit = call.number(1)?;
    call.map(|series| {
        series.change_values(|value| if is_removed(&value, &limit) { NULL } else { value });
        series.wrap(call.function.name, &format!(", {}", six_digits(limit)));
        Ok(())
    })
}

/// Null if either is, though anything else to the power of zero is 1.
pub fn power(base: f64, exponent: f64) -> f64 {
    if base.is_nan() || exponent.is_nan() { NULL } else { finite(base.powf(exponent)) }
}

fn finite(value: f64) -> f64 {
    if value.is_finite() { value } else { NULL }
}
