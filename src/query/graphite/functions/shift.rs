//! Functions that move points in time, or keep those of some time.

use super::{Function, SERIES, function, takes};
use crate::base::{HOUR, Seconds, TimeRange};
use crate::query::graphite::aggregation::NULL;
use crate::query::graphite::call::Call;
use crate::query::graphite::series::Series;
use crate::query::graphite::{Result, invalid, time};

/// How many shifts `timeStack` may make.
const MAX_SHIFTS: i64 = 10_000;

pub const FUNCTIONS: &[Function] = &[
    function(
        "timeShift",
        "Draws an earlier range on this one. A + looks forwards.",
        &[
            SERIES,
            takes("timeShift", "interval"),
            takes("resetEnd", "boolean").or("true"),
            takes("alignDst", "boolean").or("false").also_named("alignDST"),
        ],
        time_shift,
    ),
    function(
        "timeStack",
        "Draws a series shifted by each multiple of the unit, from the start up to the end.",
        &[
            SERIES,
            takes("timeShiftUnit", "interval").or("'1d'"),
            takes("timeShiftStart", "integer").or("0"),
            takes("timeShiftEnd", "integer").or("7"),
        ],
        time_stack,
    ),
    function(
        "timeSlice",
        "Makes the values outside two times null.",
        &[SERIES, takes("startSliceAt", "date"), takes("endSliceAt", "date").or("'now'")],
        time_slice,
    )
    .on_every_point(),
    function(
        "delay",
        "Moves the values later by so many points.",
        &[SERIES, takes("steps", "integer")],
        delay,
    )
    .on_every_point(),
];

/// The second argument with its sign, and its seconds. Without a sign it looks back.
fn signed_shift(call: &Call<'_>) -> Result<(String, Seconds)> {
    let text = call.text(1)?;
    let signed = if text.starts_with(['+', '-']) { text.to_owned() } else { format!("-{text}") };
    time::offset(&signed).map(|seconds| (signed, seconds))
}

/// Where the first series lies unshifted.
fn drawn_span(call: &Call<'_>) -> Result<Option<TimeRange>> {
    Ok(call.series(0)?.first().map(|unshifted| unshifted.span))
}

fn time_shift(call: &Call<'_>) -> Result<Vec<Series>> {
    let ((signed, mut shift), resets_end) = (signed_shift(call)?, call.boolean(2)?);
    if call.boolean(3)? {
        shift += summer_time_correction(call, shift);
    }
    let Some(drawn) = drawn_span(call)? else { return Ok(Vec::new()) };
    call.map_in(call.view.shifted(shift, drawn), |series| {
        let own_end = drawn.from + (series.span.to - series.span.from);
        series.span = TimeRange { to: if resets_end { drawn.to } else { own_end }, ..drawn };
        series.name = format!("timeShift({}, \"{signed}\")", series.name);
        series.tag("timeShift", &signed);
        Ok(())
    })
}

/// What keeps the time of day, if all of one range is in summer time and none of the other is.
fn summer_time_correction(call: &Call<'_>, shift: Seconds) -> Seconds {
    let ends_in_summer = |shift: Seconds| {
        [call.view.from, call.view.until].map(|end| call.state.calendar.is_summer_time(end + shift))
    };
    match (ends_in_summer(0), ends_in_summer(shift)) {
        ([true, true], [false, false]) => HOUR,
        ([false, false], [true, true]) => -HOUR,
        _ => 0,
    }
}

fn time_stack(call: &Call<'_>) -> Result<Vec<Series>> {
    let ((signed, unit), multiples) = (signed_shift(call)?, call.integer(2)?..call.integer(3)?);
    if multiples.start < -MAX_SHIFTS || multiples.end > MAX_SHIFTS {
        return Err(invalid(format!("timeStack shifts by at most {MAX_SHIFTS} units")));
    }
    let Some(drawn) = drawn_span(call)? else { return Ok(Vec::new()) };
    let mut results = Vec::new();
    for multiple in multiples {
        results.extend(call.map_in(call.view.shifted(unit * multiple, drawn), |series| {
            series.span = drawn;
            series.wrap_and_tag("timeShift", &format!(", {signed}, {multiple}"), multiple);
            series.tag("timeShiftUnit", &signed);
            Ok(())
        })?);
    }
    Ok(results)
}

fn time_slice(call: &Call<'_>) -> Result<Vec<Series>> {
    let (start, end) = (call.moment(1)?, call.moment(2)?);
    call.map(|series| {
        // Graphite counts the points' times from the start of the range, not from the first point.
        let times = (call.view.from..).step_by(series.step as usize);
        for (value, time) in series.values.iter_mut().zip(times) {
            if !(start..=end).contains(&time) {
                *value = NULL;
            }
        }
        series.name = format!("timeSlice({}, {start}, {end})", series.name);
        series.tag("timeSliceStart", start);
        series.tag("timeSliceEnd", end);
        Ok(())
    })
}

fn delay(call: &Call<'_>) -> Result<Vec<Series>> {
    let steps = call.integer(1)?;
    call.map(|series| {
        let source = |index: usize| usize::try_from((index as i64).checked_sub(steps)?).ok();
        let delayed = |index| source(index).map_or(NULL, |source| series.at(source));
        series.values = (0..series.values.len()).map(delayed).collect();
        series.wrap_and_tag("delay", &format!(",{steps}"), steps);
        Ok(())
    })
}
