//! Evenly spaced points with a name, and how they are thinned.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::aggregation::{Aggregation, NULL};
use crate::base::{Seconds, TimeRange, align_down};

/// One line of a graph.
#[derive(Clone, Debug)]
pub struct Series {
    /// The path, or what functions have made of it.
    pub name: String,
    /// The tags, which always include `name`.
    pub tags: BTreeMap<String, String>,
    /// The pattern or call that gave it, which a function of many series puts in its own name.
    pub(super) expression: Arc<str>,
    /// From the time of the first point to a step after the last.
    pub(super) span: TimeRange,
    pub(super) step: Seconds,
    pub(super) values: Vec<f64>,
    /// How several points become one when the series is thinned.
    pub(super) consolidation: Aggregation,
}

impl Series {
    /// A series with no tag but its name.
    pub(super) fn new(name: String, span: TimeRange, step: Seconds, values: Vec<f64>) -> Self {
        Self {
            tags: [("name".to_owned(), name.clone())].into(),
            expression: name.as_str().into(),
            name,
            span,
            step,
            values,
            consolidation: Aggregation::default(),
        }
    }

    /// Values and their epoch seconds, in order of time.
    pub fn points(&self) -> impl Iterator<Item = (Option<f64>, Seconds)> {
        let times = (self.span.from..=self.span.to).step_by(self.step as usize);
        self.values.iter().map(|&value| value.is_finite().then_some(value)).zip(times)
    }

    pub(super) fn at(&self, index: usize) -> f64 {
        self.values.get(index).copied().unwrap_or(NULL)
    }

    /// Renames it `function(name)`, with `arguments` after the name.
    pub(super) fn wrap(&mut self, function: &str, arguments: &str) {
        self.name = format!("{function}({}{arguments})", self.name);
        self.expression = self.name.as_str().into();
    }

    pub(super) fn tag(&mut self, key: &str, value: impl ToString) {
        self.tags.insert(key.to_owned(), value.to_string());
    }

    /// Makes one point of every `length`.
    pub(super) fn consolidate(&mut self, length: usize) {
        if length > 1 {
            self.values =
                self.values.chunks(length).map(|run| self.consolidation.of(run)).collect();
            self.step *= length as i64;
        }
    }

    pub(super) fn thin(&mut self, max_points: usize) {
        if max_points == 1 {
            self.consolidate(self.values.len());
        } else if let Some(runs) = Runs::new(self.span, self.step, max_points) {
            self.values.drain(..runs.skipped.min(self.values.len()));
            self.span.from = runs.start;
            self.consolidate(runs.length);
        }
    }
}

/// Which points become one, for a client that wants fewer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Runs {
    /// Points before the first run.
    pub skipped: usize,
    /// Points in each run.
    pub length: usize,
    /// The time given to the first run.
    start: Seconds,
}

impl Runs {
    /// `None` if the points are few enough.
    ///
    /// Runs are stamped with multiples of their length, so that a refresh draws the same line. As in
    /// Graphite, each begins one point before its stamp.
    pub fn new(span: TimeRange, step: Seconds, max_points: usize) -> Option<Self> {
        let points = u64::try_from(span.to - span.from).ok()?.div_ceil(step as u64) as usize;
        if points <= max_points {
            return None;
        }
        let length = points.div_ceil(max_points);
        if max_points == 1 {
            return Some(Self { skipped: 0, length, start: span.from });
        }
        let seconds = length as i64 * step;
        let start = align_down(span.from, seconds) + seconds + span.from.rem_euclid(step);
        Some(Self { skipped: ((start - span.from) / step - 1) as usize, length, start })
    }
}
