//! The series that have been heard from lately. Each has a *handle*, which lasts from flush to flush.
//!
//! A series that falls silent is closed. Once many are, the flush thread copies the others to a new
//! table, and the next rotation gives them their new handles.

use std::sync::Arc;

use super::accumulator::Accumulator;
use super::fast_path::BYTES_PER_FINGERPRINT;
use super::series_names::{READ_AT_ONCE, SeriesNames};
use crate::base::Seconds;
use crate::model::{SeriesRef, SeriesTable};

/// What a series costs besides its place in the table.
const BYTES_PER_SERIES: usize =
    size_of::<State>() + size_of::<Accumulator>() + BYTES_PER_FINGERPRINT;

#[derive(Clone, Copy, Default)]
struct State {
    silent_seconds: u32,
    is_open: bool,
    has_fingerprint: bool,
}

#[derive(Default)]
pub struct OpenSeries {
    pub table: Arc<SeriesNames>,
    states: Vec<State>,
    /// A bit for each series that has been heard from since `aged_at`.
    heard: Vec<u64>,
    open: usize,
    table_bytes: usize,
    aged_at: Seconds,
    swept_at: Seconds,
}

/// A copy of the table without its closed series.
pub struct Renumbering {
    old: Arc<SeriesNames>,
    was_open: Vec<bool>,
    new: SeriesTable,
    /// By old handle.
    handles: Vec<Option<u32>>,
}

impl Renumbering {
    /// Does the copying, which is too slow for the head's lock.
    pub fn copy(&mut self) {
        for piece in self.was_open.chunks(READ_AT_ONCE) {
            let old = self.old.read();
            for &is_open in piece {
                let series = old.at(self.handles.len() as u32);
                self.handles.push(if is_open { self.new.push(series) } else { None });
            }
        }
    }
}

impl OpenSeries {
    /// The handle of `series`, which may be closed.
    pub fn get(&self, series: SeriesRef<'_>) -> Option<u32> {
        self.table.read().get(series)
    }

    pub fn is_open(&self, handle: u32) -> bool {
        self.states[handle as usize].is_open
    }

    /// Whether `series` is open.
    pub fn contains(&self, series: SeriesRef<'_>) -> bool {
        self.get(series).is_some_and(|handle| self.is_open(handle))
    }

    /// Opens a series that is closed, or that has no `handle` yet. `None` if the table is full.
    pub fn open(&mut self, series: SeriesRef<'_>, handle: Option<u32>) -> Option<u32> {
        let handle = handle.or_else(|| {
            let mut table = self.table.write();
            let handle = table.push(series)?;
            self.table_bytes = table.heap_bytes();
            self.states.push(State::default());
            self.heard.resize(self.states.len().div_ceil(64), 0);
            Some(handle)
        })?;
        self.states[handle as usize] = State { is_open: true, ..State::default() };
        self.open += 1;
        Some(handle)
    }

    /// Notes that the series has been heard from, if `is_heard`. If not, `handle` may be any number.
    #[inline(always)]
    pub fn hear(&mut self, handle: u32, is_heard: bool) {
        let bit = u64::from(is_heard) << (handle % 64);
        // Only reading lets every core keep the word in its cache.
        if let Some(word) = self.heard.get_mut(handle as usize / 64)
            && !*word & bit != 0
        {
            *word |= bit;
        }
    }

    /// Notes that a fingerprint of the series is being cached, and says whether it is the first.
    pub fn note_fingerprint(&mut self, handle: u32) -> bool {
        !std::mem::replace(&mut self.states[handle as usize].has_fingerprint, true)
    }

    pub fn forget_fingerprints(&mut self) {
        self.states.iter_mut().for_each(|state| state.has_fingerprint = false);
    }

    /// How many series are open.
    pub fn count(&self) -> usize {
        self.open
    }

    /// The memory of the series, with an accumulator and a fingerprint for each.
    pub fn heap_bytes(&self) -> usize {
        self.table_bytes + self.states.len() * BYTES_PER_SERIES
    }

    /// Now and then, closes the series that have been silent for `silence` seconds. If it looked, gives how many.
    pub fn sweep(&mut self, now: Seconds, silence: Seconds) -> Option<usize> {
        let elapsed = now - std::mem::replace(&mut self.aged_at, now);
        // After a leap of the clock, nobody has really been silent.
        let has_leapt = !(0..=2 * silence).contains(&elapsed);
        let elapsed = if has_leapt { 0 } else { u32::try_from(elapsed).unwrap_or(u32::MAX) };
        for (states, word) in self.states.chunks_mut(64).zip(&mut self.heard) {
            let heard = std::mem::take(word) | if has_leapt { u64::MAX } else { 0 };
            for (bit, state) in states.iter_mut().enumerate() {
                let before = if heard >> bit & 1 == 1 { 0 } else { state.silent_seconds };
                state.silent_seconds = before.saturating_add(elapsed);
            }
        }
        if !has_leapt && now - self.swept_at < silence / 4 {
            return None;
        }
        self.swept_at = now;
        let before = self.open;
        for state in &mut self.states {
            if state.is_open && i64::from(state.silent_seconds) > silence {
                *state = State::default();
                self.open -= 1;
            }
        }
        Some(before - self.open)
    }

    /// The start of a renumbering, if a fifth of the table is closed, or any of it while memory is short.
    pub fn plan_renumbering(&self, is_short_of_memory: bool) -> Option<Renumbering> {
        let closed = self.states.len() - self.open;
        (closed > if is_short_of_memory { 0 } else { self.open / 4 }).then(|| Renumbering {
            old: self.table.clone(),
            was_open: self.states.iter().map(|state| state.is_open).collect(),
            new: SeriesTable::default(),
            handles: Vec::with_capacity(self.states.len()),
        })
    }

    /// Changes to the new table, with the series that have opened since it was copied. Gives the new handles by the old.
    pub fn renumber(&mut self, renumbering: Renumbering) -> Vec<Option<u32>> {
        let Renumbering { old, mut new, mut handles, .. } = renumbering;
        debug_assert!(Arc::ptr_eq(&old, &self.table), "one renumbering is under way at a time");
        handles.resize(self.states.len(), None);
        let (old, mut states) = (old.read(), vec![State::default(); new.len()]);
        let mut heard = Vec::new();
        for (index, (handle, state)) in handles.iter_mut().zip(&self.states).enumerate() {
            if handle.is_none() && state.is_open {
                *handle = new.push(old.at(index as u32));
                states.resize(new.len(), State::default());
            }
            if let Some(handle) = *handle {
                states[handle as usize] = *state;
                heard.extend((self.heard[index / 64] >> (index % 64) & 1 == 1).then_some(handle));
            }
        }
        (self.heard, self.table_bytes) = (vec![0; states.len().div_ceil(64)], new.heap_bytes());
        heard.into_iter().for_each(|handle| self.hear(handle, true));
        (self.table, self.states) = (Arc::new(SeriesNames::from(new)), states);
        handles
    }
}
