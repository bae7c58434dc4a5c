//! Functions that move points in time, or gather them by interval.

use super::{Function, Parameter, SERIES, function, takes};
use crate::base::{DAY, HOUR, MINUTE, Seconds, TimeRange, align_down};
use crate::query::graphite::aggregation::{Aggregation, NULL};
use crate::query::graphite::call::Call;
use crate::query::graphite::series::Series;
use crate::query::graphite::view::TargetView;
use crate::query::graphite::{Result, time};

const INTERVAL: Parameter = takes("intervalString", "interval");
const SUM: Parameter = takes("func", "aggFunc").or("'sum'");
const WINDOW: &[Parameter] =
    &[SERIES, takes("windowSize", "intOrInterval"), takes("xFilesFactor", "float").or("None")];

pub const FUNCTIONS: &[Function] = &[
    function(
        "timeShift",
        "Draws an earlier range on this one. A + looks forwards.",
        &[SERIES, takes("timeShift", "interval"), takes("resetEnd", "boolean").or("true")],
        time_shift,
    ),
    function(
        "summarize",
        "One point per interval, aligned to the epoch or to the first point.",
        &[SERIES, INTERVAL, SUM, takes("alignToFrom", "boolean").or("false")],
        summarize,
    )
    .on_every_point(),
    function(
        "smartSummarize",
        "One point per interval, from the start of the range or of its hour, day, week, month or year.",
        &[SERIES, INTERVAL, SUM, takes("alignTo", "string").or("None")],
        smart_summarize,
    )
    .on_every_point(),
    function(
        "hitcount",
        "Turns rates per second into totals per interval.",
        &[SERIES, INTERVAL, takes("alignToInterval", "boolean").or("false")],
        hitcount,
    )
    .on_every_point(),
    function("movingAverage", "The mean of the points or time before each point.", WINDOW, moving)
        .on_every_point(),
    function("movingMedian", "The median of the points or time before each point.", WINDOW, moving)
        .on_every_point(),
    function("movingSum", "The sum of the points or time before each point.", WINDOW, moving)
        .on_every_point(),
    function("movingMin", "The least of the points or time before each point.", WINDOW, moving)
        .on_every_point(),
    function("movingMax", "The greatest of the points or time before each point.", WINDOW, moving)
        .on_every_point(),
];

fn time_shift(call: &Call<'_>) -> Result<Vec<Series>> {
    let text = call.text(1)?;
    let signed = if text.starts_with(['+', '-']) { text.to_owned() } else { format!("-{text}") };
    let (shift, resets_end) = (time::offset(&signed)?, call.boolean(2)?);
    let Some(drawn) = call.series(0)?.first().map(|unshifted| unshifted.span) else {
        return Ok(Vec::new());
    };
    call.map_in(call.view.shifted(shift, drawn), |series| {
        let own_end = drawn.from + (series.span.to - series.span.from);
        series.span = TimeRange { to: if resets_end { drawn.to } else { own_end }, ..drawn };
        series.name = format!("timeShift({}, \"{signed}\")", series.name);
        series.tag("timeShift", &signed);
        Ok(())
    })
}

fn summarize(call: &Call<'_>) -> Result<Vec<Series>> {
    let (interval, aligns_to_from) = (call.interval(1)?, call.boolean(3)?);
    call.map(|series| {
        let mut span = series.span;
        if !aligns_to_from {
            span.from = align_down(span.from, interval);
            span.to = align_down(span.to, interval) + interval;
        }
        gather(call, series, span, if aligns_to_from { ", true" } else { "" })
    })
}

fn smart_summarize(call: &Call<'_>) -> Result<Vec<Series>> {
    call.interval(1)?;
    // Older dashboards have a boolean here, which means nothing.
    let unit = match call.text(3) {
        Ok(name) if call.boolean(3).is_err() => {
            time::unit(name.trim_start_matches(|c: char| c.is_ascii_digit()))?
        }
        _ => 1,
    };
    call.map_in(from_start_of(call, unit), |series| gather(call, series, series.span, ""))
}

fn from_start_of(call: &Call<'_>, unit: Seconds) -> TargetView {
    TargetView { from: call.calendar.start_of(unit, call.view.from), ..call.view }
}

/// Gives `series` one point for each interval that starts in `span`.
fn gather(call: &Call<'_>, series: &mut Series, span: TimeRange, suffix: &str) -> Result<()> {
    let (interval, aggregation) = (call.interval(1)?, call.aggregation(2)?);
    let buckets = steps_in(span.to - span.from, interval);
    call.graphite.spend_on_points(1, buckets)?;
    let first_from = |time: Seconds| {
        steps_in(time.min(series.span.to) - series.span.from, series.step).min(series.values.len())
    };
    let starts = (0..buckets as i64).map(|bucket| span.from + bucket * interval);
    let runs = starts.map(|start| first_from(start)..first_from(start + interval));
    series.values = runs.map(|run| aggregation.of(&series.values[run])).collect();
    series.span = TimeRange { to: span.from + buckets as i64 * interval, ..span };
    series.step = interval;

    let (name, interval, aggregation) = (call.function.name, call.text(1)?, call.text(2)?);
    series.wrap(name, &format!(", \"{interval}\", \"{aggregation}\"{suffix}"));
    series.tag(name, interval);
    series.tag(&format!("{name}Function"), aggregation);
    Ok(())
}

/// How many steps it takes to cover `seconds`.
fn steps_in(seconds: Seconds, step: Seconds) -> usize {
    (seconds.max(0) as u64).div_ceil(step as u64) as usize
}

fn hitcount(call: &Call<'_>) -> Result<Vec<Series>> {
    let (interval, text, aligns) = (call.interval(1)?, call.text(1)?, call.boolean(2)?);
    let unit = [DAY, HOUR, MINUTE].into_iter().find(|&unit| aligns && interval >= unit);
    call.map_in(from_start_of(call, unit.unwrap_or(1)), |series| {
        let TimeRange { from, mut to } = series.span;
        if aligns {
            to = from + align_down(to - from, interval) + interval;
        }
        let buckets = steps_in(to - from, interval);
        call.graphite.spend_on_points(1, buckets)?;
        let span = TimeRange { from: to - buckets as i64 * interval, to };
        series.values = spread(series, span.from, interval, buckets);
        (series.span, series.step) = (span, interval);
        series.wrap("hitcount", &format!(", \"{text}\"{}", if aligns { ", true" } else { "" }));
        series.tag("hitcount", text);
        Ok(())
    })
}

/// Each bucket's total of rate times the seconds for which the rate's point overlaps it.
fn spread(rates: &Series, start: Seconds, interval: Seconds, buckets: usize) -> Vec<f64> {
    let mut totals = vec![NULL; buckets];
    for (rate, time) in rates.points().filter_map(|(rate, time)| Some((rate?, time - start))) {
        let end = time + rates.step;
        for (bucket, total) in totals.iter_mut().enumerate().skip((time / interval) as usize) {
            let from = bucket as i64 * interval;
            if from >= end {
                break;
            }
            let hits = rate * (end.min(from + interval) - time.max(from)) as f64;
            *total = if total.is_nan() { hits } else { *total + hits };
        }
    }
    totals
}

/// The `moving…` functions. Each window ends before its point, as in Graphite 1.1.
fn moving(call: &Call<'_>) -> Result<Vec<Series>> {
    let name = call.function.name;
    let aggregation: Aggregation = name.trim_start_matches("moving").to_lowercase().parse()?;
    let least_share = call.optional_number(2)?.unwrap_or(0.0);
    let (label, points) =
        (call.label(1)?, call.number(1).is_ok().then(|| call.count(1)).transpose()?);
    let (seconds, arguments) = match points {
        Some(points) => {
            let step = call.series(0)?.iter().map(|series| series.step).max().unwrap_or(0);
            (step.saturating_mul(points as i64).min(TimeRange::ALL.to), format!(",{label}"))
        }
        None => (call.interval(1)?, format!(",\"{label}\"")),
    };
    call.map_in(TargetView { from: call.view.from - seconds, ..call.view }, |series| {
        let length = points.unwrap_or((seconds / series.step) as usize);
        let value_at = |end: usize| {
            if end.is_multiple_of(256) || length > 256 {
                call.graphite.context.budget.check()?;
            }
            let window = &series.values[end - length..end];
            let is_sparse =
                least_share > 0.0 && Aggregation::Count.of(window) / (length as f64) < least_share;
            Ok(if is_sparse { NULL } else { aggregation.of(window) })
        };
        series.values = (length..series.values.len()).map(value_at).collect::<Result<_>>()?;
        series.span.from = (series.span.from + seconds).min(series.span.to);
        series.wrap(name, &arguments);
        series.tag(name, &label);
        Ok(())
    })
}
