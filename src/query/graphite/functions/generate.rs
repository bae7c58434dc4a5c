//! Functions that make a series out of nothing, or out of events.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::legend::figure_text;
use super::{AVERAGE, CALCULATE, Function, GRAPH, Parameter, SERIES, TRANSFORM, function, takes};
use crate::base::{MINUTE, Seconds, TimeRange};
use crate::query::graphite::Result;
use crate::query::graphite::aggregation::{Aggregation, NULL};
use crate::query::graphite::call::Call;
use crate::query::graphite::numbers::{exact, six_digits};
use crate::query::graphite::series::Series;
use crate::query::{EventQuery, QueryError};

const MAX_EVENTS: usize = 100_000;
const NAME: Parameter = takes("name", "string");
const STEP: Parameter = takes("step", "integer").or("60");
const VALUE: Parameter = takes("value", "float");
const LABEL: Parameter = takes("label", "string").or("None");
const COLOR: Parameter = takes("color", "string").or("None");

pub const FUNCTIONS: &[Function] = &[
    function("constantLine", "A level line.", &[VALUE], |call| {
        Ok(vec![constant_line(call, call.number(0)?, call.label(0)?)])
    }),
    function("threshold", "A level line with a name.", &[VALUE, LABEL, COLOR], |call| {
        let value = call.number(0)?;
        let mut line = constant_line(call, value, exact(value));
        if let Some(label) = call.optional(1, Call::label)?.filter(|label| !label.is_empty()) {
            line.name = label;
        }
        Ok(vec![line])
    })
    .under(GRAPH),
    function(
        "aggregateLine",
        "A level line at an aggregate of each series. With keepStep it has the series' times.",
        &[SERIES, AVERAGE, takes("keepStep", "boolean").or("false")],
        aggregate_line,
    )
    .on_every_point()
    .under(CALCULATE),
    function(
        "verticalLine",
        "A point of 1 at a time, if that is in the range.",
        &[takes("ts", "date"), LABEL, COLOR],
        |call| {
            let time = call.moment(0)?;
            let name = call.optional(1, Call::label)?.unwrap_or(format!("verticalLine({time})"));
            let line = call.new_series(name, TimeRange { from: time, to: time }, 1, vec![1.0; 2]);
            Ok(Vec::from_iter((call.view.from..=call.view.until).contains(&time).then_some(line)))
        },
    )
    .under(GRAPH),
    function("identity", "The epoch seconds of a point each minute.", &[NAME], |call| {
        let mut series = sampled(call, MINUTE, |time| time as f64)?;
        series.expression = format!("identity(\"{}\")", series.name).into();
        Ok(vec![series])
    })
    .under(CALCULATE),
    function("timeFunction", "The epoch seconds of each point.", &[NAME, STEP], |call| {
        Ok(vec![sampled(call, step(call, 1)?, |time| time as f64)?])
    })
    .under(TRANSFORM),
    function(
        "sinFunction",
        "The sine of each point's epoch seconds, for trying things out.",
        &[NAME, takes("amplitude", "integer").or("1"), STEP],
        |call| {
            let amplitude = call.number(1)?;
            Ok(vec![sampled(call, step(call, 2)?, |time| (time as f64).sin() * amplitude)?])
        },
    )
    .under(TRANSFORM),
    function(
        "randomWalkFunction",
        "A line that starts at 0 and moves by up to a half at each point, for trying things out.",
        &[NAME, STEP],
        |call| {
            let seed = xxh3_64_with_seed(call.label(0)?.as_bytes(), call.view.from as u64);
            let (mut random, mut position) = (Xoshiro256PlusPlus::seed_from_u64(seed), 0.0);
            let walk = |_| {
                let next = position + random.random::<f64>() - 0.5;
                std::mem::replace(&mut position, next)
            };
            Ok(vec![sampled(call, step(call, 1)?, walk)?])
        },
    ),
    function(
        "events",
        "How many events with all the tags happened in each second. * is any event.",
        &[takes("tags", "string").repeated()],
        events,
    ),
];

/// Three points of `value`: at the start, middle and end of the range.
pub fn constant_line(call: &Call<'_>, value: f64, name: String) -> Series {
    let span = range(call);
    let line = call.new_series(name, span, ((span.to - span.from) / 2).max(1), vec![value; 3]);
    Series { expression: format!("constantLine({})", exact(value)).into(), ..line }
}

fn range(call: &Call<'_>) -> TimeRange {
    TimeRange { from: call.view.from, to: call.view.until.max(call.view.from) }
}

fn aggregate_line(call: &Call<'_>) -> Result<Vec<Series>> {
    let (aggregation, keeps_step) = (call.aggregation(1)?, call.boolean(2)?);
    call.map(|series| {
        let value = aggregation.of_series(&series.values);
        let figure = if value.is_nan() { exact(value) } else { six_digits(value) };
        let name = format!("aggregateLine({}, {figure})", series.name);
        if keeps_step {
            series.values.fill(value);
        } else {
            *series = constant_line(call, value, figure_text(aggregation, value));
        }
        series.rename(name);
        Ok(())
    })
}

fn step(call: &Call<'_>, index: usize) -> Result<Seconds> {
    let step = Some(call.integer(index)?).filter(|step| (1..=TimeRange::ALL.to).contains(step));
    step.ok_or_else(|| call.wrong(index, "a positive number of seconds"))
}

/// `value` at each step from the start of the range, under the name in the first argument.
fn sampled(call: &Call<'_>, step: Seconds, value: impl FnMut(Seconds) -> f64) -> Result<Series> {
    let span = range(call);
    let times = (span.from..span.to).step_by(step as usize);
    call.graphite.spend_on_points(1, times.size_hint().0)?;
    let mut series = call.new_series(call.label(0)?, span, step, times.map(value).collect());
    series.take_tags_from_name();
    Ok(series)
}

fn events(call: &Call<'_>) -> Result<Vec<Series>> {
    let (tags, span) = (call.each_from(0, Call::label)?, range(call));
    let seconds = (span.to - span.from) as usize;
    call.graphite.spend_on_points(1, seconds)?;
    let query = EventQuery::parse(&tags.join(" "))?;
    let found = query.run(call.graphite.context, span.intersect(TimeRange::ALL), MAX_EVENTS + 1)?;
    if found.len() > MAX_EVENTS {
        return Err(QueryError::too_large(format!("the range has over {MAX_EVENTS} such events")));
    }
    let mut counts = vec![NULL; seconds];
    for event in found.iter().filter(|event| span.contains(event.time)) {
        let count = &mut counts[(event.time - span.from) as usize];
        *count = count.max(0.0) + 1.0;
    }
    let series = call.new_series(format!("events(\"{}\")", tags.join("\", \"")), span, 1, counts);
    Ok(vec![Series { consolidation: Aggregation::Sum, ..series }])
}
