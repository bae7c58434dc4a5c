//! Merges windows that come in any order, within the query's memory.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use super::{Budget, Reservation, Result};
use crate::base::Seconds;
use crate::model::Window;

/// One merged window for each key, such as the start of a step.
pub struct MergedWindows {
    windows: BTreeMap<Seconds, Window>,
    memory: Reservation,
}

impl MergedWindows {
    pub fn new(budget: &Budget) -> Result<Self> {
        Ok(Self { windows: BTreeMap::new(), memory: budget.reserve(0)? })
    }

    pub fn add(&mut self, key: Seconds, window: Window) -> Result<()> {
        match self.windows.entry(key) {
            Entry::Vacant(entry) => {
                // A tree's nodes may be half empty.
                self.memory
                    .grow(2 * size_of::<Window>() + entry.insert(window).aggregate.heap_bytes())
            }
            Entry::Occupied(mut entry) => {
                self.memory.shrink(entry.get().aggregate.heap_bytes());
                entry.get_mut().merge(&window);
                self.memory.grow(entry.get().aggregate.heap_bytes())
            }
        }
    }

    /// The windows in order of key. Their memory counts until the iterator is dropped.
    pub fn into_windows(self) -> impl Iterator<Item = Window> {
        let Self { windows, memory } = self;
        windows.into_values().inspect(move |_| {
            let _held = &memory;
        })
    }
}
