//! Functions that divide series by others.

use std::collections::HashMap;

use super::combine::{aggregate, expressions, pointwise};
use super::nodes::{Nodes, groups};
use super::{Function, NODES, Parameter, SERIES, function, takes};
use crate::query::graphite::Result;
use crate::query::graphite::aggregation::{Aggregation, NULL};
use crate::query::graphite::call::Call;
use crate::query::graphite::series::Series;

const DIVIDENDS: Parameter = takes("dividendSeriesList", "seriesList");

pub const FUNCTIONS: &[Function] = &[
    function(
        "divideSeries",
        "Divides each series by one other.",
        &[DIVIDENDS, takes("divisorSeries", "seriesList")],
        divide,
    ),
    function(
        "divideSeriesLists",
        "Divides each series by the one at its place in the second list.",
        &[DIVIDENDS, takes("divisorSeriesList", "seriesList")],
        |call| {
            let mut results = Vec::new();
            for (dividend, divisor) in call.pairs()? {
                results.extend(ratio(call, dividend, Some(&divisor), FRACTION)?);
            }
            Ok(results)
        },
    ),
    function(
        "asPercent",
        "Each series as a percentage of a number, a series, its partner in a list, or the sum.",
        &[SERIES, takes("total", "any").or("None"), NODES.or("None")],
        as_percent,
    ),
    function(
        "weightedAverage",
        "The mean of the series, each weighted by the series that has the same segments or tags.",
        &[
            takes("seriesListAvg", "seriesList"),
            takes("seriesListWeight", "seriesList"),
            NODES.or("None"),
        ],
        weighted_average,
    ),
];

/// The function that names a ratio, and what the ratio is multiplied by.
type Ratio = (&'static str, f64);
const FRACTION: Ratio = ("divideSeries", 1.0);
const PERCENTAGE: Ratio = ("asPercent", 100.0);

/// `dividend` over `divisor`, which is null where the divisor is zero or missing.
fn ratio(
    call: &Call<'_>,
    dividend: Series,
    divisor: Option<&Series>,
    (function, factor): Ratio,
) -> Result<Option<Series>> {
    let divisor_name = divisor.map_or("MISSING", |divisor| &divisor.name);
    let name = format!("{function}({},{divisor_name})", dividend.name);
    call.graphite.spend(name.len())?;
    let mut pair = Vec::from_iter([dividend].into_iter().chain(divisor.cloned()));
    let quotient = |row: &[f64]| quotient(row[0], row.get(1).copied().unwrap_or(0.0)) * factor;
    pointwise(call, name, &mut pair, quotient)
}

fn quotient(dividend: f64, divisor: f64) -> f64 {
    if divisor == 0.0 { NULL } else { dividend / divisor }
}

/// The sum of however few values there are at each time.
fn total(call: &Call<'_>, list: Vec<Series>) -> Result<Option<Series>> {
    aggregate(call, list, "sum", Some(0.0))
}

fn divide(call: &Call<'_>) -> Result<Vec<Series>> {
    let (dividends, divisors) = (call.series(0)?, call.series(1)?);
    if divisors.len() > 1 {
        return Err(call.wrong(1, &format!("one series, not {}", divisors.len())));
    }
    let mut results = Vec::new();
    for dividend in dividends {
        let kept_tags = divisors.is_empty().then(|| dividend.tags.clone());
        results.extend(
            ratio(call, dividend, divisors.first(), FRACTION)?
                .map(|series| Series { tags: kept_tags.unwrap_or(series.tags), ..series }),
        );
    }
    Ok(results)
}

fn as_percent(call: &Call<'_>) -> Result<Vec<Series>> {
    if let Ok(total) = call.number(1) {
        let arguments = format!(",{}", call.label(1)?);
        return call.map(|series| {
            series.change_values(|value| quotient(value, total) * 100.0);
            series.wrap("asPercent", &arguments);
            series.consolidation = Aggregation::default();
            series.tags = [("name".to_owned(), series.name.clone())].into();
            Ok(())
        });
    }
    let nodes = Nodes::read(call, 2)?;
    if !nodes.0.is_empty() {
        return as_percent_of_groups(call, &nodes);
    }
    let mut parts = call.series(0)?;
    let mut totals = match call.is_none(1) {
        true => Vec::from_iter(total(call, parts.clone())?),
        false => call.series(1)?,
    };
    if totals.len() > 1 && !parts.is_empty() {
        if totals.len() != parts.len() {
            return Err(call.wrong(1, "a number, one series, or as many series as it divides"));
        }
        for list in [&mut parts, &mut totals] {
            list.sort_by(|a, b| a.name.cmp(&b.name));
        }
    }
    let mut results = Vec::new();
    for (index, part) in parts.into_iter().enumerate() {
        results.extend(ratio(call, part, totals.get(index).or(totals.first()), PERCENTAGE)?);
    }
    Ok(results)
}

/// Each series as a percentage of the totals that have the same `nodes`.
fn as_percent_of_groups(call: &Call<'_>, nodes: &Nodes) -> Result<Vec<Series>> {
    let grouped = |list| groups(call, list, |series| nodes.key(series));
    let parts = grouped(call.series(0)?)?;
    let wholes = if call.is_none(1) { parts.clone() } else { grouped(call.series(1)?)? };
    let (mut keys, mut totals) = (Vec::new(), HashMap::new());
    for (key, mut group) in wholes {
        keys.push(key.clone());
        totals.insert(key, if group.len() == 1 { group.pop() } else { total(call, group)? });
    }
    let mut results = Vec::new();
    for (key, group) in parts {
        let total = totals.remove(&key).flatten();
        for part in group {
            results.extend(ratio(call, part, total.as_ref(), PERCENTAGE)?);
        }
    }
    for total in keys.iter().filter_map(|key| totals.remove(key).flatten()) {
        let name = format!("asPercent(MISSING,{})", total.name);
        results.push(call.new_series(name, total.span, total.step, vec![NULL; total.values.len()]));
    }
    Ok(results)
}

fn weighted_average(call: &Call<'_>) -> Result<Vec<Series>> {
    let nodes = Nodes::read(call, 2)?;
    let (values, weights): (Vec<_>, Vec<_>) = call.pairs()?.into_iter().unzip();
    let [of_values, of_weights] = [&values, &weights].map(|list| {
        let mut sorted = expressions(list);
        sorted.sort_unstable();
        sorted.join(",")
    });
    let name = format!("weightedAverage({of_values}, {of_weights}, {})", nodes.0.join(","));
    // Of the series that share a key, the last is taken.
    let by_key = |list| groups(call, list, |series| nodes.key(series));
    let mut partners = HashMap::<_, _>::from_iter(by_key(weights.clone())?);
    let mut products = Vec::new();
    for (key, mut group) in by_key(values)? {
        let weight = partners.remove(&key).and_then(|mut group| group.pop());
        if let (Some(value), Some(weight)) = (group.pop(), weight) {
            products.extend(pointwise(call, key, &mut [value, weight], |row| row[0] * row[1])?);
        }
    }
    let sum = |list| aggregate(call, list, "sum", None);
    let (Some(products), Some(weights)) = (sum(products)?, sum(weights)?) else {
        return Ok(Vec::new());
    };
    pointwise(call, name, &mut [products, weights], |row| quotient(row[0], row[1]))
        .map(Vec::from_iter)
}
