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
    /// The share of those points that must have a value for the one to have any.
    pub(super) x_files_factor: f64,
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
            x_files_factor: 0.0,
        }
    }

    /// Values and their epoch seconds, in order of time.
    pub fn points(&self) -> impl Iterator<Item = (Option<f64>, Seconds)> {
        let times = (self.span.from..=self.span.to).step_by(self.step as usize);
        self.finite_values().zip(times)
    }

    pub(super) fn finite_values(&self) -> impl Iterator<Item = Option<f64>> {
        self.values.iter().map(|&value| value.is_finite().then_some(value))
    }

    /// The value of the point whose step holds `time`.
    pub(super) fn at_time(&self, time: Seconds) -> f64 {
        let index = usize::try_from((time - self.span.from).div_euclid(self.step));
        index.map_or(NULL, |index| self.at(index))
    }

    pub(super) fn change_values(&mut self, mut change: impl FnMut(f64) -> f64) {
        for value in &mut self.values {
            *value = change(*value);
        }
    }

    /// Gives it a name that also stands for it in the names of its aggregates.
    pub(super) fn rename(&mut self, name: String) {
        self.expression = name.as_str().into();
        self.name = name;
    }

    pub(super) fn at(&self, index: usize) -> f64 {
        self.values.get(index).copied().unwrap_or(NULL)
    }

    /// Renames it `function(name)`, with `arguments` after the name.
    pub(super) fn wrap(&mut self, function: &str, arguments: &str) {
        self.rename(format!("{function}({}{arguments})", self.name));
    }

    /// As [`Self::wrap`], and gives it the tag `function`.
    pub(super) fn wrap_and_tag(&mut self, function: &str, arguments: &str, value: impl ToString) {
        self.wrap(function, arguments);
        self.tag(function, value);
    }

    /// Replaces its tags with those that its name spells, as `path;key=value`.
    pub(super) fn take_tags_from_name(&mut self) {
        let mut parts = self.name.split(';');
        let path = parts.next().unwrap_or_default();
        let tags = parts.filter_map(|tag| tag.split_once('=')).filter(|tag| !tag.1.is_empty());
        let tags = tags.chain([("name", path)]);
        self.tags = tags.map(|(key, value)| (key.to_owned(), value.to_owned())).collect();
    }

    pub(super) fn tag(&mut self, key: &str, value: impl ToString) {
        self.tags.insert(key.to_owned(), value.to_string());
    }

    /// Makes one point of every `length`.
    pub(super) fn consolidate(&mut self, length: usize) {
        if length > 1 {
            let value = |run| self.consolidation.of_enough(run, length as f64, self.x_files_factor);
            self.values = self.values.chunks(length).map(value).collect();
            self.step *= length as i64;
        }
    }

    /// Leaves at most `max_points` in a range as long as `whole`.
    pub(super) fn thin(&mut self, max_points: usize, whole: TimeRange) {
        let span = TimeRange { to: self.span.from + (whole.to - whole.from), ..self.span };
        if max_points == 1 {
            self.consolidate(self.values.len());
        } else if let Some(runs) = Runs::new(span, self.step, max_points) {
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

/// How many steps it takes to cover `seconds`.
pub fn steps_in(seconds: Seconds, step: Seconds) -> usize {
    (seconds.max(0) as u64).div_ceil(step as u64) as usize
}

impl Runs {
    /// `None` if the points are few enough.
    ///
    /// Runs are stamped with multiples of their length, so that a refresh draws the same line. As in
    /// Graphite, each begins one point before its stamp.
    pub fn new(span: TimeRange, step: Seconds, max_points: usize) -> Option<Self> {
        let points = steps_in(span.to - span.from, step);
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
