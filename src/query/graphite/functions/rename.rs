//! Functions that change only names.

use super::nodes::{Nodes, bound};
use super::substitution::{REPLACE, SEARCH, Substitution};
use super::{Function, NODES, Parameter, SERIES, SPECIAL, function, takes};
use crate::query::graphite::aggregation::Aggregation;
use crate::query::graphite::call::Call;
use crate::query::graphite::series::Series;
use crate::query::graphite::view::TargetView;
use crate::query::graphite::{Result, invalid, numbers};
use crate::query::spelling::shown;

const NEW_NAME: Parameter = takes("newName", "string");

pub const FUNCTIONS: &[Function] = &[
    function("alias", "Renames each series.", &[SERIES, NEW_NAME], |call| {
        let name = call.label(1)?;
        rename(call, |_| Ok(name.clone()))
    }),
    function("aliasByMetric", "Names each series by its last segment.", &[SERIES], |call| {
        rename(call, |series| Ok(slice_of_name(&series.name, -1, 0)))
    }),
    function("aliasByNode", "Names each series by segments or tags.", &[SERIES, NODES], by_nodes),
    function(
        "aliasByTags",
        "Names each series by tags or segments.",
        &[SERIES, takes("tags", "nodeOrTag").repeated()],
        by_nodes,
    ),
    function(
        "aliasSub",
        r"Replaces each match of a regular expression in the name. \1 is the first group.",
        &[SERIES, SEARCH, REPLACE],
        |call| {
            let substitution = Substitution::read(call, 1)?;
            rename(call, |series| substitution.apply(call, &series.name))
        },
    ),
    function(
        "aliasQuery",
        "Turns each name into a target, and puts that target's last value in newName, as %d or %.1f.",
        &[SERIES, SEARCH, REPLACE, NEW_NAME],
        by_query,
    ),
    function(
        "substr",
        "Names each series by its segments from start up to stop. A stop of 0 is the end.",
        &[SERIES, takes("start", "node").or("0"), takes("stop", "node").or("0")],
        |call| {
            let (start, stop) = (call.integer(1)?, call.integer(2)?);
            rename(call, |series| Ok(slice_of_name(&series.name, start, stop)))
        },
    )
    .under(SPECIAL),
];

fn rename(call: &Call<'_>, name: impl Fn(&Series) -> Result<String>) -> Result<Vec<Series>> {
    call.map(|series| name(series).map(|name| series.name = name))
}

fn by_nodes(call: &Call<'_>) -> Result<Vec<Series>> {
    let nodes = Nodes::read(call, 1)?;
    rename(call, |series| nodes.key(series))
}

fn by_query(call: &Call<'_>) -> Result<Vec<Series>> {
    let (substitution, format) = (Substitution::read(call, 1)?, call.text(3)?);
    rename(call, |series| {
        let target = substitution.apply(call, &series.name)?;
        let found = call.evaluate_text(&target, TargetView { thinning: None, ..call.view })?;
        let last = found.first().map(|found| Aggregation::Last.of(&found.values));
        let no_value = || invalid(format!("aliasQuery finds no value for {}", shown(&target)));
        numbers::printf(format, last.filter(|last| !last.is_nan()).ok_or_else(no_value)?)
    })
}

fn slice_of_name(name: &str, start: i64, stop: i64) -> String {
    let innermost = name.rsplit('(').next().unwrap_or(name);
    let segments: Vec<_> = innermost.split([')', ',']).next().unwrap_or(name).split('.').collect();
    let length = segments.len();
    let end = if stop == 0 { length } else { bound(stop, length) };
    segments.get(bound(start, length)..end).unwrap_or_default().join(".")
}
