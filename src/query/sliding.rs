//! The merge of a stretch of windows that moves through time.
//!
//! A sketch cannot be subtracted, so the windows are kept in two stacks of partial merges.
//! Each window is merged twice and each answer once,
//! however many windows the stretch holds.

use super::{Budget, Reservation, Result};
use crate::base::Seconds;
use crate::model::Window;

/// A queue of windows that gives the merge of all that it holds.
pub struct SlidingMerge {
    /// The older windows, oldest last. Each has been merged with all before it in the list.
    older: Vec<Window>,
    /// The newer windows as they came, newest last.
    newer: Vec<Window>,
    /// The merge of `newer`.
    newer_merged: Option<Window>,
    memory: Reservation,
}

impl SlidingMerge {
    /// An empty queue, whose memory counts against `budget`.
    pub fn new(budget: &Budget) -> Result<Self> {
        let memory = budget.reserve(0)?;
        Ok(Self { older: Vec::new(), newer: Vec::new(), newer_merged: None, memory })
    }

    /// Adds a window that starts no earlier than those before it.
    pub fn push(&mut self, window: Window) -> Result<()> {
        self.memory.grow(bytes_of(&window))?;
        match &mut self.newer_merged {
            Some(merged) => merged.merge(&window),
            None => self.newer_merged = Some(window.clone()),
        }
        self.newer.push(window);
        Ok(())
    }

    /// Forgets the windows that start before `start`.
    pub fn drop_before(&mut self, start: Seconds) -> Result<()> {
        while let Some(oldest) = self.older.pop_if(|oldest| oldest.start < start) {
            self.memory.shrink(bytes_of(&oldest));
        }
        if self.newer.first().is_none_or(|oldest| oldest.start >= start) {
            return Ok(());
        }
        self.newer_merged = None;
        while let Some(mut window) = self.newer.pop() {
            self.memory.shrink(bytes_of(&window));
            if window.start >= start {
                if let Some(later) = self.older.last() {
                    window.merge(later);
                }
                self.memory.grow(bytes_of(&window))?;
                self.older.push(window);
            }
        }
        Ok(())
    }

    /// All the windows as one, unless there are none.
    pub fn merged(&self) -> Option<Window> {
        let mut parts = self.older.last().into_iter().chain(&self.newer_merged);
        let mut merged = parts.next()?.clone();
        if let Some(newer) = parts.next() {
            merged.merge(newer);
        }
        Some(merged)
    }
}

/// A window has a place in each stack.
fn bytes_of(window: &Window) -> usize {
    2 * size_of::<Window>() + window.aggregate.heap_bytes()
}

#[cfg(test)]
mod tests {
    use bytesize::ByteSize;

    use super::*;
    use crate::model::{Aggregate, Counter};
    use crate::query::Settings;
    use crate::query::budget::MemoryPool;

    fn window(start: Seconds) -> Window {
        let aggregate = Aggregate::Counter(Counter { count: start as f64, sum: 0.0 });
        Window { start, end: start + 1, aggregate }
    }

    #[test]
    fn it_holds_just_the_windows_of_the_stretch_and_only_their_memory() {
        let budget = Budget::new(Settings::default(), &MemoryPool::new(ByteSize::kib(64)));
        let starts: Vec<Seconds> = (0..2000).filter(|start| start % 97 < 60).collect();
        for (length, step) in [(1, 1), (7, 1), (50, 3), (5, 20)] {
            let mut sliding = SlidingMerge::new(&budget).unwrap();
            for end in (step..2000).step_by(step as usize) {
                let since = |from| starts.iter().filter(move |&&it| (from..end).contains(&it));
                for &start in since(end - step) {
                    sliding.push(window(start)).unwrap();
                }
                sliding.drop_before(end - length).unwrap();
                let found = sliding.merged().map(|merged| merged.aggregate.count() as i64);
                assert_eq!(found, since(end - length).copied().reduce(|a, b| a + b));
            }
        }
        let mut sliding = SlidingMerge::new(&budget).unwrap();
        assert!((0..2000).any(|start| sliding.push(window(start)).is_err()));
    }
}
