//! An aggregate with the time that it covers.

use super::Aggregate;
use crate::base::{Seconds, TimeRange};

/// What a series did from `start` up to `end`, in epoch seconds.
#[derive(Clone, Debug)]
pub struct Window {
    /// The first second covered.
    pub start: Seconds,
    /// The first second after it.
    pub end: Seconds,
    /// The values.
    pub aggregate: Aggregate,
}

impl Window {
    /// Its start and end.
    pub fn span(&self) -> TimeRange {
        TimeRange { from: self.start, to: self.end }
    }

    /// Grows to hold the time and the values of `other` too.
    pub fn merge(&mut self, other: &Self) {
        self.start = self.start.min(other.start);
        self.end = self.end.max(other.end);
        self.aggregate.merge(&other.aggregate);
    }

    /// Both windows as one.
    pub fn merged(mut self, other: Self) -> Self {
        self.merge(&other);
        self
    }
}

/// Interleaves a few streams that are each in order of start, and merges windows that overlap.
///
/// Each window costs a look at the head of every stream.
pub fn merge_overlapping<E>(
    streams: impl IntoIterator<Item = impl Iterator<Item = Result<Window, E>>>,
) -> impl Iterator<Item = Result<Window, E>> {
    let mut streams: Vec<_> = streams.into_iter().map(Iterator::peekable).collect();
    let mut earliest_before = move |limit: Seconds| {
        // An error sorts first, so that it is never left behind.
        let (start, index) = (streams.iter_mut().enumerate())
            .filter_map(|(index, stream)| {
                Some((stream.peek()?.as_ref().map_or(i64::MIN, |window| window.start), index))
            })
            .min()?;
        if start < limit { streams[index].next() } else { None }
    };
    std::iter::from_fn(move || {
        Some(earliest_before(i64::MAX)?.and_then(|mut window| {
            while let Some(overlapping) = earliest_before(window.end) {
                window.merge(&overlapping?);
            }
            Ok(window)
        }))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Counter;

    #[test]
    fn overlapping_windows_merge_and_touching_ones_do_not() {
        let stream = |spans: Vec<(i64, i64)>| {
            let aggregate = Aggregate::Counter(Counter { count: 1.0, sum: 1.0 });
            let window = move |(start, end)| Window { start, end, aggregate: aggregate.clone() };
            spans.into_iter().map(window).map(Ok::<_, ()>)
        };
        let streams = [stream(vec![(0, 10), (10, 20), (20, 30)]), stream(vec![(15, 25), (40, 50)])];
        let merged: Vec<_> = merge_overlapping(streams)
            .map(|window| window.map(|w| (w.start, w.end, w.aggregate.count())).unwrap())
            .collect();
        assert_eq!(merged, [(0, 10, 1.0), (10, 30, 3.0), (40, 50, 1.0)]);
    }
}
