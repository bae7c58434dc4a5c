//! Functions that order series, and those that keep the first of an order.

use std::cmp::Ordering;

use super::nodes::bound;
use super::{AVERAGE, FILTER_SERIES, Function, Parameter, SERIES, function, takes};
use crate::query::graphite::Result;
use crate::query::graphite::aggregation::Aggregation::{
    self, Average, Last, Max, Min, Stddev, Sum,
};
use crate::query::graphite::call::{Call, Run};
use crate::query::graphite::series::Series;

const N: Parameter = takes("n", "integer");
const COUNT: &[Parameter] = &[SERIES, N.or("1")];
const RANKING: &[Parameter] = &[SERIES, N.or("1"), AVERAGE];
const REVERSE: Parameter = takes("reverse", "boolean").or("false");

pub const FUNCTIONS: &[Function] = &[
    chooser("limit", "The first n series.", &[SERIES, N], |call| first(call, call.series(0)?)),
    chooser("highest", "The n series with the highest aggregates.", RANKING, |call| {
        first(call, sorted(call, call.aggregation(2)?, true)?)
    }),
    chooser("lowest", "The n series with the lowest aggregates.", RANKING, |call| {
        first(call, sorted(call, call.aggregation(2)?, false)?)
    }),
    chooser("highestMax", "The n series with the highest peaks.", COUNT, |call| {
        first(call, sorted(call, Max, true)?)
    }),
    chooser("highestAverage", "The n series with the highest means.", COUNT, |call| {
        first(call, sorted(call, Average, true)?)
    }),
    chooser("highestCurrent", "The n series that end highest.", COUNT, |call| {
        first(call, sorted(call, Last, true)?)
    }),
    chooser("lowestAverage", "The n series with the lowest means.", COUNT, |call| {
        first(call, sorted(call, Average, false)?)
    }),
    chooser("lowestCurrent", "The n series that end lowest.", COUNT, |call| {
        first(call, sorted(call, Last, false)?)
    }),
    chooser("mostDeviant", "The n series that vary most.", &[SERIES, N], |call| {
        let mut list = sorted(call, Stddev, true)?;
        list.retain(|series| !Last.of(&series.values).is_nan());
        first(call, list)
    }),
    function(
        "sortBy",
        "Sorts by an aggregate, lowest first.",
        &[SERIES, AVERAGE, REVERSE],
        |call| sorted(call, call.aggregation(1)?, call.boolean(2)?),
    ),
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
        &[SERIES, takes("natural", "boolean").or("false"), REVERSE],
        |call| {
            let order = if call.boolean(1)? { natural_order } else { str::cmp };
            let (reverse, mut list) = (call.boolean(2)?, call.series(0)?);
            list.sort_by(|a, b| directed(order(&a.name, &b.name), reverse));
            Ok(list)
        },
    ),
];

const fn chooser(
    name: &'static str,
    description: &'static str,
    parameters: &'static [Parameter],
    run: Run,
) -> Function {
    function(name, description, parameters, run).under(FILTER_SERIES)
}

/// The first `n` series. A negative `n` is all but so many.
fn first(call: &Call<'_>, mut list: Vec<Series>) -> Result<Vec<Series>> {
    list.truncate(bound(call.integer(1)?, list.len()));
    Ok(list)
}

/// Sorts the series by an aggregation of their points. A series of nulls counts as the lowest.
fn sorted(call: &Call<'_>, by: Aggregation, descending: bool) -> Result<Vec<Series>> {
    let keyed = |series: Series| (by.of_series(&series.values).max(f64::NEG_INFINITY), series);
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
