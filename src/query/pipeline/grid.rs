//! Finds a common grid for series whose windows do not line up.
//!
//! `combine` merges windows that overlap. That is right while each of the shorter ones lies inside
//! one of the longest. Minutes, and minutes shifted by 30 seconds, overlap in a chain instead.

use jiff::tz::TimeZone;

use super::tree::{Expression, Source};
use crate::base::{Seconds, TimeRange, align_up};
use crate::query::steps::Steps;
use crate::query::{Length, Options, QueryContext};

/// How many edges of the longest steps are compared. Two in a row can agree by chance.
const EDGES_COMPARED: usize = 4;

/// Where the windows of one input start and end.
#[derive(Clone)]
pub struct Grid {
    steps: Steps,
    shifted: Seconds,
}

impl From<Steps> for Grid {
    fn from(steps: Steps) -> Self {
        Self { steps, shifted: 0 }
    }
}

impl Grid {
    /// The window that holds `time`.
    pub fn around(&self, time: Seconds) -> TimeRange {
        let TimeRange { from, to } = self.steps.around(time - self.shifted);
        TimeRange { from: from + self.shifted, to: to + self.shifted }
    }

    pub fn length(&self) -> Seconds {
        self.steps.length.seconds()
    }
}

/// The grid of the longest windows among the inputs of `source`.
pub fn longest_grid(
    context: &QueryContext<'_>,
    options: &Options,
    source: &Source<'_>,
) -> Option<Grid> {
    let mut grids = Vec::new();
    collect_grids(context, options, source, 0, &mut grids);
    // Of equal lengths, the first written wins.
    grids.into_iter().rev().max_by_key(Grid::length)
}

/// The longest steps among the inputs of `source`, if the others' windows cross their edges.
pub fn common_grid(
    context: &QueryContext<'_>,
    options: &Options,
    source: &Source<'_>,
) -> Option<Steps> {
    let longest = longest_grid(context, options, source)?;
    let mut grids = Vec::new();
    collect_grids(context, options, source, 0, &mut grids);
    let mut edge = options.range.to.min(context.now);
    for _ in 0..EDGES_COMPARED {
        edge = longest.around(edge).to;
        if grids.iter().any(|grid| grid.around(edge - 1).to != edge) {
            return Some(longest.steps);
        }
    }
    None
}

/// The step that makes the points of `expression` line up, if the request's does not.
///
/// Last week may be kept only in minutes, and a minute's count cannot be compared with that of ten seconds.
pub fn common_step(
    context: &QueryContext<'_>,
    options: &Options,
    expression: &Expression<'_>,
) -> Option<Length> {
    let measures = expression.measures();
    // For each fetch, the finest windows at the start and at the end of its range.
    let mut lengths = Vec::new();
    for measure in measures.iter().filter(|measure| !measure.sets_resolution()) {
        for (fetch, shifted) in measure.source.fetches() {
            let range = options.range_of(fetch, shifted, context.now);
            let last = range.to.min(context.now - shifted) - 1;
            let first = if range.from > TimeRange::ALL.from { range.from } else { last };
            let finest_at = |time| context.snapshot.finest_length_at(time);
            lengths.push((finest_at(first)?, finest_at(last)?));
        }
    }
    let &(coarsest, at_the_end) = lengths.iter().max()?;
    let differ = measures.len() > 1 && lengths.iter().any(|&it| it != (coarsest, at_the_end));
    let step = match options.step {
        None if differ => coarsest,
        Some(Length::Seconds(step)) if differ => align_up(step, coarsest),
        // A step shorter than the windows leaves each as it is.
        Some(Length::Seconds(step)) if expression.joins_points() && step > at_the_end => {
            align_up(step, at_the_end)
        }
        _ => return None,
    };
    Some(Length::Seconds(step)).filter(|&step| Some(step) != options.step)
}

fn collect_grids(
    context: &QueryContext<'_>,
    options: &Options,
    source: &Source<'_>,
    shifted: Seconds,
    grids: &mut Vec<Grid>,
) {
    match source {
        Source::Fetch(fetch) => {
            let last = options.range_of(fetch, shifted, context.now).to - 1;
            if let Some(resolution) = context.snapshot.finest_length_at(last) {
                let steps = Steps::new(Length::Seconds(resolution), TimeZone::UTC);
                grids.push(Grid { steps, shifted });
            }
        }
        Source::Group(steps, _) => grids.push(Grid { steps: steps.clone(), shifted }),
        Source::Shift(seconds, input) => {
            collect_grids(context, options, input, shifted + seconds, grids)
        }
        Source::Combine(inputs, _) => {
            for input in inputs {
                collect_grids(context, options, input, shifted, grids);
            }
        }
        Source::Coalesce(_) => {}
    }
}

/// `source` without the groups that the common grid replaces, so that each stored window goes to
/// the step of its own time.
pub fn ungrouped(source: Source<'_>) -> Source<'_> {
    match source {
        Source::Group(_, input) => *input,
        Source::Shift(seconds, input) => Source::Shift(seconds, ungrouped(*input).into()),
        Source::Combine(inputs, keys) => {
            Source::Combine(inputs.into_iter().map(ungrouped).collect(), keys)
        }
        Source::Fetch(_) | Source::Coalesce(_) => source,
    }
}
