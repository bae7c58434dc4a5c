//! Functions that make one series of several, point by point.

use std::collections::HashSet;
use std::sync::Arc;

use super::arithmetic::power;
use super::generate::constant_line;
use super::{Function, Parameter, SERIES, SERIES_LISTS, X_FILES_FACTOR, function, takes};
use crate::base::TimeRange;
use crate::query::graphite::aggregation::{Aggregation, NULL};
use crate::query::graphite::call::Call;
use crate::query::graphite::series::Series;
use crate::query::graphite::{Result, invalid, least_common_multiple};

const LISTS: &[Parameter] = &[SERIES_LISTS];
const FIRST: Parameter = takes("seriesListFirstPos", "seriesList");
const SECOND: Parameter = takes("seriesListSecondPos", "seriesList");
const PAIRS: &[Parameter] = &[FIRST, SECOND];
pub const FUNC: Parameter = takes("func", "aggFunc");

pub const FUNCTIONS: &[Function] = &[
    function("sumSeries", "Adds series, skipping nulls.", LISTS, by_own_name),
    function("averageSeries", "The mean of the series at each time.", LISTS, by_own_name),
    function("minSeries", "The least of the series at each time.", LISTS, by_own_name),
    function("maxSeries", "The greatest of the series at each time.", LISTS, by_own_name),
    function("diffSeries", "The first series less all the others.", LISTS, by_own_name),
    function("stddevSeries", "The standard deviation of the series.", LISTS, by_own_name),
    function("rangeOfSeries", "The greatest of the series less the least.", LISTS, by_own_name),
    function("multiplySeries", "The product of the series.", LISTS, |call| {
        let lists = call.each_from(0, Call::series)?;
        let is_alone = matches!(&lists[..], [only] if only.len() == 1);
        let list = lists.into_iter().flatten().collect();
        if is_alone {
            Ok(list)
        } else {
            aggregate(call, list, "multiply", None).map(Vec::from_iter)
        }
    }),
    function(
        "powSeries",
        "The first series to the power of the second, that to the power of the third, and so on.",
        &[SERIES.repeated()],
        |call| {
            let mut list = call.all_series()?;
            let names = Vec::from_iter(list.iter().map(|series| &*series.name));
            let name = format!("powSeries({})", names.join(","));
            let raised = |row: &[f64]| row.iter().copied().reduce(power).unwrap_or(NULL);
            pointwise(call, name, &mut list, raised).map(Vec::from_iter)
        },
    ),
    function("countSeries", "How many series there are.", &[SERIES_LISTS.or("None")], |call| {
        if call.is_none(0) {
            let line = constant_line(call, 0.0, "0".into());
            return Ok(vec![Series { expression: "countSeries()".into(), ..line }]);
        }
        let mut list = call.all_series()?;
        let name = format!("countSeries({})", expressions(&list).join(","));
        pointwise(call, name, &mut list, |row| row.len() as f64).map(Vec::from_iter)
    }),
    function(
        "aggregate",
        "Combines series as func says.",
        &[SERIES, FUNC, X_FILES_FACTOR],
        |call| {
            let (how, x_files_factor) = (call.text(1)?, call.optional(2, Call::number)?);
            aggregate(call, call.series(0)?, how, x_files_factor).map(Vec::from_iter)
        },
    ),
    function(
        "aggregateSeriesLists",
        "Combines each series with the one at its place in the second list, as func says.",
        &[FIRST, SECOND, FUNC, X_FILES_FACTOR],
        |call| pairwise(call, call.text(2)?, call.optional(3, Call::number)?),
    ),
    function("sumSeriesLists", "Adds two lists, series by series.", PAIRS, |call| {
        pairwise(call, "sum", None)
    }),
    function("diffSeriesLists", "Subtracts the second list, series by series.", PAIRS, |call| {
        pairwise(call, "diff", None)
    }),
    function("multiplySeriesLists", "Multiplies two lists, series by series.", PAIRS, |call| {
        pairwise(call, "multiply", None)
    }),
];

fn by_own_name(call: &Call<'_>) -> Result<Vec<Series>> {
    aggregate(call, call.all_series()?, call.function.name, None).map(Vec::from_iter)
}

fn pairwise(call: &Call<'_>, how: &str, x_files_factor: Option<f64>) -> Result<Vec<Series>> {
    let mut results = Vec::new();
    for (first, second) in call.pairs()? {
        let name =
            format!("{}Series({},{})", how.trim_end_matches("Series"), first.name, second.name);
        let result = aggregate(call, vec![first, second], how, x_files_factor)?;
        results.extend(result.map(|series| Series { name, ..series }));
    }
    Ok(results)
}

/// Combines `list` as `how` says. Without an `x_files_factor`, the request's applies.
pub fn aggregate(
    call: &Call<'_>,
    mut list: Vec<Series>,
    how: &str,
    x_files_factor: Option<f64>,
) -> Result<Option<Series>> {
    let aggregation: Aggregation = how.parse()?;
    let how = how.trim_end_matches("Series");
    let x_files_factor = x_files_factor.unwrap_or(call.state.x_files_factor.get());
    let name = format!("{how}Series({})", expressions(&list).join(","));
    let combine = |row: &[f64]| aggregation.of_enough(row, row.len() as f64, x_files_factor);
    let Some(mut result) = pointwise(call, name, &mut list, combine)? else { return Ok(None) };
    let mut shared = std::mem::take(&mut list[0].tags);
    shared.retain(|key, value| list[1..].iter().all(|other| other.tags.get(key) == Some(value)));
    result.tags.extend(shared);
    result.tag("aggregatedBy", how);
    result.x_files_factor = x_files_factor;
    call.graphite.spend_on_names(&result)?;
    Ok(Some(result))
}

/// The distinct paths and calls that gave the series, in order.
pub fn expressions(list: &[Series]) -> Vec<&str> {
    let mut seen = HashSet::new();
    // The series of one path share its text, which may be long, so it is hashed only once.
    let runs = list.chunk_by(|a, b| Arc::ptr_eq(&a.expression, &b.expression));
    runs.map(|run| &*run[0].expression).filter(|text| seen.insert(*text)).collect()
}

/// Brings series to one step, and combines their first points, their second points and so on.
pub fn pointwise(
    call: &Call<'_>,
    name: String,
    list: &mut [Series],
    combine: impl Fn(&[f64]) -> f64,
) -> Result<Option<Series>> {
    let Some(mut span) = list.iter().map(|series| series.span).reduce(TimeRange::union) else {
        return Ok(None);
    };
    let step = list.iter().try_fold(1, |step, series| least_common_multiple(step, series.step));
    let step = step.ok_or_else(|| invalid("the series' steps have no usable common multiple"))?;
    for series in list.iter_mut() {
        series.consolidate((step / series.step) as usize);
    }
    span.to -= (span.to - span.from) % step;
    let values = across(call, list, combine)?;
    Ok(Some(call.new_series(name, span, step, values)))
}

/// What `combine` makes of the first points of `list`, of its second points and so on.
pub fn across(
    call: &Call<'_>,
    list: &[Series],
    combine: impl Fn(&[f64]) -> f64,
) -> Result<Vec<f64>> {
    let length = list.iter().map(|series| series.values.len()).max().unwrap_or(0);
    call.graphite.spend_on_points(1, length)?;
    let mut row = Vec::new();
    let values = (0..length).map(|index| {
        if index.is_multiple_of(1024) {
            call.graphite.context.budget.check()?;
        }
        row.clear();
        row.extend(list.iter().map(|series| series.at(index)));
        Ok(combine(&row))
    });
    values.collect()
}
