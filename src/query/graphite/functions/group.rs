//! Functions that divide a list into groups by name or tag, and work on each group.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::combine::{FUNC, aggregate};
use super::nodes::{Nodes, append, bound, groups, position};
use super::{Function, NODES, Parameter, SERIES, SERIES_LISTS, function, takes};
use crate::query::graphite::Result;
use crate::query::graphite::aggregation::Aggregation;
use crate::query::graphite::call::Call;
use crate::query::graphite::series::Series;
use crate::query::graphite::view::TargetView;

const POSITION: Parameter = takes("position", "node").repeated().or("None");
const POSITIONS: &[Parameter] = &[SERIES, POSITION];
const CALLBACK: Parameter = takes("callback", "aggOrSeriesFunc");

pub const FUNCTIONS: &[Function] = &[
    function("group", "Joins lists of series into one.", &[SERIES_LISTS.or("None")], |call| {
        call.all_series()
    }),
    function(
        "aggregateWithWildcards",
        "Drops segments from the names, and combines the series whose names are then equal.",
        &[SERIES, FUNC, POSITION],
        |call| with_wildcards(call, call.text(1)?, 2),
    ),
    function(
        "sumSeriesWithWildcards",
        "Drops segments from the names, and adds the series whose names are then equal.",
        POSITIONS,
        |call| with_wildcards(call, "sum", 1),
    ),
    function(
        "averageSeriesWithWildcards",
        "Drops segments from the names, and averages the series whose names are then equal.",
        POSITIONS,
        |call| with_wildcards(call, "average", 1),
    ),
    function(
        "multiplySeriesWithWildcards",
        "Drops segments from the names, and multiplies the series whose names are then equal.",
        POSITIONS,
        |call| with_wildcards(call, "multiply", 1),
    ),
    function(
        "groupByNode",
        "Combines the series that share a segment or tag, under that name.",
        &[SERIES, takes("nodeNum", "nodeOrTag"), CALLBACK.or("'average'")],
        |call| by_nodes(call, call.text(2)?, &Nodes(vec![call.label(1)?])),
    ),
    function(
        "groupByNodes",
        "Combines the series that share several segments or tags.",
        &[SERIES, CALLBACK, NODES.or("None")],
        |call| by_nodes(call, call.text(1)?, &Nodes::read(call, 2)?),
    ),
    function(
        "groupByTags",
        "Combines the series that share some tags, and keeps only those tags.",
        &[SERIES, CALLBACK, takes("tags", "tag").repeated()],
        by_tags,
    ),
    function(
        "applyByNode",
        "Evaluates a target for each distinct start of the names, up to a segment. % stands for it.",
        &[
            SERIES,
            takes("nodeNum", "node"),
            takes("templateFunction", "string"),
            takes("newName", "string").or("None"),
        ],
        apply_by_node,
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

/// What makes one series of a group.
#[derive(Clone, Copy)]
enum Callback<'a> {
    Function(&'static Function),
    Aggregation(&'a str),
}

impl<'a> Callback<'a> {
    fn named(name: &'a str) -> Result<Self> {
        Function::find(name).map_or_else(|| Self::aggregation(name), |it| Ok(Self::Function(it)))
    }

    fn aggregation(name: &'a str) -> Result<Self> {
        name.parse::<Aggregation>().map(|_| Self::Aggregation(name))
    }

    /// The series of the call's first argument, as this callback needs them.
    fn input(self, call: &Call<'_>) -> Result<Vec<Series>> {
        let needs_every_point = matches!(self, Self::Function(it) if it.needs_every_point);
        let thinning = call.view.thinning.filter(|_| !needs_every_point);
        call.series_in(0, TargetView { thinning, ..call.view })
    }

    /// A series for each group of `list`, named by its key.
    fn combine_groups(
        self,
        call: &Call<'_>,
        list: Vec<Series>,
        key: impl Fn(&Series) -> Result<String>,
    ) -> Result<Vec<Series>> {
        let mut results = Vec::new();
        for (name, group) in groups(call, list, key)? {
            let result = match self {
                Self::Function(function) => call.delegate(function, vec![group])?,
                Self::Aggregation(how) => aggregate(call, group, how, None)?,
            };
            results.extend(result.map(|series| Series { name, ..series }));
        }
        Ok(results)
    }
}

/// `first` is the first argument that is a position to drop.
fn with_wildcards(call: &Call<'_>, how: &str, first: usize) -> Result<Vec<Series>> {
    let mut dropped = HashSet::new();
    for position in call.each_from(first, |call, index| Ok(call.integer(index)))? {
        match position {
            Ok(position) => _ = dropped.insert(position),
            Err(error) => call.graphite.warn(format!("{error}, and is ignored")),
        }
    }
    Callback::aggregation(how)?.combine_groups(call, call.series(0)?, |series| {
        let kept = (0..).zip(series.name.split('.')).filter(|(index, _)| !dropped.contains(index));
        Ok(kept.map(|(_, segment)| segment).collect::<Vec<_>>().join("."))
    })
}

fn by_nodes(call: &Call<'_>, callback: &str, nodes: &Nodes) -> Result<Vec<Series>> {
    let callback = Callback::named(callback)?;
    callback.combine_groups(call, callback.input(call)?, |series| nodes.key(series))
}

fn by_tags(call: &Call<'_>) -> Result<Vec<Series>> {
    let (how, keys) = (call.text(1)?, call.each_from(2, Call::label)?);
    if keys.is_empty() {
        return Err(call.wrong(2, "at least one key"));
    }
    let callback = Callback::named(how)?;
    let list = callback.input(call)?;
    let has_one_path = list.iter().all(|series| tag(series, "name") == tag(&list[0], "name"));
    let keeps_path = has_one_path || keys.iter().any(|key| key == "name");
    let mut others: Vec<_> = keys.iter().filter(|key| *key != "name").collect();
    others.sort_by_cached_key(|key| format!("{key}="));
    let mut results = callback.combine_groups(call, list, |series| {
        let mut name = if keeps_path { tag(series, "name") } else { how }.to_owned();
        for key in &others {
            append(&mut name, &format!(";{key}={}", tag(series, key)))?;
        }
        Ok(name)
    })?;
    for series in &mut results {
        series.expression = series.name.as_str().into();
        series.take_tags_from_name();
    }
    Ok(results)
}

fn tag<'s>(series: &'s Series, key: &str) -> &'s str {
    series.tags.get(key).map_or("", String::as_str)
}

fn apply_by_node(call: &Call<'_>) -> Result<Vec<Series>> {
    let (node, template) = (call.integer(1)?, call.text(2)?);
    let new_name = call.optional(3, Call::text)?.filter(|name| !name.is_empty());
    let list = call.series(0)?;
    let Some(span) = list.last().map(|last| last.span) else { return Ok(Vec::new()) };
    let prefixes = BTreeSet::from_iter(list.iter().map(|series| {
        let segments: Vec<_> = series.name.split('.').collect();
        segments[..bound(node.saturating_add(1), segments.len())].join(".")
    }));
    let mut results = Vec::new();
    for prefix in prefixes {
        for mut series in call.evaluate_text(&with_prefix(template, &prefix)?, call.view)? {
            if let Some(new_name) = new_name {
                series.name = with_prefix(new_name, &prefix)?;
            }
            call.graphite.spend(series.name.len() + prefix.len())?;
            results.push(Series { expression: prefix.as_str().into(), span, ..series });
        }
    }
    Ok(results)
}

/// `template` with `prefix` in place of each `%`.
fn with_prefix(template: &str, prefix: &str) -> Result<String> {
    let mut text = String::new();
    for piece in template.split('%').flat_map(|piece| [prefix, piece]).skip(1) {
        append(&mut text, piece)?;
    }
    Ok(text)
}

/// `reduceSeries`. A group that lacks one of the matchers is left out.
fn reduce(call: &Call<'_>) -> Result<Vec<Series>> {
    let (function_name, node) = (call.text(1)?, call.integer(2)?);
    let function = Function::named(function_name)?;
    let matchers = call.each_from(3, Call::label)?;
    // Of equal matchers, the first takes the series.
    let place_of: HashMap<_, _> =
        matchers.iter().map(String::as_str).zip(0..matchers.len()).rev().collect();
    let split = |series: &Series| {
        let segments: Vec<_> = series.name.split('.').collect();
        let index = position(node, segments.len())?;
        let place = *place_of.get(segments[index])?;
        Some((segments[..index].join("."), place))
    };
    let stem = |series: &Series| Ok(split(series).unwrap_or_default().0);
    let list = Callback::Function(function).input(call)?;
    let matching = call.keep(list, |series| Ok(split(series).is_some()))?;
    let mut results = Vec::new();
    for (stem, group) in groups(call, matching, stem)? {
        call.graphite.context.budget.check()?;
        let mut places = vec![None; matchers.len()];
        for series in group {
            let (_, place) = split(&series).unwrap_or_default();
            places[place] = Some(vec![series]);
        }
        if let Some(arguments) = places.into_iter().collect() {
            let name = format!("{stem}.reduce.{function_name}");
            let result = call.delegate(function, arguments)?;
            results.extend(result.map(|series| Series { name, ..series }));
        }
    }
    Ok(results)
}
