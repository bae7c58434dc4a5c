//! Functions that choose series, and leave their points alone.

use std::collections::HashSet;

use super::substitution::{REPLACE, SEARCH, Substitution};
use super::{
    Function, Parameter, SERIES, SERIES_AND_NUMBER, SERIES_LISTS, SPECIAL, X_FILES_FACTOR,
    function, takes,
};
use crate::query::graphite::Result;
use crate::query::graphite::aggregation::Aggregation::{self, Average, Count, Last, Max, Min};
use crate::query::graphite::call::Call;
use crate::query::graphite::series::Series;

const PATTERN: &[Parameter] = &[SERIES, takes("pattern", "string")];
const OPERATORS: &[&str] = &["=", "!=", ">", ">=", "<", "<="];

pub const FUNCTIONS: &[Function] = &[
    function(
        "seriesByTag",
        "The series whose tags pass every test: key=value, !=, =~ or !=~.",
        &[takes("tagExpressions", "string").repeated()],
        |call| {
            let tests = call.each_from(0, Call::text)?;
            let _compiled = call.graphite.context.budget.reserve_for_patterns(&tests)?;
            call.graphite.read(call.graphite.tagged(&tests)?, call.source, call.view, call.state)
        },
    )
    .under(SPECIAL),
    function(
        "fallbackSeries",
        "The first list, or the second if the first has no series.",
        &[SERIES, takes("fallback", "seriesList")],
        |call| {
            call.series(0).and_then(|list| if list.is_empty() { call.series(1) } else { Ok(list) })
        },
    )
    .under(SPECIAL),
    function("exclude", "Drops series whose name matches.", PATTERN, |call| by_name(call, false)),
    function("grep", "Keeps series whose name matches.", PATTERN, |call| by_name(call, true)),
    function("unique", "Keeps the first series of each name.", &[SERIES_LISTS], |call| {
        let mut seen = HashSet::new();
        call.keep(call.all_series()?, |series| Ok(seen.insert(series.name.clone())))
    }),
    function(
        "removeEmptySeries",
        "Drops series with only nulls, or with values at less than the share xFilesFactor of points.",
        &[SERIES, X_FILES_FACTOR],
        remove_empty,
    ),
    function(
        "filterSeries",
        "Keeps series whose aggregate compares with the threshold as the operator says.",
        &[
            SERIES,
            takes("func", "aggFunc"),
            takes("operator", "string").among(OPERATORS),
            takes("threshold", "float"),
        ],
        |call| by_value(call, call.aggregation(1)?, call.text(2)?, 3),
    ),
    function("maximumAbove", "Keeps series that peak above n.", SERIES_AND_NUMBER, |call| {
        by_value(call, Max, ">", 1)
    }),
    function("maximumBelow", "Keeps series that peak at or below n.", SERIES_AND_NUMBER, |call| {
        by_value(call, Max, "<=", 1)
    }),
    function("minimumAbove", "Keeps series that stay above n.", SERIES_AND_NUMBER, |call| {
        by_value(call, Min, ">", 1)
    }),
    function("minimumBelow", "Keeps series that fall to n or below.", SERIES_AND_NUMBER, |call| {
        by_value(call, Min, "<=", 1)
    }),
    function("averageAbove", "Keeps series whose mean is above n.", SERIES_AND_NUMBER, |call| {
        by_value(call, Average, ">", 1)
    }),
    function("averageBelow", "Keeps series whose mean is at most n.", SERIES_AND_NUMBER, |call| {
        by_value(call, Average, "<=", 1)
    }),
    function("currentAbove", "Keeps series that end above n.", SERIES_AND_NUMBER, |call| {
        by_value(call, Last, ">", 1)
    }),
    function("currentBelow", "Keeps series that end at or below n.", SERIES_AND_NUMBER, |call| {
        by_value(call, Last, "<=", 1)
    }),
    function(
        "useSeriesAbove",
        "For each series that peaks above the value, the series that a substitution in its name gives.",
        &[SERIES, takes("value", "float"), SEARCH, REPLACE],
        |call| {
            let (substitution, mut results) = (Substitution::read(call, 2)?, Vec::new());
            for series in by_value(call, Max, ">", 1)? {
                let target = substitution.apply(call, &series.name)?;
                results.extend(call.evaluate_text(&target, call.view)?);
            }
            Ok(results)
        },
    ),
];

fn by_name(call: &Call<'_>, matching: bool) -> Result<Vec<Series>> {
    let pattern = call.regex(1)?;
    call.keep(call.series(0)?, |series| Ok(pattern.is_match(&series.name)? == matching))
}

/// Compares an aggregate with the argument at `threshold`. A null is less than any number.
fn by_value(
    call: &Call<'_>,
    by: Aggregation,
    operator: &str,
    threshold: usize,
) -> Result<Vec<Series>> {
    let threshold = call.number(threshold)?;
    let passes: fn(f64, f64) -> bool = match operator {
        "=" => |value, threshold| value == threshold,
        "!=" => |value, threshold| value != threshold,
        ">" => |value, threshold| value > threshold,
        ">=" => |value, threshold| value >= threshold,
        "<" => |value, threshold| value.is_nan() || value < threshold,
        "<=" => |value, threshold| value.is_nan() || value <= threshold,
        _ => return Err(call.wrong(2, &format!("one of {}", OPERATORS.join(" ")))),
    };
    call.keep(call.series(0)?, |series| Ok(passes(by.of_series(&series.values), threshold)))
}

fn remove_empty(call: &Call<'_>) -> Result<Vec<Series>> {
    let x_files_factor = call.optional(1, Call::number)?.unwrap_or(0.0);
    let mut view = call.view;
    // A share counts points, so it must see them all.
    view.thinning.take_if(|_| x_files_factor > 0.0);
    call.keep(call.series_in(0, view)?, |Series { values, .. }| {
        Ok(!Count.of_enough(values, values.len() as f64, x_files_factor).is_nan())
    })
}
