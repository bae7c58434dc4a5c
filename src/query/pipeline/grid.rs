//! Finds a common grid for the inputs of a `combine` whose windows do not line up.
//!
//! `combine` merges windows that overlap. That is right while each of the shorter ones lies inside
//! one of the longest. Minutes, and minutes shifted by 30 seconds, overlap in a chain instead.

use jiff::tz::TimeZone;

use super::language::Source;
use crate::base::Seconds;
use crate::query::steps::Steps;
use crate::query::{Length, Options, QueryContext};

/// How many edges of the longest steps are compared. Two in a row can agree by chance.
const EDGES_COMPARED: usize = 4;

/// Where the windows of one input start and end.
struct Grid {
    steps: Steps,
    shifted: Seconds,
}

impl Grid {
    fn edge_after(&self, time: Seconds) -> Seconds {
        self.steps.around(time - self.shifted).to + self.shifted
    }
}

/// The longest steps among the inputs of `source`, if the others' windows cross their edges.
pub fn common_grid(
    context: &QueryContext<'_>,
    options: &Options,
    source: &Source<'_>,
) -> Option<Steps> {
    let mut grids = Vec::new();
    collect_grids(context, options, source, 0, &mut grids);
    // Of equal lengths, the first written wins.
    let longest = grids.iter().rev().max_by_key(|grid| grid.steps.length.seconds())?;
    let mut edge = options.range.to.min(context.now);
    for _ in 0..EDGES_COMPARED {
        edge = longest.edge_after(edge);
        if grids.iter().any(|grid| grid.edge_after(edge - 1) != edge) {
            return Some(longest.steps.clone());
        }
    }
    None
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
