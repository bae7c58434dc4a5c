//! Expiry without range deletes: a stored list of dead ranges, which compactions drop.

use std::ops::Range;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use slatedb::{
    CompactionFilter, CompactionFilterDecision, CompactionFilterError, CompactionFilterSupplier,
    CompactionJobContext, RowEntry,
};

/// Where the list is stored.
pub const KEY: &[u8] = b"X";
/// A range is left for between this and twice this, for the readers whose manifest still has it.
/// It must be longer than [`super::read::VIEW_LIFETIME`].
const LINGER: Duration = Duration::from_secs(if cfg!(test) { 0 } else { 1800 });

/// Ranges of keys that do not touch.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct DeadRanges(Vec<Range<Vec<u8>>>);

impl DeadRanges {
    /// Adds `new`, joining it to those that it touches.
    pub fn add(&mut self, mut new: Range<Vec<u8>>) {
        self.0.retain(|old| {
            let is_apart = old.end < new.start || new.end < old.start;
            if !is_apart {
                new = (&old.start).min(&new.start).clone()..(&old.end).max(&new.end).clone();
            }
            is_apart
        });
        self.0.push(new);
    }

    fn contains(&self, key: &[u8]) -> bool {
        self.0.iter().any(|range| *range.start <= *key && *key < *range.end)
    }
}

#[async_trait]
impl CompactionFilter for DeadRanges {
    async fn filter(
        &mut self,
        entry: &RowEntry,
    ) -> Result<CompactionFilterDecision, CompactionFilterError> {
        Ok(match self.contains(&entry.key) {
            true => CompactionFilterDecision::Drop,
            false => CompactionFilterDecision::Keep,
        })
    }

    async fn on_compaction_end(&mut self) -> Result<(), CompactionFilterError> {
        Ok(())
    }
}

/// The list as committed, and as it was long enough ago.
#[derive(Default)]
pub struct Sweeper(Mutex<Generations>);

#[derive(Default)]
struct Generations {
    latest: DeadRanges,
    lingering: Option<(Instant, DeadRanges)>,
    droppable: DeadRanges,
}

impl Sweeper {
    pub fn latest(&self) -> DeadRanges {
        self.0.lock().latest.clone()
    }

    pub fn set_latest(&self, ranges: DeadRanges) {
        let mut generations = self.0.lock();
        generations.latest = ranges;
        generations.age();
    }
}

impl Generations {
    fn age(&mut self) {
        if let Some((_, ranges)) = self.lingering.take_if(|(since, _)| since.elapsed() >= LINGER) {
            self.droppable = ranges;
        }
        self.lingering.get_or_insert_with(|| (Instant::now(), self.latest.clone()));
    }
}

#[async_trait]
impl CompactionFilterSupplier for Sweeper {
    async fn create_compaction_filter(
        &self,
        _context: &CompactionJobContext,
    ) -> Result<Box<dyn CompactionFilter>, CompactionFilterError> {
        let mut generations = self.0.lock();
        generations.age();
        Ok(Box::new(generations.droppable.clone()))
    }
}
