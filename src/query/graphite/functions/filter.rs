//! Functions that choose or order series, and leave their points alone.

use std::cmp::Ordering;

use super::{Function, Parameter, SERIES, SERIES_LISTS, function, takes};
use crate::query::graphite::Result;
use crate::query::graphite::aggregation::Aggregation::{self, Average, Last, Max, Min, Sum};
use crate::query::graphite::call::Call;
use crate::query::graphite::series::Series;

const PATTERN: &[Parameter] = &[SERIES, takes("pattern", "string")];
const THRESHOLD: &[Parameter] = &[SERIES, takes("n", "float")];
const COUNT: &[Parameter] = &[SERIES, takes("n", "integer").or("1")];

pub const FUNCTIONS: &[Function] = &[
    function(
        "seriesByTag",
        "The series whose tags pass every test: key=value, !=, =~ or !=~.",
        &[takes("tagExpressions", "string").repeated()],
        |call| {
            let tests = call.each_from(0, Call::text)?;
            let _compiled = call.graphite.context.budget.reserve_for_patterns(&tests)?;
            let expression = format!("seriesByTag('{}')", tests.join("','"));
            call.graphite.fetch(call.graphite.tagged(&tests)?, &expression, call.view)
        },
    ),
    function("group", "Joins lists of series into one.", &[SERIES_LISTS], |call| call.all_series()),
    function("exclude", "Drops series whose name matches.", PATTERN, |call| by_name(call, false)),
    function("grep", "Keeps series whose name matches.", PATTERN, |call| by_name(call, true)),
    function("removeEmptySeries", "Drops series with only nulls.", &[SERIES], |call| {
        keep(call, |series| !Last.of(&series.values).is_nan())
    }),
    function("maximumAbove", "Keeps series that peak above n.", THRESHOLD, |call| {
        by_value(call, Max, f64::gt)
    }),
    function("maximumBelow", "Keeps series that peak at or below n.", THRESHOLD, |call| {
        by_value(call, Max, is_not_above)
    }),
    function("averageAbove", "Keeps series whose mean is above n.", THRESHOLD, |call| {
        by_value(call, Average, f64::gt)
    }),
    function("averageBelow", "Keeps series whose mean is at most n.", THRESHOLD, |call| {
        by_value(call, Average, is_not_above)
    }),
    function("currentAbove", "Keeps series that end above n.", THRESHOLD, |call| {
        by_value(call, Last, f64::gt)
    }),
    function("currentBelow", "Keeps series that end at or below n.", THRESHOLD, |call| {
        by_value(call, Last, is_not_above)
    }),
    function("highestMax", "The n series with the highest peaks.", COUNT, |call| {
        first(call, sorted(call, Max, true)?)
    }),
    function("highestAverage", "The n series with the highest means.", COUNT, |call| {
        first(call, sorted(call, Average, true)?)
    }),
    function("highestCurrent", "The n series that end highest.", COUNT, |call| {
        first(call, sorted(call, Last, true)?)
    }),
    function("lowestAverage", "The n series with the lowest means.", COUNT, |call| {
        first(call, sorted(call, Average, false)?)
    }),
    function("lowestCurrent", "The n series that end lowest.", COUNT, |call| {
        first(call, sorted(call, Last, false)?)
    }),
    function("limit", "The first n series.", &[SERIES, takes("n", "integer")], |call| {
        first(call, call.series(0)?)
    }),
    function("sortByMaxima", "Sorts by peak, highest first.", &[SERIES], |call| {
        sorted(call, Max, true)
    }),
    function(
        "sortByMinima",
        "Sorts series that peak above 0 by their least value.",
        &[SERIES],
        |call| {
            let mut list = sorted(call, Min, false)?;
            list.retain(|series| Max.of(&series.values) > 0.0);
            Ok(list)
        },
    ),
    function("sortByTotal", "Sorts by sum, highest first.", &[SERIES], |call| {
        sorted(call, Sum, true)
    }),
    function(
        "sortByName",
        "Sorts by name. In natural order, web2 comes before web10.",
        &[SERIES, takes("natural", "boolean").or("false"), takes("reverse", "boolean").or("false")],
        |call| {
            let order = if call.boolean(1)? { natural_order } else { str::cmp };
            let (reverse, mut list) = (call.boolean(2)?, call.series(0)?);
            list.sort_by(|a, b| directed(order(&a.name, &b.name), reverse));
            Ok(list)
        },
    ),
];

fn keep(call: &Call<'_>, passes: impl Fn(&Series) -> bool) -> Result<Vec<Series>> {
    let mut kept = Vec::new();
    for series in call.series(0)? {
        call.graphite.context.budget.check()?;
        kept.extend(passes(&series).then_some(series));
    }
    Ok(kept)
}

fn by_name(call: &Call<'_>, matching: bool) -> Result<Vec<Series>> {
    let pattern = call.regex(1)?;
    keep(call, |series| pattern.is_match(&series.name) == matching)
}

fn by_value(call: &Call<'_>, by: Aggregation, test: fn(&f64, &f64) -> bool) -> Result<Vec<Series>> {
    let threshold = call.number(1)?;
    keep(call, |series| test(&by.of(&series.values), &threshold))
}

/// Whether `value` is at most `threshold`, or is null.
fn is_not_above(value: &f64, threshold: &f64) -> bool {
    value.is_nan() || value <= threshold
}

fn first(call: &Call<'_>, mut list: Vec<Series>) -> Result<Vec<Series>> {
    list.truncate(call.count(1)?);
    Ok(list)
}

/// Sorts the series by an aggregation of their points. A series of nulls counts as the lowest.
fn sorted(call: &Call<'_>, by: Aggregation, descending: bool) -> Result<Vec<Series>> {
    let keyed = |series: Series| (by.of(&series.values).max(f64::NEG_INFINITY), series);
    let mut list: Vec<_> = call.series(0)?.into_iter().map(keyed).collect();
    list.sort_by(|a, b| directed(a.0.total_cmp(&b.0), descending));
    Ok(list.into_iter().map(|(_, series)| series).collect())
}

fn directed(ordering: Ordering, reverse: bool) -> Ordering {
    if reverse { ordering.reverse() } else { ordering }
}

fn natural_order(a: &str, b: &str) -> Ordering {
    /// A key for natural order: `name` with each run of digits padded with zeros to one width.
    fn padded(name: &str) -> impl Iterator<Item = u8> {
        name.as_bytes().chunk_by(|a, b| a.is_ascii_digit() && b.is_ascii_digit()).flat_map(|run| {
            let zeros =
                if run[0].is_ascii_digit() { 20_usize.saturating_sub(run.len()) } else { 0 };
            std::iter::repeat_n(b'0', zeros).chain(run.iter().copied())
        })
    }
    padded(a).cmp(padded(b))
}
