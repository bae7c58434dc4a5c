//! Arithmetic on series of points, with their bounds.
//!
//! Inside this file NaN means "no value", which every operation passes on.

use crate::base::{Seconds, TimeRange};
use crate::query::Point;
use crate::sketch::Estimate;

const NO_VALUE: Estimate = Estimate { value: f64::NAN, bounds: None };

/// What is done to two values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Add,
    Subtract,
    Multiply,
    Divide,
}

impl Operation {
    pub fn symbol(self) -> char {
        ['+', '-', '*', '/'][self as usize]
    }

    /// The result, or NaN if it is not finite.
    pub fn apply(self, left: f64, right: f64) -> f64 {
        let result = match self {
            Self::Add => left + right,
            Self::Subtract => left - right,
            Self::Multiply => left * right,
            Self::Divide => left / right,
        };
        // Adding zero turns -0 into 0.
        if result.is_finite() { result + 0.0 } else { f64::NAN }
    }

    /// The result, with bounds that hold whenever those of both operands do.
    fn estimate(self, left: Estimate, right: Estimate) -> Estimate {
        let bounds = left.bounds.zip(right.bounds).and_then(|(left, right)| {
            let may_divide_by_zero = self == Self::Divide && right.0 <= 0.0 && 0.0 <= right.1;
            let corners =
                [(left.0, right.0), (left.0, right.1), (left.1, right.0), (left.1, right.1)]
                    .map(|(left, right)| self.apply(left, right));
            if may_divide_by_zero || corners.iter().any(|corner| corner.is_nan()) {
                return None;
            }
            corners.into_iter().reduce(f64::min).zip(corners.into_iter().reduce(f64::max))
        });
        Estimate { value: self.apply(left.value, right.value), bounds }
    }
}

/// The values of one result over time.
#[derive(Clone, Debug)]
pub struct Timeline {
    /// In order of time, none overlapping. One without a value stays only to keep `idle` from applying there.
    points: Vec<Point>,
    /// The value wherever there is no point.
    idle: Estimate,
    /// Whether it has one value for the whole range, whatever the times of its point.
    is_whole: bool,
    /// Whether it was made from points that overlap but differ in their times.
    pub is_misaligned: bool,
}

impl Timeline {
    /// `points`, with the value `idle` between them.
    pub fn new(points: Vec<Point>, idle: Option<f64>) -> Self {
        Self {
            points,
            idle: idle.map_or(NO_VALUE, Estimate::exact),
            is_whole: false,
            is_misaligned: false,
        }
    }

    /// The same value at all times. It has no points, but pairs with any.
    pub fn constant(value: f64) -> Self {
        Self::new(Vec::new(), Some(value)).over_whole_range()
    }

    /// Lets its point, unless it has several, stand for the whole range.
    pub fn over_whole_range(self) -> Self {
        Self { is_whole: self.points.len() <= 1, ..self }
    }

    /// How many points it holds in memory.
    pub fn size(&self) -> usize {
        self.points.len()
    }

    /// The values of its points.
    pub fn values(&self) -> impl Iterator<Item = f64> {
        self.points.iter().map(|point| point.value).filter(|value| !value.is_nan())
    }

    /// The points that have a value.
    pub fn into_points(mut self) -> Vec<Point> {
        self.points.retain(|point| !point.value.is_nan());
        self.points
    }

    /// A point wherever either has one, and the result has a value.
    pub fn apply(&self, operation: Operation, right: &Self) -> Self {
        self.zip(right, |left, right| operation.estimate(left, right))
    }

    fn zip(&self, other: &Self, join: impl Fn(Estimate, Estimate) -> Estimate) -> Self {
        let is_whole = self.is_whole && other.is_whole;
        let ((mut ours, our_idle), (mut theirs, their_idle)) =
            (self.operand(is_whole), other.operand(is_whole));
        let idle = join(our_idle, their_idle);
        let mut is_misaligned = self.is_misaligned || other.is_misaligned;
        let mut points = Vec::with_capacity(ours.len().max(theirs.len()));
        let mut paired_until = Seconds::MIN;
        loop {
            let (left, right) = match (ours.first(), theirs.first()) {
                (Some(left), Some(right)) if !is_whole && left.end <= right.start => {
                    (Some(left), None)
                }
                (Some(left), Some(right)) if !is_whole && right.end <= left.start => {
                    (None, Some(right))
                }
                both => both,
            };
            let present = || left.into_iter().chain(right);
            let shared = if is_whole { TimeRange::union } else { TimeRange::intersect };
            let Some(span) = present().map(Point::span).reduce(shared) else {
                break;
            };
            ours = &ours[usize::from(left.is_some_and(|left| left.end <= span.to))..];
            theirs = &theirs[usize::from(right.is_some_and(|right| right.end <= span.to))..];
            is_misaligned |= !is_whole && present().any(|point| point.span() != span);
            // What is left of a long point, after the shorter ones that it was paired with.
            if span.from < paired_until {
                continue;
            }
            paired_until = span.to;
            let Estimate { value, bounds } =
                join(left.map_or(our_idle, estimate_of), right.map_or(their_idle, estimate_of));
            if !value.is_nan() || !idle.value.is_nan() {
                let count = present().map(|point| point.count).sum();
                points.push(Point { start: span.from, end: span.to, count, value, bounds });
            }
        }
        Self { points, idle, is_whole, is_misaligned }
    }

    /// Its points and idle value. Beside a series of steps, one value for the whole range is a constant.
    fn operand(&self, both_are_whole: bool) -> (&[Point], Estimate) {
        match &self.points[..] {
            [point] if self.is_whole && !both_are_whole => (&[], estimate_of(point)),
            points => (points, self.idle),
        }
    }

    /// 1 wherever it has a value.
    fn presence(&self) -> Self {
        let one = |value: f64| if value.is_nan() { NO_VALUE } else { Estimate::exact(1.0) };
        let mark = |point: &Point| {
            let Estimate { value, bounds } = one(point.value);
            Point { value, bounds, ..*point }
        };
        Self { points: self.points.iter().map(mark).collect(), idle: one(self.idle.value), ..*self }
    }
}

/// How the values of many series at one time become one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reduction {
    Sum,
    Mean,
    Min,
    Max,
    /// How many have a point.
    Count,
}

impl Reduction {
    pub const ALL: [Self; 5] = [Self::Sum, Self::Mean, Self::Min, Self::Max, Self::Count];

    pub fn name(self) -> &'static str {
        ["sum", "mean", "min", "max", "count"][self as usize]
    }

    /// Takes one more value into a partial result. Either may be missing.
    fn join(self, partial: Estimate, next: Estimate) -> Estimate {
        let pick = match self {
            _ if partial.value.is_nan() => return next,
            _ if next.value.is_nan() => return partial,
            Self::Min => f64::min,
            Self::Max => f64::max,
            // A sum that overflows stays infinite, so that the next value does not start it anew.
            Self::Sum | Self::Mean | Self::Count => |partial, next| partial + next,
        };
        let bounds = partial.bounds.zip(next.bounds).map(|(a, b)| (pick(a.0, b.0), pick(a.1, b.1)));
        Estimate { value: pick(partial.value, next.value), bounds }
    }
}

/// Reduces series as they come, so that they need not all be in memory.
pub struct Reducer {
    reduction: Reduction,
    partial: Timeline,
    /// For a mean, how many series have a value.
    divisor: Timeline,
    /// The result while no series has had a point.
    idle: Estimate,
}

impl Reducer {
    pub fn new(reduction: Reduction) -> Self {
        let nothing = Timeline::constant(f64::NAN);
        Self { reduction, partial: nothing.clone(), divisor: nothing, idle: NO_VALUE }
    }

    /// Takes in a series. One that has no point at all takes no part.
    pub fn add(&mut self, series: &Timeline) {
        let reduction = self.reduction;
        let join = |partial, next| reduction.join(partial, next);
        if series.points.is_empty() {
            self.idle =
                if reduction == Reduction::Count { Estimate::exact(0.0) } else { series.idle };
        } else if reduction == Reduction::Count {
            let presence = Timeline { idle: Estimate::exact(0.0), ..series.presence() };
            self.partial = self.partial.zip(&presence, join);
        } else {
            self.partial = self.partial.zip(series, join);
            if reduction == Reduction::Mean {
                self.divisor = self.divisor.zip(&series.presence(), join);
            }
        }
    }

    /// How many points it holds in memory.
    pub fn size(&self) -> usize {
        self.partial.size() + self.divisor.size()
    }

    pub fn finish(self) -> Timeline {
        if self.partial.points.is_empty() {
            return Timeline { idle: self.idle, ..self.partial };
        }
        // Dividing by 1 drops the sums that overflowed.
        let is_mean = self.reduction == Reduction::Mean;
        let divisor = if is_mean { self.divisor } else { Timeline::constant(1.0) };
        let quotient = |partial, divisor| Operation::Divide.estimate(partial, divisor);
        let mut result = self.partial.zip(&divisor, quotient);
        if is_mean {
            // The divisor's points count the same values again.
            for point in &mut result.points {
                point.count /= 2.0;
            }
        }
        result
    }
}

fn estimate_of(point: &Point) -> Estimate {
    Estimate { value: point.value, bounds: point.bounds }
}
