//! Functions that make one series of several, point by point.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use super::rename::{Nodes, position};
use super::{Function, NODES, Parameter, SERIES, SERIES_LISTS, function, takes};
use crate::base::TimeRange;
use crate::query::graphite::aggregation::{Aggregation, NULL};
use crate::query::graphite::call::Call;
use crate::query::graphite::series::Series;
use crate::query::graphite::{Result, invalid, least_common_multiple};

const LISTS: &[Parameter] = &[SERIES_LISTS];
const POSITIONS: &[Parameter] = &[SERIES, takes("position", "node").repeated().or("None")];
const CALLBACK: Parameter = takes("callback", "aggFunc");

pub const FUNCTIONS: &[Function] = &[
    function("sumSeries", "Adds series, skipping nulls.", LISTS, by_own_name),
    function("averageSeries", "The mean of the series at each time.", LISTS, by_own_name),
    function("minSeries", "The least of the series at each time.", LISTS, by_own_name),
    function("maxSeries", "The greatest of the series at each time.", LISTS, by_own_name),
    function("diffSeries", "The first series less all the others.", LISTS, by_own_name),
    function("multiplySeries", "The product of the series.", LISTS, by_own_name),
    function(
        "aggregate",
        "Combines series as func says.",
        &[SERIES, takes("func", "aggFunc")],
        |call| Ok(Vec::from_iter(aggregate(call, call.series(0)?, call.text(1)?)?)),
    ),
    function(
        "sumSeriesWithWildcards",
        "Drops segments from the names, and adds the series whose names are then equal.",
        POSITIONS,
        |call| with_wildcards(call, "sum"),
    ),
    function(
        "averageSeriesWithWildcards",
        "Drops segments from the names, and averages the series whose names are then equal.",
        POSITIONS,
        |call| with_wildcards(call, "average"),
    ),
    function(
        "groupByNode",
        "Combines the series that share a segment or tag, under that name.",
        &[SERIES, takes("nodeNum", "nodeOrTag"), CALLBACK.or("'average'")],
        |call| {
            let node = Nodes(vec![call.label(1)?]);
            aggregate_groups(call, call.text(2)?, |series| node.key(series))
        },
    ),
    function(
        "groupByNodes",
        "Combines the series that share several segments or tags.",
        &[SERIES, CALLBACK, NODES],
        |call| {
            let nodes = Nodes::read(call, 2)?;
            aggregate_groups(call, call.text(1)?, |series| nodes.key(series))
        },
    ),
    function(
        "divideSeries",
        "Divides each series by one other.",
        &[takes("dividendSeriesList", "seriesList"), takes("divisorSeries", "seriesList")],
        divide,
    ),
    function(
        "asPercent",
        "Each series as a percentage of a number, a series, its partner in a list, or the sum.",
        &[SERIES, takes("total", "any").or("None"), NODES.or("None")],
        as_percent,
    ),
    function(
        "mapSeries",
        "Groups series by segments, for reduceSeries.",
        &[SERIES, takes("mapNodes", "nodeOrTag").repeated()],
        |call| {
            let nodes = Nodes::read(call, 1)?;
            let groups = groups(call, call.series(0)?, |series| nodes.key(series))?;
            Ok(groups.into_iter().flat_map(|group| group.1).collect())
        },
    ),
    function(
        "reduceSeries",
        "Calls a function on the series of each group whose segment is one of the matchers.",
        &[
            takes("seriesLists", "seriesLists"),
            takes("reduceFunction", "string"),
            takes("reduceNode", "node"),
            takes("reduceMatchers", "string").repeated(),
        ],
        reduce,
    ),
];

fn by_own_name(call: &Call<'_>) -> Result<Vec<Series>> {
    Ok(Vec::from_iter(aggregate(call, call.all_series()?, call.function.name)?))
}

fn aggregate(call: &Call<'_>, mut list: Vec<Series>, how: &str) -> Result<Option<Series>> {
    let aggregation: Aggregation = how.parse()?;
    let how = how.trim_end_matches("Series");
    let mut seen = HashSet::new();
    // The series of one path share its text, which may be long, so it is hashed only once.
    let runs = list.chunk_by(|a, b| Arc::ptr_eq(&a.expression, &b.expression));
    let expressions = runs.map(|run| &*run[0].expression).filter(|text| seen.insert(*text));
    let name = format!("{how}Series({})", expressions.collect::<Vec<_>>().join(","));
    let Some(mut result) = pointwise(call, name, &mut list, |row| aggregation.of(row))? else {
        return Ok(None);
    };
    let mut shared = std::mem::take(&mut list[0].tags);
    shared.retain(|key, value| list[1..].iter().all(|other| other.tags.get(key) == Some(value)));
    result.tags.extend(shared);
    result.tag("aggregatedBy", how);
    Ok(Some(result))
}

/// Brings series to one step, and combines their first points, their second points and so on.
fn pointwise(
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
    list.iter_mut().for_each(|series| series.consolidate((step / series.step) as usize));
    span.to -= (span.to - span.from) % step;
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
    Ok(Some(Series::new(name, span, step, values.collect::<Result<_>>()?)))
}

/// Groups series by a key, in the order in which the keys first appear.
fn groups(
    call: &Call<'_>,
    list: Vec<Series>,
    key: impl Fn(&Series) -> Result<String>,
) -> Result<Vec<(String, Vec<Series>)>> {
    let (mut groups, mut indexes) = (Vec::new(), HashMap::new());
    for series in list {
        let key = key(&series)?;
        call.graphite.spend(key.len())?;
        let index = *indexes.entry(key).or_insert_with_key(|key| {
            groups.push((key.clone(), Vec::new()));
            groups.len() - 1
        });
        groups[index].1.push(series);
    }
    Ok(groups)
}

fn aggregate_groups(
    call: &Call<'_>,
    how: &str,
    key: impl Fn(&Series) -> Result<String>,
) -> Result<Vec<Series>> {
    how.parse::<Aggregation>()?;
    let mut results = Vec::new();
    for (name, group) in groups(call, call.series(0)?, key)? {
        let result = aggregate(call, group, how)?.map(|series| Series { name, ..series });
        result.iter().try_for_each(|series| call.graphite.spend_on_names(series))?;
        results.extend(result);
    }
    Ok(results)
}

fn with_wildcards(call: &Call<'_>, how: &str) -> Result<Vec<Series>> {
    let dropped = HashSet::<i64>::from_iter(call.each_from(1, Call::integer)?);
    aggregate_groups(call, how, |series| {
        let kept = (0..).zip(series.name.split('.')).filter(|(index, _)| !dropped.contains(index));
        Ok(kept.map(|(_, segment)| segment).collect::<Vec<_>>().join("."))
    })
}

/// `factor` times `dividend` over `divisor`, which is null where the divisor is zero or missing.
fn ratio(
    call: &Call<'_>,
    dividend: Series,
    divisor: Option<&Series>,
    factor: f64,
) -> Result<Option<Series>> {
    let divisor_name = divisor.map_or("MISSING", |divisor| &divisor.name);
    let name = format!("{}({},{divisor_name})", call.function.name, dividend.name);
    call.graphite.spend(name.len())?;
    let mut pair = Vec::from_iter([dividend].into_iter().chain(divisor.cloned()));
    let quotient = |row: &[f64]| quotient(row[0], row.get(1).copied().unwrap_or(0.0)) * factor;
    pointwise(call, name, &mut pair, quotient)
}

fn quotient(dividend: f64, divisor: f64) -> f64 {
    if divisor == 0.0 { NULL } else { dividend / divisor }
}

fn divide(call: &Call<'_>) -> Result<Vec<Series>> {
    let divisors = call.series(1)?;
    if divisors.len() > 1 {
        return Err(call.wrong(1, &format!("one series, not {}", divisors.len())));
    }
    let mut results = Vec::new();
    for dividend in call.series(0)? {
        let kept_tags = divisors.is_empty().then(|| dividend.tags.clone());
        results.extend(
            ratio(call, dividend, divisors.first(), 1.0)?
                .map(|series| Series { tags: kept_tags.unwrap_or(series.tags), ..series }),
        );
    }
    Ok(results)
}

fn as_percent(call: &Call<'_>) -> Result<Vec<Series>> {
    if let Ok(total) = call.number(1) {
        let arguments = format!(",{}", call.label(1)?);
        return call.map(|series| {
            series.values.iter_mut().for_each(|value| *value = quotient(*value, total) * 100.0);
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
        true => Vec::from_iter(aggregate(call, parts.clone(), "sum")?),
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
        results.extend(ratio(call, part, totals.get(index).or(totals.first()), 100.0)?);
    }
    Ok(results)
}

/// Each series as a percentage of the totals that have the same `nodes`.
fn as_percent_of_groups(call: &Call<'_>, nodes: &Nodes) -> Result<Vec<Series>> {
    let grouped = |list| groups(call, list, |series| nodes.key(series)).map(BTreeMap::from_iter);
    let mut parts = grouped(call.series(0)?)?;
    let mut totals = if call.is_none(1) { parts.clone() } else { grouped(call.series(1)?)? };
    let mut results = Vec::new();
    for key in BTreeSet::from_iter(parts.keys().chain(totals.keys()).cloned()) {
        let total = match totals.remove(&key).unwrap_or_default() {
            mut one if one.len() == 1 => one.pop(),
            list => aggregate(call, list, "sum")?,
        };
        match (parts.remove(&key), total) {
            (Some(parts), total) => {
                for part in parts {
                    results.extend(ratio(call, part, total.as_ref(), 100.0)?);
                }
            }
            (None, total) => results.extend(total.map(|total| {
                let name = format!("asPercent(MISSING,{})", total.name);
                Series::new(name, total.span, total.step, vec![NULL; total.values.len()])
            })),
        }
    }
    Ok(results)
}

/// `reduceSeries`. A group that lacks one of the matchers is left out.
fn reduce(call: &Call<'_>) -> Result<Vec<Series>> {
    let (function, node) = (call.text(1)?, call.integer(2)?);
    Function::named(function)?;
    let matchers = call.each_from(3, Call::text)?;
    // Of equal matchers, the first takes the series.
    let place_of: HashMap<_, _> = matchers.iter().copied().zip(0..matchers.len()).rev().collect();
    let split = |series: &Series| {
        let segments: Vec<_> = series.name.split('.').collect();
        let index = position(node, segments.len())?;
        let place = *place_of.get(segments[index])?;
        Some((segments[..index].join("."), place))
    };
    let stem = |series: &Series| Ok(split(series).unwrap_or_default().0);
    let matching = call.series(0)?.into_iter().filter(|series| split(series).is_some());
    let mut results = Vec::new();
    for (stem, group) in groups(call, matching.collect(), stem)? {
        call.graphite.context.budget.check()?;
        let mut places = vec![None; matchers.len()];
        for series in group {
            let (_, place) = split(&series).unwrap_or_default();
            places[place] = Some(series);
        }
        if let Some(arguments) = places.into_iter().collect() {
            let result =
                call.of_series(Function::named(function)?, arguments)?.run()?.into_iter().next();
            let name = format!("{stem}.reduce.{function}");
            results.extend(result.map(|series| Series { name, ..series }));
        }
    }
    Ok(results)
}
