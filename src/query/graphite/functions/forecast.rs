//! Functions that fit a model to a series: Holt-Winters smoothing, and a straight line.

use std::collections::HashMap;

use super::{Function, Parameter, SERIES, function, takes};
use crate::base::{Seconds, align_down};
use crate::query::graphite::Result;
use crate::query::graphite::aggregation::{Aggregation, NULL};
use crate::query::graphite::call::Call;
use crate::query::graphite::series::Series;
use crate::query::graphite::view::TargetView;

const BOOTSTRAP: Parameter = takes("bootstrapInterval", "interval").or("'7d'");
const SEASON: Parameter = takes("seasonality", "interval").or("'1d'");
const BANDS: &[Parameter] = &[SERIES, takes("delta", "integer").or("3"), BOOTSTRAP, SEASON];

// How much of each new point goes into the level, the trend, and the season and its deviation.
const LEVEL_WEIGHT: f64 = 0.1;
const TREND_WEIGHT: f64 = 0.0035;
const SEASON_WEIGHT: f64 = 0.1;

pub const FUNCTIONS: &[Function] = &[
    function(
        "holtWintersForecast",
        "Each point as predicted from the level, trend and season of those before it.",
        &[SERIES, BOOTSTRAP, SEASON],
        |call| {
            let named = |Forecast { mut series, .. }| {
                series.wrap("holtWintersForecast", "");
                series
            };
            Ok(forecasts(call, 1)?.into_iter().map(named).collect())
        },
    )
    .on_every_point(),
    function(
        "holtWintersConfidenceBands",
        "The forecast less, and plus, delta times its usual error.",
        BANDS,
        |call| {
            bands(call, |band, side| {
                band.name = format!("holtWintersConfidence{side}({})", band.name);
            })
        },
    )
    .on_every_point(),
    function(
        "holtWintersConfidenceArea",
        "The two confidence bands under one name.",
        BANDS,
        |call| {
            bands(call, |band, _| {
                band.rename(format!("holtWintersConfidenceArea({})", band.expression));
                band.tag("holtWintersConfidenceArea", 1);
            })
        },
    )
    .on_every_point(),
    function(
        "holtWintersAberration",
        "How far each point lies outside the confidence bands, or else 0.",
        BANDS,
        aberration,
    )
    .on_every_point(),
    function(
        "linearRegression",
        "The straight line that best fits the points between two times, by default the range's.",
        &[
            SERIES,
            takes("startSourceAt", "date").or("None"),
            takes("endSourceAt", "date").or("None"),
        ],
        linear_regression,
    )
    .on_every_point(),
];

struct Forecast {
    /// The predictions, under the name of what they predict.
    series: Series,
    /// The smoothed error of each.
    deviations: Vec<f64>,
}

impl Forecast {
    /// The prediction at `index` plus `delta` deviations.
    fn band_at(&self, index: usize, delta: f64) -> f64 {
        self.series.at(index) + delta * self.deviations.get(index).unwrap_or(&NULL)
    }
}

/// `first` is the index of the argument `bootstrapInterval`, which `seasonality` follows.
fn forecasts(call: &Call<'_>, first: usize) -> Result<Vec<Forecast>> {
    let (bootstrap, season) = (call.interval(first)?, call.interval(first + 1)?);
    let mut forecasts = Vec::new();
    for mut series in
        call.series_in(0, TargetView { from: call.view.from - bootstrap, ..call.view })?
    {
        call.graphite.spend_on_points(3, series.values.len())?;
        let mut deviations = smooth(&mut series.values, (season / series.step) as usize);
        // Less than the whole bootstrap is read where it reaches back past all that is kept.
        let read = align_down(call.view.from - series.span.from, series.step) + series.step;
        let lead = if read + series.step > bootstrap { bootstrap } else { read.max(0) };
        let skipped = ((lead / series.step) as usize).min(deviations.len());
        series.values.drain(..skipped);
        deviations.drain(..skipped);
        series.span.from = (series.span.from + lead).min(series.span.to);
        series.consolidation = Aggregation::default();
        series.tag("holtWintersForecast", 1);
        series.tag("holtWintersDeviation", 1);
        forecasts.push(Forecast { series, deviations });
    }
    Ok(forecasts)
}

/// Replaces each value with its prediction by additive triple exponential smoothing, and gives the
/// smoothed errors. A season is `season` points long. A null starts the level and trend afresh.
fn smooth(values: &mut [f64], season: usize) -> Vec<f64> {
    let blend = |weight: f64, new: f64, old: f64| weight * new + (1.0 - weight) * old;
    let season_before =
        |list: &[f64], index: usize| index.checked_sub(season).map_or(0.0, |index| list[index]);
    let (mut seasonals, mut deviations) = (vec![0.0; values.len() + 1], vec![0.0; values.len()]);
    let (mut level_and_trend, mut next) = (None, values.first().copied().unwrap_or(NULL));
    for (index, value) in values.iter_mut().enumerate() {
        let (actual, predicted) = (*value, next);
        *value = predicted;
        if actual.is_nan() {
            (level_and_trend, next) = (None, NULL);
            continue;
        }
        let (old_level, old_trend) = level_and_trend.unwrap_or((actual, 0.0));
        let old_seasonal = season_before(&seasonals, index);
        let level = blend(LEVEL_WEIGHT, actual - old_seasonal, old_level + old_trend);
        let trend = blend(TREND_WEIGHT, level - old_level, old_trend);
        let error = if predicted.is_nan() { actual } else { actual - predicted }.abs();
        seasonals[index] = blend(SEASON_WEIGHT, actual - level, old_seasonal);
        deviations[index] = blend(SEASON_WEIGHT, error, season_before(&deviations, index));
        level_and_trend = Some((level, trend));
        next = level + trend + season_before(&seasonals, index + 1);
    }
    deviations
}

/// The lower and upper band of each series. `name` gets each with the word for its side.
fn bands(call: &Call<'_>, name: fn(&mut Series, &str)) -> Result<Vec<Series>> {
    let (delta, mut results) = (call.number(1)?, Vec::new());
    for forecast in forecasts(call, 2)? {
        for (side, delta) in [("Lower", -delta), ("Upper", delta)] {
            let mut band = forecast.series.clone();
            band.values = (0..band.values.len()).map(|at| forecast.band_at(at, delta)).collect();
            band.tag("holtWintersConfidenceLower", 1);
            band.tag("holtWintersConfidenceUpper", 1);
            name(&mut band, side);
            call.graphite.spend_on_names(&band)?;
            results.push(band);
        }
    }
    Ok(results)
}

fn aberration(call: &Call<'_>) -> Result<Vec<Series>> {
    let (delta, forecasts) = (call.number(1)?, forecasts(call, 2)?);
    let by_name: HashMap<_, _> = forecasts.iter().map(|it| (it.series.name.as_str(), it)).collect();
    call.map(|series| {
        let forecast = by_name.get(series.name.as_str());
        let times = (0_i64..).step_by(series.step as usize);
        for (value, elapsed) in series.values.iter_mut().zip(times) {
            // The forecast reaches further back, and so may come from a coarser tier.
            let [lower, upper] = [-delta, delta].map(|delta| {
                forecast.map_or(NULL, |it| it.band_at((elapsed / it.series.step) as usize, delta))
            });
            *value = match *value {
                value if value > upper => value - upper,
                value if value < lower => value - lower,
                _ => 0.0,
            };
        }
        series.consolidation = Aggregation::default();
        series.wrap_and_tag("holtWintersAberration", "", 1);
        Ok(())
    })
}

fn linear_regression(call: &Call<'_>) -> Result<Vec<Series>> {
    let from = call.optional(1, Call::moment)?.unwrap_or(call.view.from);
    let until = call.optional(2, Call::moment)?.unwrap_or(call.view.until);
    let sources = call.series_in(0, TargetView { from, until, ..call.view })?;
    let mut results = Vec::new();
    for (source, mut series) in sources.iter().zip(call.series(0)?) {
        let Some(line) = fit_line(source) else { continue };
        let times = (series.span.from..).step_by(series.step as usize);
        series.values = times.take(series.values.len()).map(line).collect();
        series.consolidation = Aggregation::default();
        series.wrap("linearRegression", &format!(", {from}, {until}"));
        series.tag("linearRegressions", format!("{from}, {until}"));
        results.push(series);
    }
    Ok(results)
}

/// The least-squares line, as a function of time. `None` for fewer than two points.
fn fit_line(series: &Series) -> Option<impl Fn(Seconds) -> f64> {
    let points = || (0_u32..).map(f64::from).zip(&series.values).filter(|point| !point.1.is_nan());
    let sum = |term: fn(f64, f64) -> f64| points().map(|(x, &y)| term(x, y)).sum::<f64>();
    let count = Some(sum(|_, _| 1.0)).filter(|&count| count >= 2.0)?;
    let (x, y, xx, xy) = (sum(|x, _| x), sum(|_, y| y), sum(|x, _| x * x), sum(|x, y| x * y));
    let determinant = count * xx - x * x;
    let slope = (count * xy - x * y) / determinant / series.step as f64;
    // The line is taken from the epoch, as in Graphite, so that both round alike.
    let intercept = (xx * y - xy * x) / determinant - slope * series.span.from as f64;
    Some(move |time: Seconds| intercept + time as f64 * slope)
}
