//! Functions that style a picture. There is none, so they change only what Graphite's data shows.

use super::{Function, SERIES, function, takes};
use crate::query::graphite::Result;
use crate::query::graphite::call::{Call, Run};
use crate::query::graphite::numbers::six_digits;
use crate::query::graphite::series::Series;

const UNCHANGED: &str = "Styles a picture. sketchd draws none, so the series are unchanged.";
const RENAMED: &str = "Styles a picture. sketchd draws none, so only the names and tags change.";
const PASS: Run = |call| call.series(0);
/// The tag of series in the stack that has no name.
const DEFAULT_STACK: &str = "__DEFAULT__";

pub const FUNCTIONS: &[Function] = &[
    function("alpha", UNCHANGED, &[SERIES, takes("alpha", "float")], PASS),
    function("color", UNCHANGED, &[SERIES, takes("theColor", "string")], PASS),
    function("lineWidth", UNCHANGED, &[SERIES, takes("width", "float")], PASS),
    function("secondYAxis", RENAMED, &[SERIES], |call| mark(call, "", "1")),
    function("drawAsInfinite", RENAMED, &[SERIES], |call| mark(call, "", "1")),
    function("dashed", RENAMED, &[SERIES, takes("dashLength", "integer").or("5")], |call| {
        mark(call, &format!(", {}", six_digits(call.number(1)?)), &call.label(1)?)
    }),
    function("areaBetween", RENAMED, &[SERIES], area_between),
    function(
        "stacked",
        "Adds to each series all those before it in the same stack, in any target of the request.",
        &[
            SERIES.also_named("seriesLists"),
            takes("stack", "string").or("None").also_named("stackName"),
        ],
        stacked,
    )
    .on_every_point(),
];

/// Wraps and tags each series, which keeps its place in the names of its aggregates.
fn mark(call: &Call<'_>, arguments: &str, tag: &str) -> Result<Vec<Series>> {
    call.map(|series| {
        series.name = format!("{}({}{arguments})", call.function.name, series.name);
        series.tag(call.function.name, tag);
        Ok(())
    })
}

fn area_between(call: &Call<'_>) -> Result<Vec<Series>> {
    let mut list = call.series(0)?;
    match &mut list[..] {
        [] => {}
        [lower, upper] => {
            upper.name = format!("areaBetween({})", upper.expression);
            upper.tag("areaBetween", 1);
            (lower.name, lower.tags) = (upper.name.clone(), upper.tags.clone());
        }
        other => return Err(call.wrong(0, &format!("two series, not {}", other.len()))),
    }
    Ok(list)
}

fn stacked(call: &Call<'_>) -> Result<Vec<Series>> {
    let stack = call.optional(1, Call::label)?.unwrap_or(DEFAULT_STACK.into());
    call.map(|series| {
        let mut stacks = call.state.stacks.borrow_mut();
        let totals = stacks.entry(stack.clone()).or_default();
        call.graphite.spend_on_points(1, series.values.len().saturating_sub(totals.len()))?;
        totals.resize(totals.len().max(series.values.len()), 0.0);
        for (value, total) in series.values.iter_mut().zip(totals).filter(|it| !it.0.is_nan()) {
            *total += *value;
            *value = *total;
        }
        if stack == DEFAULT_STACK {
            series.wrap_and_tag("stacked", "", DEFAULT_STACK);
        } else {
            series.expression = series.name.as_str().into();
        }
        Ok(())
    })
}
