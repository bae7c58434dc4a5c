//! The operators that merge windows. Each pulls them from its inputs, in order of start.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::iter;
use std::sync::Arc;

use super::wide::{self, SERIES_PER_CHUNK};
use crate::base::{Seconds, TimeRange};
use crate::model::{SeriesKey, Window};
use crate::query::merged::MergedWindows;
use crate::query::steps::Steps;
use crate::query::{QueryContext, QueryError};
use crate::store::Resolution;

/// About what a series holds while it is being read: a cursor, its blocks and a window.
const OPEN_SERIES_BYTES: usize = 32 << 10;
/// More series than this are read one after another, and not side by side.
const MOST_OPEN_SERIES: usize = 1024;
/// Each chunk of the inputs of a `group` holds a window for every step.
const MOST_CHUNKS_OF_STEPS: usize = 4;
const MOST_CHUNKS: usize = 32;

/// Windows in order of start, none overlapping. Nothing may be asked for after an error.
pub type Windows<'a> = Box<dyn Iterator<Item = Result<Window, QueryError>> + 'a>;

/// How to get one series' windows.
pub enum Operator {
    Stored { series: SeriesKey, range: TimeRange, resolution: Resolution },
    Shifted(Seconds, Box<Self>),
    Merged(Vec<Self>, Merging),
}

/// Which windows become one.
#[derive(Clone)]
pub enum Merging {
    Overlaps,
    Steps(Arc<Steps>),
    All,
}

impl Operator {
    /// Merges `operators`. A `combine` among them gives up its inputs, so its own windows are never held.
    pub fn merge(operators: impl IntoIterator<Item = Self>, merging: Merging) -> Self {
        let operators = operators.into_iter();
        let mut inputs = Vec::with_capacity(operators.size_hint().0);
        for operator in operators {
            match operator {
                Self::Merged(theirs, Merging::Overlaps) => inputs.extend(theirs),
                operator => inputs.push(operator),
            }
        }
        Self::Merged(inputs, merging)
    }

    /// The same windows, `seconds` later. A `combine` stays on top, where [`Self::merge`] finds it.
    pub fn shifted(self, seconds: Seconds) -> Self {
        match self {
            Self::Merged(inputs, Merging::Overlaps) => {
                Self::merge(inputs.into_iter().map(|s| s.shifted(seconds)), Merging::Overlaps)
            }
            Self::Shifted(earlier, operator) => Self::Shifted(earlier + seconds, operator),
            operator => Self::Shifted(seconds, operator.into()),
        }
    }

    pub fn windows<'a>(&'a self, context: &'a QueryContext<'_>) -> Result<Windows<'a>, QueryError> {
        context.budget.check()?;
        Ok(match self {
            Self::Stored { series, range, resolution } => {
                let windows = context.snapshot.windows(series.as_ref(), *range, *resolution);
                Box::new(windows.enumerate().map(|(index, window)| {
                    context.budget.check_at(index)?;
                    Ok(window?)
                }))
            }
            Self::Shifted(seconds, input) => Box::new(input.windows(context)?.map(move |window| {
                window.map(|w| Window { start: w.start + seconds, end: w.end + seconds, ..w })
            })),
            Self::Merged(inputs, merging) => {
                let windows = match (&inputs[..], merging) {
                    ([_, _, ..], _) if self.is_too_wide() => accumulate(inputs, merging, context)?,
                    ([input], _) => input.windows(context)?,
                    _ => interleave(inputs, context)?,
                };
                match merging {
                    Merging::Overlaps => join_overlaps(windows),
                    Merging::Steps(steps) => group(windows, steps),
                    Merging::All => merge_runs(windows, |_| (), |_, _| true, |_, _, _| ()),
                }
            }
        })
    }

    /// The stored series that it only passes on, if that is all it does.
    fn as_input(&self) -> Option<wide::Input<'_>> {
        match *self {
            Self::Stored { ref series, range, resolution } => {
                Some(wide::Input { series: series.as_ref(), range, resolution, shift: 0 })
            }
            Self::Shifted(seconds, ref input) => {
                input.as_input().map(|input| wide::Input { shift: input.shift + seconds, ..input })
            }
            Self::Merged(..) => None,
        }
    }

    /// How many stored series it reads.
    fn width(&self) -> usize {
        match self {
            Self::Stored { .. } => 1,
            Self::Shifted(_, input) => input.width(),
            Self::Merged(inputs, _) => inputs.iter().map(Self::width).sum(),
        }
    }

    /// Whether to [`accumulate`] the inputs, which holds a window for each output and can use several
    /// threads, and not [`interleave`] them, which holds a window for each input.
    fn is_too_wide(&self) -> bool {
        match self {
            Self::Merged(_, Merging::Overlaps) => self.width() > MOST_OPEN_SERIES,
            _ => self.width() >= 2 * SERIES_PER_CHUNK,
        }
    }
}

/// The windows of all `inputs` in order of start, and then of input. They may overlap.
fn interleave<'a>(
    inputs: &'a [Operator],
    context: &'a QueryContext<'_>,
) -> Result<Windows<'a>, QueryError> {
    let memory = context.budget.reserve(inputs.len() * OPEN_SERIES_BYTES)?;
    let open = |input: &'a Operator| Ok(input.windows(context)?.peekable());
    let mut operators = inputs.iter().map(open).collect::<Result<Vec<_>, QueryError>>()?;
    // An error sorts first, so that it is never left behind.
    let head = |index: usize, operator: &mut iter::Peekable<Windows<'a>>| {
        Some(Reverse((operator.peek()?.as_ref().map_or(i64::MIN, |window| window.start), index)))
    };
    let mut heads: BinaryHeap<_> = operators
        .iter_mut()
        .enumerate()
        .filter_map(|(index, operator)| head(index, operator))
        .collect();
    Ok(Box::new(iter::from_fn(move || {
        let _held = &memory;
        let Reverse((_, index)) = heads.pop()?;
        let window = operators[index].next()?;
        if window.is_ok() {
            heads.extend(head(index, &mut operators[index]));
        }
        Some(window)
    })))
}

/// Reads `inputs` one at a time into a window for each output. The outputs may overlap.
///
/// The chunks depend only on the inputs, so the answer does not depend on how many cores were free.
fn accumulate<'a>(
    inputs: &[Operator],
    merging: &Merging,
    context: &QueryContext<'_>,
) -> Result<Windows<'a>, QueryError> {
    if let Merging::Steps(steps) = merging
        && let Some(stored) = inputs.iter().map(Operator::as_input).collect::<Option<Vec<_>>>()
        && let Some(pieces) = wide::merge_in_pieces(&stored, steps, context)?
    {
        return Ok(Box::new(pieces.into_iter().flat_map(MergedWindows::into_windows).map(Ok)));
    }
    let most_chunks = match merging {
        Merging::Overlaps => 1,
        Merging::Steps(_) => MOST_CHUNKS_OF_STEPS,
        Merging::All => MOST_CHUNKS,
    };
    let key_of = |window: &Window| match merging {
        Merging::Overlaps => window.start,
        Merging::Steps(steps) => steps.around(window.start).to,
        Merging::All => 0,
    };
    let fewest = inputs[0].as_input().map_or(SERIES_PER_CHUNK, |input| input.fewest_per_thread());
    let chunk_length = inputs.len().div_ceil(most_chunks).max(fewest);
    let chunks: Vec<_> = inputs.chunks(chunk_length).collect();
    let partials = context.map_in_parallel(&chunks, |chunk| {
        let stored: Option<Vec<_>> = chunk.iter().map(Operator::as_input).collect();
        let scanned = match (stored, merging) {
            (Some(stored), Merging::Steps(steps)) => wide::merge(&stored, Some(steps), context)?,
            (Some(stored), Merging::All) => wide::merge(&stored, None, context)?,
            _ => None,
        };
        if let Some(partial) = scanned {
            return Ok(partial);
        }
        let mut partial = MergedWindows::new(&context.budget)?;
        for input in *chunk {
            for window in input.windows(context)? {
                let window = window?;
                partial.add(key_of(&window), window)?;
            }
        }
        Ok(partial)
    })?;
    let mut partials = partials.into_iter();
    let mut total = partials.next().map_or_else(|| MergedWindows::new(&context.budget), Ok)?;
    for partial in partials {
        for window in partial.into_windows() {
            context.budget.check()?;
            total.add(key_of(&window), window)?;
        }
    }
    Ok(Box::new(total.into_windows().map(Ok)))
}

/// Merges each window with those that start inside it.
///
/// Only a longer window carries a run further. Otherwise windows that overlap in a chain would
/// all become one.
fn join_overlaps(windows: Windows<'_>) -> Windows<'_> {
    let span = Window::span;
    let belongs = move |longest: &mut TimeRange, next: &Window| {
        let starts_inside = next.start < longest.to;
        if starts_inside && next.end - next.start > longest.to - longest.from {
            *longest = span(next);
        }
        starts_inside
    };
    let finish = |_, run: &mut Window, next_start: Option<Seconds>| {
        run.end = run.end.min(next_start.unwrap_or(i64::MAX));
    };
    merge_runs(windows, span, belongs, finish)
}

/// Merges the windows that start in one step, and gives them its start and end.
///
/// A window that reaches past its step keeps its end, and one longer than the step its start too.
/// It takes in the windows and steps that it covers, and is cut where it covers only part of one.
fn group<'a>(windows: Windows<'a>, steps: &'a Steps) -> Windows<'a> {
    // The state of a run is its step, and the latest end of the windows that start there.
    let begin = |first: &Window| (steps.around(first.start), first.end);
    let belongs = |(step, reach): &mut (TimeRange, Seconds), next: &Window| {
        if next.start < step.to {
            *reach = next.end.max(*reach);
            return true;
        }
        next.start < *reach && next.end.min(steps.around(next.start).to) <= *reach
    };
    let mut previous_end = i64::MIN;
    let stretch =
        move |(step, _): (TimeRange, Seconds), run: &mut Window, next_start: Option<Seconds>| {
            if let Some(next_start) = next_start.filter(|&start| start < run.end) {
                run.end = steps.around(next_start).from.max(step.to);
            }
            if run.end - run.start <= step.to - step.from || previous_end > step.from {
                run.start = step.from.max(previous_end);
            }
            run.end = run.end.max(step.to);
            previous_end = run.end;
        };
    merge_runs(windows, begin, belongs, stretch)
}

/// Merges each run of windows into one. `begin` makes the run's state from its first window,
/// `belongs` says whether a window continues the run, and `finish` is told where the next starts.
fn merge_runs<'a, S>(
    windows: Windows<'a>,
    begin: impl Fn(&Window) -> S + 'a,
    belongs: impl Fn(&mut S, &Window) -> bool + 'a,
    mut finish: impl FnMut(S, &mut Window, Option<Seconds>) + 'a,
) -> Windows<'a> {
    let mut windows = windows.peekable();
    Box::new(iter::from_fn(move || {
        Some(windows.next()?.and_then(|mut run| {
            let mut state = begin(&run);
            while let Some(next) =
                windows.next_if(|next| next.as_ref().map_or(true, |next| belongs(&mut state, next)))
            {
                let next = next?;
                debug_assert!(next.start >= run.start, "windows come in order of start");
                run.merge(&next);
            }
            let next = windows.peek().and_then(|next| next.as_ref().ok());
            finish(state, &mut run, next.map(|next| next.start));
            Ok(run)
        }))
    }))
}
