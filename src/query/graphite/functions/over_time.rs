//! Functions that gather points by interval.

use std::ops::Range;

use jiff::civil::Weekday;

use super::{Function, Parameter, SERIES, function, takes};
use crate::base::{DAY, HOUR, MINUTE, Seconds, TimeRange, align_down};
use crate::query::graphite::aggregation::NULL;
use crate::query::graphite::call::Call;
use crate::query::graphite::series::Series;
use crate::query::graphite::series::steps_in;
use crate::query::graphite::view::TargetView;
use crate::query::graphite::{Result, time};

const INTERVAL: Parameter = takes("intervalString", "interval");
const SUM: Parameter = takes("func", "aggFunc").or("'sum'");
const UNITS: &[&str] = &["minutes", "hours", "days", "weeks", "months", "years"];

pub const FUNCTIONS: &[Function] = &[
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
        &[SERIES, INTERVAL, SUM, takes("alignTo", "string").or("None").among(UNITS)],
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
    ];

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
    let is_unit = |name: &&str| !["true", "false"].contains(&&*name.to_ascii_lowercase());
    let name = call.text(3).ok().filter(is_unit).unwrap_or("seconds");
    let unit = time::unit(name.trim_start_matches(|c: char| c.is_ascii_digit()))?;
    // `weeks7` starts on a Sunday.
    let day = name.chars().last().and_then(|last| last.to_digit(10));
    let week_start = day.and_then(|day| Weekday::from_monday_one_offset(day as i8).ok());
    let view = from_start_of(call, unit, week_start.unwrap_or(Weekday::Monday));
    call.map_in(view, |series| gather(call, series, series.span, ""))
}

fn from_start_of(call: &Call<'_>, unit: Seconds, week_start: Weekday) -> TargetView {
    TargetView { from: call.state.calendar.start_of(unit, week_start, call.view.from), ..call.view }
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
    let places = interval as f64 / series.step as f64;
    let value = |run: Range<usize>| {
        aggregation.of_enough(&series.values[run], places, series.x_files_factor)
    };
    series.values = runs.map(value).collect();
    series.span = TimeRange { to: span.from + buckets as i64 * interval, ..span };
    series.step = interval;

    let (name, interval, aggregation) = (call.function.name, call.text(1)?, call.text(2)?);
    series.wrap_and_tag(name, &format!(", \"{interval}\", \"{aggregation}\"{suffix}"), interval);
    series.tag(&format!("{name}Function"), aggregation);
    Ok(())
}

fn hitcount(call: &Call<'_>) -> Result<Vec<Series>> {
    let (interval, text, aligns) = (call.interval(1)?, call.text(1)?, call.boolean(2)?);
    let unit = [DAY, HOUR, MINUTE].into_iter().find(|&unit| aligns && interval >= unit);
    call.map_in(from_start_of(call, unit.unwrap_or(1), Weekday::Monday), |series| {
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
