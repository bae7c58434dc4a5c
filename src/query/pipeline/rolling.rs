//! `rolling`: at each step, the merge of the windows in the stretch of time before its end.

use std::collections::VecDeque;
use std::iter::{self, Peekable};

use super::grid::Grid;
use super::operator::Windows;
use crate::base::{Seconds, TimeRange};
use crate::model::Window;
use crate::query::sliding::SlidingMerge;
use crate::query::{Budget, Result};

/// The time of each point, and the window that it measures. Nothing may be asked for after an error.
pub type Measured<'a> = Box<dyn Iterator<Item = Result<(TimeRange, Window)>> + 'a>;

/// A planned `rolling`.
pub struct Roller {
    pub length: Seconds,
    /// The times of the points.
    pub steps: Grid,
    /// The times of the input's windows. A stretch is made of whole ones.
    pub buckets: Grid,
    /// The time that gets points. The input starts earlier.
    pub range: TimeRange,
}

impl Roller {
    /// How long before the range the input must start.
    pub fn lookback(&self) -> Seconds {
        self.length + self.buckets.length() / 2
    }

    pub fn roll<'a>(&'a self, windows: Windows<'a>, budget: &'a Budget) -> Result<Measured<'a>> {
        let mut stretch = Stretch {
            roller: self,
            budget,
            input: windows.peekable(),
            merge: SlidingMerge::new(budget)?,
            held: VecDeque::new(),
            dropped_until: Seconds::MIN,
            next_start: self.steps.around(self.range.from).from,
            last_end: self.buckets.around(self.range.to - 1).to,
        };
        Ok(Box::new(iter::from_fn(move || stretch.advance().transpose())))
    }

    /// The start of the stretch that ends at `end`, on the nearest edge of a bucket.
    fn start_before(&self, end: Seconds) -> Seconds {
        self.buckets.around((end - self.length + self.buckets.length() / 2).min(end - 1)).from
    }
}

/// One series' stretch of time, as it moves from step to step.
struct Stretch<'a> {
    roller: &'a Roller,
    budget: &'a Budget,
    input: Peekable<Windows<'a>>,
    merge: SlidingMerge,
    /// The times of the windows in `merge`.
    held: VecDeque<TimeRange>,
    /// The end of the last window that has left.
    dropped_until: Seconds,
    /// The start of the next point.
    next_start: Seconds,
    /// Where the stretch ends in a step that the range cuts short.
    last_end: Seconds,
}

impl Stretch<'_> {
    /// The next step whose stretch holds any window.
    fn advance(&mut self) -> Result<Option<(TimeRange, Window)>> {
        let Roller { steps, range, .. } = self.roller;
        loop {
            self.budget.check()?;
            if self.held.is_empty() || self.next_start >= range.to {
                match self.input.peek() {
                    None => return Ok(None),
                    Some(Err(error)) => return Err(error.clone()),
                    Some(Ok(next)) => {
                        self.next_start = self.next_start.max(steps.around(next.start).from);
                    }
                }
            }
            let step = self.take_step()?;
            self.next_start = step.to;
            let covered = self.drop_old_windows(step.to)?;
            if let Some(merged) = self.merge.merged() {
                return Ok(Some((step, Window { start: covered.from, end: covered.to, ..merged })));
            }
        }
    }

    /// Takes in the windows of the next step. One that reaches past the step lengthens it.
    fn take_step(&mut self) -> Result<TimeRange> {
        let mut step =
            TimeRange { from: self.next_start, ..self.roller.steps.around(self.next_start) };
        let earliest = self.roller.start_before(step.to.min(self.last_end));
        while let Some(window) =
            self.input.next_if(|next| next.as_ref().map_or(true, |next| next.start < step.to))
        {
            let window = window?;
            if window.end > earliest {
                step.to = step.to.max(window.end);
                self.held.push_back(window.span());
                self.merge.push(window)?;
            }
        }
        Ok(step)
    }

    /// Keeps the windows that start in the stretch before `step_end`, and gives the time that they stand for.
    fn drop_old_windows(&mut self, step_end: Seconds) -> Result<TimeRange> {
        let newest = self.held.back().copied();
        let to = step_end.min(newest.map_or(self.last_end, |newest| newest.to.max(self.last_end)));
        let mut from = self.roller.start_before(to);
        // Old data may be kept only in windows that are longer than the stretch.
        if let Some(newest) = newest.filter(|newest| newest.to >= to) {
            from = from.min(newest.from);
        }
        while let Some(dropped) = self.held.front().filter(|oldest| oldest.from < from) {
            self.dropped_until = dropped.to;
            self.held.pop_front();
        }
        self.merge.drop_before(from)?;
        Ok(TimeRange { from: from.max(self.dropped_until), to })
    }
}
