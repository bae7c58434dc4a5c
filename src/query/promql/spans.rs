//! Moves a query's times to the edges of stored windows, and plans how the windows between them are read.

use std::ops::Range;

use super::time::whole_seconds;
use super::{Promql, Result};
use crate::base::{Millis, Seconds, TimeRange, align_down, short_duration};
use crate::query::steps::gcd;
use crate::query::{QueryError, Reservation};
use crate::store::Resolution;

/// How far into the future the present values reach, as a last scrape's do in Prometheus.
const LOOKBACK: Millis = Millis(5 * 60 * 1000);
/// A cell of this many windows is worth the seeks of a scan of its own, or of skipping it.
const LONG_CELL_WINDOWS: i64 = 128;
/// The most samples of one series in a range selector or a subquery.
const MAX_SAMPLES: usize = 1_000_000;

/// The time after `from`, up to and including `to`: what a range selector takes in at one step.
#[derive(Clone, Copy, Debug)]
pub struct Interval {
    pub from: Millis,
    pub to: Millis,
}

/// The windows that give one point: those that end after `from`, up to and including `to`.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub from: Seconds,
    pub to: Seconds,
    /// The series has a point if its `ttl` had not run out by this time.
    pub present_at: Seconds,
    /// What the windows' total is divided by, such as the seconds of a rate.
    pub divisor: f64,
}

/// Cells that one scan reads.
pub struct Stretch {
    pub cells: Range<usize>,
    pub resolution: Resolution,
}

/// The spans of all steps, with time cut into cells at the spans' edges.
pub struct Spans {
    /// For each step that can have a point, its span and the cells that make it up. Both only move forwards.
    pub steps: Vec<Option<(Span, Range<usize>)>>,
    /// Cell `i` lies between edges `i` and `i + 1`.
    pub edges: Vec<Seconds>,
    _memory: Reservation,
}

impl Spans {
    pub fn cells(&self) -> usize {
        self.edges.len().saturating_sub(1)
    }

    /// The scans that read every cell of a span, each of `most_cells` at most.
    ///
    /// Time between spans is read too if it is short, or if `reads_gaps`.
    pub fn stretches(&self, reads_gaps: bool, finest: Seconds, most_cells: usize) -> Vec<Stretch> {
        let (mut is_needed, mut marked) = (vec![reads_gaps; self.cells()], 0);
        for (_, cells) in self.steps.iter().flatten() {
            is_needed[cells.start.max(marked).min(cells.end)..cells.end].fill(true);
            marked = marked.max(cells.end);
        }
        let alignment = self.edges.iter().copied().fold(0, gcd).max(1);
        let mut stretches = Vec::<Stretch>::new();
        for (cell, is_needed) in is_needed.into_iter().enumerate() {
            let length = self.edges[cell + 1] - self.edges[cell];
            if !is_needed && length >= LONG_CELL_WINDOWS * finest {
                continue;
            }
            let is_alone = self.cells() == 1 || length / alignment >= LONG_CELL_WINDOWS;
            let resolution =
                if is_alone { Resolution::Coarsest } else { Resolution::Within(alignment) };
            match stretches.last_mut() {
                Some(Stretch { cells, resolution: Resolution::Within(_) })
                    if !is_alone && cells.end == cell && cells.len() < most_cells =>
                {
                    cells.end += 1;
                }
                _ => stretches.push(Stretch { cells: cell..cell + 1, resolution }),
            }
        }
        stretches
    }
}

impl Promql<'_> {
    pub(super) fn spans(
        &self,
        times: &[Millis],
        span_at: impl Fn(Millis) -> Option<Span>,
    ) -> Result<Spans> {
        let bytes = size_of::<(Span, Span, Range<usize>, [Seconds; 2])>();
        let _memory = self.budget().reserve(times.len() * bytes)?;
        let floor = self.context.snapshot.min_time();
        let spans = times.iter().map(|&time| span_at(time).filter(|span| span.to > floor));
        let spans: Vec<_> = spans.collect();
        let mut edges: Vec<_> = spans.iter().flatten().map(|span| span.from).collect();
        edges.extend(spans.iter().flatten().map(|span| span.to));
        edges.sort();
        edges.dedup();
        let cell = |edge| edges.partition_point(|&it| it < edge);
        let with_cells = |span: Span| (span, cell(span.from)..cell(span.to));
        let steps = spans.into_iter().map(|span| span.map(with_cells)).collect();
        Ok(Spans { steps, edges, _memory })
    }

    /// The length of the finest windows that are kept at `time`.
    pub(super) fn window_at(&self, time: Millis) -> Seconds {
        self.context.snapshot.finest_length_at(whole_seconds(time)).unwrap_or(1)
    }

    /// The end of the last window that has closed by `time`.
    pub(super) fn edge(&self, time: Millis) -> Seconds {
        let time = time.min(self.now).max(Millis(0));
        align_down(whole_seconds(time), self.window_at(time))
    }

    /// The end of the last window that an instant selector reads. The open one counts once it has begun.
    pub(super) fn instant_edge(&self, time: Millis) -> Option<Seconds> {
        let open = self.edge(self.now);
        if time < self.now && time.0 <= open * 1000 {
            return Some(self.edge(time));
        }
        (time <= self.now + LOOKBACK).then(|| open + self.window_at(self.now))
    }

    /// The closed windows that end in the `length` before `time`, or the last one if it is longer than that.
    pub(super) fn closed_windows(&self, time: Millis, length: Millis) -> Option<TimeRange> {
        let Interval { from, to } = self.interval(time, length);
        Some(TimeRange { from: self.edge(from), to: self.edge(to) }).filter(|it| !it.is_empty())
    }

    /// The `length` before `time`, widened so that it holds the end of a window.
    pub(super) fn interval(&self, time: Millis, length: Millis) -> Interval {
        let window = Millis(self.window_at(time - length.max(Millis(1))) * 1000);
        Interval { from: time - length.max(window), to: time }
    }

    /// Says so if the windows at `time` are too coarse for a range of `length`.
    pub(super) fn inform_of_coarse_windows(&self, time: Millis, length: Millis) {
        let window = self.window_at(time - length);
        let (kept, is_finest) = (short_duration(window), window == self.window_at(self.now));
        if length.0 < window * 1000 {
            self.inform(&format!(
                "a range was widened to {kept}, the finest windows that are kept"
            ));
        } else if !is_finest && length.0 % (window * 1000) != 0 {
            self.inform(&format!(
                "a range was moved to whole windows of {kept}, the finest that are kept"
            ));
        }
    }

    /// The ends of the closed windows in any of `intervals`: the times at which a series has samples.
    pub(super) fn window_ends(&self, intervals: &[Interval]) -> Result<Vec<Millis>> {
        let floor = Millis(self.context.snapshot.min_time() * 1000);
        let kept = |it: &Interval| Interval { from: it.from.max(floor), to: it.to.min(self.now) };
        self.sample_times(intervals.iter().map(kept), |time| {
            Millis((self.edge(time) + self.window_at(time)) * 1000).max(time + Millis(1))
        })
    }

    /// The times in any of `intervals` that are reached by going from each to the one `after` it.
    pub(super) fn sample_times(
        &self,
        intervals: impl Iterator<Item = Interval>,
        after: impl Fn(Millis) -> Millis,
    ) -> Result<Vec<Millis>> {
        let mut times = Vec::<Millis>::new();
        for interval in intervals {
            let mut time = after(times.last().map_or(interval.from, |&it| it.max(interval.from)));
            while time <= interval.to {
                if times.len() == MAX_SAMPLES {
                    let cause = format!("a range or subquery has more than {MAX_SAMPLES} samples");
                    return Err(QueryError::too_large(cause).advise("ask for a shorter range"));
                }
                if times.len() == times.capacity() {
                    self.budget().check()?;
                    self.budget().hold(size_of_val(&times[..]))?;
                }
                times.push(time);
                time = after(time);
            }
        }
        Ok(times)
    }
}
