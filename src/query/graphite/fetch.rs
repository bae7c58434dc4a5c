//! Turns a series' windows into the points that Carbon would hold.

use std::ops::Range;
use std::sync::Arc;

use super::aggregation::NULL;
use super::series::{Runs, Series};
use super::tree::Metric;
use super::view::TargetView;
use super::{Graphite, Result, least_common_multiple, tags};
use crate::base::{Micros, Seconds, TimeRange, align_down};
use crate::model::{Aggregate, MetricType, SeriesKey, Window};
use crate::query::merged::MergedWindows;
use crate::store::{Resolution, StoreError};

type Windows<'a> = Box<dyn Iterator<Item = Result<Window, StoreError>> + 'a>;

/// The times of the points, as Whisper would choose them.
#[derive(Clone, Copy)]
struct Grid {
    span: TimeRange,
    step: Seconds,
    /// Whether each point is one flush, and so covers the step before its time. A rollup covers the one after.
    is_one_flush: bool,
}

impl Grid {
    fn len(self) -> usize {
        ((self.span.to - self.span.from) / self.step) as usize
    }

    /// The time whose samples are in these points.
    fn covered_by(self, points: Range<usize>) -> TimeRange {
        let first = self.span.from - if self.is_one_flush { self.step } else { 0 };
        let start_of = |index: usize| first + index as i64 * self.step;
        TimeRange { from: start_of(points.start), to: start_of(points.end) }
    }
}

/// What is kept of a series' latest window, in order to fill the idle steps after it.
#[derive(Clone, Copy)]
struct Latest {
    end: Seconds,
    /// When a gauge was last set, and to what.
    gauge: Option<(Micros, f64)>,
}

impl From<&Window> for Latest {
    fn from(window: &Window) -> Self {
        let gauge = match &window.aggregate {
            Aggregate::Gauge(gauge) => Some((gauge.last_at, gauge.last)),
            _ => None,
        };
        Self { end: window.end, gauge }
    }
}

/// Merges the metrics to which statsd gives the same path. They must be in order of path and tags.
fn merge_equal_paths(metrics: Vec<Metric>) -> Vec<Metric> {
    let mut merged: Vec<Metric> = Vec::new();
    for metric in metrics {
        let has_path = |it: &&mut Metric| it.path == metric.path && it.tags == metric.tags;
        match merged.iter_mut().rev().take_while(has_path).find(|it| it.field == metric.field) {
            Some(earlier) => earlier.sources.extend(metric.sources),
            None => merged.push(metric),
        }
    }
    // Two patterns may have found the same series.
    for Metric { sources, .. } in &mut merged {
        sources.sort_by(|a, b| a.0.cmp(&b.0));
        sources.dedup_by(|a, b| a.0 == b.0);
    }
    merged
}

impl Graphite<'_> {
    /// A series for each of `metrics`, in order of name. `expression` is what found them.
    pub(super) fn fetch(
        &self,
        mut metrics: Vec<Metric>,
        expression: &str,
        view: TargetView,
    ) -> Result<Vec<Series>> {
        let Some(grid) = self.grid(view) else { return Ok(Vec::new()) };
        metrics.sort_by_cached_key(|metric| [&*metric.path, &metric.tags].concat());
        let metrics = merge_equal_paths(metrics);
        self.spend_on_points(metrics.len(), grid.len())?;
        let runs = view.thinning.and_then(|thinning| {
            Runs::new(thinning.drawn.unwrap_or(grid.span), grid.step, thinning.max_points)
        });
        let expression = Arc::<str>::from(expression);
        self.context.map_in_parallel(&metrics, |metric| {
            let values =
                self.values(metric, grid, runs.filter(|_| metric.field.is_percentile()))?;
            let name = [&*metric.path, &metric.tags].concat();
            let mut series = Series::new(name, grid.span, grid.step, values);
            for (key, value) in tags::pairs(&metric.tags).chain([("name", &*metric.path)]) {
                series.tag(key, value);
            }
            Ok(Series { expression: expression.clone(), ..series })
        })
    }

    /// The times of the points in `view`. `None` if it is in the future, or older than anything kept.
    fn grid(&self, view: TargetView) -> Option<Grid> {
        let snapshot = &self.context.snapshot;
        let (from, until) = (view.from.max(snapshot.min_time() - 1), view.until.min(self.now));
        if from > until {
            return None;
        }
        let (resolution, flush) =
            (snapshot.finest_length_at(from)?, self.flush_interval.as_secs_f64());
        let whole_flush = flush.ceil() as i64;
        let step = if whole_flush > resolution {
            least_common_multiple(whole_flush, resolution)?
        } else {
            resolution
        };
        let first = align_down(from, step) + step;
        let span = TimeRange { from: first, to: align_down(until, step).max(first) + step };
        Some(Grid { span, step, is_one_flush: step as f64 == flush })
    }

    /// The points of `metric`. With `runs`, every point of a run gets the value of the whole run, which thinning then keeps.
    fn values(&self, metric: &Metric, grid: Grid, runs: Option<Runs>) -> Result<Vec<f64>> {
        let mut values = vec![NULL; grid.len()];
        let (first, length) =
            runs.map_or((0, 1), |runs| (runs.skipped.min(grid.len()), runs.length));
        let range = grid.covered_by(first..grid.len());
        let mut latest: Option<Latest> = None;
        for source in &metric.sources {
            let order = |latest: &Latest| (latest.gauge.map(|gauge| gauge.0), latest.end);
            let of_source = self.latest_before(source, range.from)?;
            latest = latest.into_iter().chain(of_source).max_by_key(order);
        }
        let (mut windows, mut read) = (self.windows(metric, range, grid.step)?.peekable(), 0);
        for (start, points) in (first..).step_by(length).zip(values[first..].chunks_mut(length)) {
            let covered = grid.covered_by(start..start + points.len());
            let mut merged: Option<Window> = None;
            while let Some(window) = windows
                .next_if(|window| !window.as_ref().is_ok_and(|window| window.start >= covered.to))
            {
                self.context.budget.check_at(read)?;
                read += 1;
                match (&mut merged, window?) {
                    (Some(merged), window) => merged.merge(&window),
                    (None, window) => merged = Some(window),
                }
            }
            let value = match &merged {
                Some(window) => metric.field.of(&window.aggregate, grid.step, grid.is_one_flush),
                None => self.idle_value(metric, latest, covered.from),
            };
            latest = merged.as_ref().map(Latest::from).or(latest);
            points.fill(value.unwrap_or(NULL));
        }
        // A total of an interval that has not ended would be too low, and so would a null made zero.
        if grid.covered_by(0..grid.len()).to > self.now
            && (grid.is_one_flush || !metric.field.is_level())
        {
            values.pop();
        }
        Ok(values)
    }

    /// The windows of all the sources of `metric`, in order.
    fn windows(&self, metric: &Metric, range: TimeRange, step: Seconds) -> Result<Windows<'_>> {
        let read = |(series, _): &(SeriesKey, _)| {
            self.context.snapshot.windows(series.as_ref(), range, Resolution::Within(step))
        };
        if let [only] = &metric.sources[..] {
            return Ok(Box::new(read(only)));
        }
        // One source at a time, since there may be thousands.
        let mut by_step = MergedWindows::new(&self.context.budget)?;
        for window in metric.sources.iter().flat_map(read) {
            self.context.budget.check()?;
            let window = window?;
            by_step.add(align_down(window.start, step), window)?;
        }
        Ok(Box::new(by_step.into_windows().map(Ok)))
    }

    /// What statsd sends for an empty interval from `start`: nothing until it has seen the series.
    fn idle_value(&self, metric: &Metric, latest: Option<Latest>, start: Seconds) -> Option<f64> {
        let latest = latest?;
        let is_remembered = self.settings.lifetime_flushes[metric.field.kind() as usize]
            .is_none_or(|flushes| {
                ((start - latest.end) as f64)
                    < f64::from(flushes - 1) * self.flush_interval.as_secs_f64()
            });
        metric.field.when_idle(latest.gauge.map(|gauge| gauge.1)).filter(|_| is_remembered)
    }

    fn latest_before(
        &self,
        (series, lifetime): &(SeriesKey, TimeRange),
        time: Seconds,
    ) -> Result<Option<Latest>> {
        let (series, born) = (series.as_ref(), lifetime.from);
        if series.kind != MetricType::Gauge {
            return Ok((born < time).then_some(Latest { end: born, gauge: None }));
        }
        // Windows can be read only forwards, so this looks back over ever longer stretches.
        let (mut to, mut length) = (time.min(lifetime.to), 60);
        while to > born {
            let range = TimeRange { from: (to - length).max(born), to };
            let windows = self.context.snapshot.windows(series, range, Resolution::Coarsest);
            if let Some(window) = windows.last() {
                return Ok(Some(Latest::from(&window?)));
            }
            (to, length) = (range.from, length * 4);
        }
        Ok(None)
    }
}
