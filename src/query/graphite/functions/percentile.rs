//! Functions of the percentiles of points. These are Graphite's: they read no sketch.

use super::combine::{across, pointwise};
use super::{
    CALCULATE, COMBINE, FILTER_SERIES, Function, SERIES, SERIES_AND_NUMBER, function, takes,
};
use crate::query::graphite::Result;
use crate::query::graphite::aggregation::{Aggregation, NULL};
use crate::query::graphite::call::Call;
use crate::query::graphite::numbers::{exact, six_digits};
use crate::query::graphite::series::Series;

pub const FUNCTIONS: &[Function] = &[
    function(
        "percentileOfSeries",
        "The nth percentile of the series at each time.",
        &[SERIES, takes("n", "float"), takes("interpolate", "boolean").or("false")],
        |call| {
            let (n, interpolates, mut list) = (call.number(1)?, call.boolean(2)?, call.series(0)?);
            let expression = list.first().map_or("", |first| &first.expression);
            let name = format!("percentileOfSeries({expression},{})", six_digits(n));
            let of_row = |row: &[f64]| percentile(row, n, interpolates);
            pointwise(call, name, &mut list, of_row).map(Vec::from_iter)
        },
    )
    .under(COMBINE),
    function(
        "nPercentile",
        "A level line at the nth percentile of each series' points.",
        SERIES_AND_NUMBER,
        level_lines,
    )
    .on_every_point()
    .under(CALCULATE),
    function(
        "removeAbovePercentile",
        "Makes the values above each series' nth percentile null.",
        SERIES_AND_NUMBER,
        |call| remove(call, f64::gt),
    )
    .on_every_point(),
    function(
        "removeBelowPercentile",
        "Makes the values below each series' nth percentile null.",
        SERIES_AND_NUMBER,
        |call| remove(call, f64::lt),
    )
    .on_every_point(),
    function(
        "averageOutsidePercentile",
        "Keeps series whose mean is not between the percentiles n and 100 - n of all the means.",
        SERIES_AND_NUMBER,
        |call| {
            let (percents, list) = (band(call)?, call.series(0)?);
            let mean = |series: &Series| Aggregation::Average.of(&series.values);
            let means = Vec::from_iter(list.iter().map(mean));
            let [low, high] = percents.map(|n| percentile(&means, n, false));
            call.keep(list, |series| Ok(mean(series) <= low || mean(series) >= high))
        },
    )
    .under(FILTER_SERIES),
    function(
        "removeBetweenPercentile",
        "Drops series that always lie between the percentiles n and 100 - n of all the series.",
        SERIES_AND_NUMBER,
        |call| {
            let (percents, list) = (band(call)?, call.series(0)?);
            let [lows, highs] =
                percents.map(|n| across(call, &list, |row| percentile(row, n, false)));
            let (lows, highs) = (lows?, highs?);
            call.keep(list, |series| {
                let mut points = series.values.iter().zip(lows.iter().zip(&highs));
                Ok(points.any(|(value, (low, high))| value <= low || value >= high))
            })
        },
    )
    .under(FILTER_SERIES),
];

/// The value at rank `n / 100 × (count + 1)` among those that are not null. A rank between two
/// values gives the greater, unless it `interpolates`.
fn percentile(values: &[f64], n: f64, interpolates: bool) -> f64 {
    let mut sorted: Vec<_> = values.iter().copied().filter(|value| !value.is_nan()).collect();
    if sorted.is_empty() {
        return NULL;
    }
    sorted.sort_unstable_by(f64::total_cmp);
    let rank = n / 100.0 * (sorted.len() + 1) as f64;
    let at = |rank: f64| sorted[(rank as usize).clamp(1, sorted.len()) - 1];
    let (below, above) = (at(rank.floor()), at(rank.ceil()));
    if interpolates { below + rank.fract() * (above - below) } else { above }
}

/// The percents `n` and `100 - n`, the lesser first.
fn band(call: &Call<'_>) -> Result<[f64; 2]> {
    let n = call.number(1)?;
    let high = n.max(100.0 - n);
    Ok([100.0 - high, high])
}

fn level_lines(call: &Call<'_>) -> Result<Vec<Series>> {
    let (n, mut results) = (call.number(1)?, Vec::new());
    for mut series in call.series(0)? {
        let level = percentile(&series.values, n, false);
        let length = ((series.span.to - series.span.from) / series.step).max(0) as usize;
        if !level.is_nan() {
            call.graphite.spend_on_points(1, length)?;
            series.values = vec![level; length];
            series.wrap_and_tag("nPercentile", &format!(", {}", six_digits(n)), exact(n));
            results.push(series);
        }
    }
    Ok(results)
}

fn remove(call: &Call<'_>, is_removed: fn(&f64, &f64) -> bool) -> Result<Vec<Series>> {
    let n = call.number(1)?;
    call.map(|series| {
        let limit = percentile(&series.values, n, false);
        series.change_values(|value| if is_removed(&value, &limit) { NULL } else { value });
        series.wrap(call.function.name, &format!(", {}", six_digits(n)));
        if !limit.is_nan() {
            series.tag("nPercentile", exact(n));
        }
        Ok(())
    })
}
