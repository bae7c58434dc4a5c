//! Where receivers leave values for the exposition's thread, so that no scrape holds them up.

use parking_lot::Mutex;

use crate::db::{Observed, Observer};
use crate::model::{SeriesKey, SeriesRef, SeriesTable, Unit};

/// The most sources in one generation. The next index stands for all that did not fit.
const MAX_SOURCES: u32 = 1 << 23;

/// A *source* is a series as statsd sees it. Several may add to one exposed series.
///
/// A token is a source's index, its generation, and its unit.
#[derive(Clone, Copy)]
pub struct Token(pub u32);

impl Token {
    fn new(index: u32, generation: usize, unit: Unit) -> Self {
        Self(index << 2 | (generation as u32) << 1 | u32::from(unit == Unit::None))
    }

    pub fn index(self) -> usize {
        (self.0 >> 2) as usize
    }

    pub fn generation(self) -> usize {
        (self.0 >> 1 & 1) as usize
    }

    pub fn unit(self) -> Unit {
        if self.0 & 1 == 1 { Unit::None } else { Unit::Milliseconds }
    }
}

pub struct Inbox {
    max_values: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The sources of each generation. Idle ones are forgotten by starting the other generation.
    sources: [SeriesTable; 2],
    generation: usize,
    values: Vec<Observed>,
    dropped: u64,
}

impl Inbox {
    /// Past `max_bytes` of waiting values, further ones are dropped and counted.
    pub fn new(max_bytes: usize) -> Self {
        Self { max_values: max_bytes / size_of::<Observed>(), state: Mutex::default() }
    }

    /// Swaps the waiting values into `buffer`, and gives how many have been dropped since the last call.
    pub fn take(&self, buffer: &mut Vec<Observed>) -> u64 {
        // The room that a burst took is given back.
        let wanted = 4 * buffer.len();
        buffer.clear();
        buffer.shrink_to(wanted);
        let mut state = self.state.lock();
        std::mem::swap(&mut state.values, buffer);
        std::mem::take(&mut state.dropped)
    }

    /// The series of a token, unless there was no room for it.
    pub fn source(&self, token: Token) -> Option<SeriesKey> {
        let sources = &self.state.lock().sources[token.generation()];
        (token.index() < sources.len()).then(|| sources.at(token.index() as u32).to_key())
    }

    /// Makes further tokens belong to the other generation, and gives the one that has ended.
    pub fn start_generation(&self) -> usize {
        let mut state = self.state.lock();
        state.generation ^= 1;
        state.generation ^ 1
    }

    /// Forgets the sources of a generation whose tokens are out of use.
    pub fn forget(&self, generation: usize) {
        let sources = std::mem::take(&mut self.state.lock().sources[generation]);
        drop(sources);
    }
}

impl Observer for Inbox {
    fn series(&self, series: SeriesRef<'_>, unit: Unit) -> u32 {
        let State { sources, generation, .. } = &mut *self.state.lock();
        let sources = &mut sources[*generation];
        let has_room = sources.len() < MAX_SOURCES as usize;
        let index = sources.get(series).or_else(|| has_room.then(|| sources.push(series))?);
        Token::new(index.unwrap_or(MAX_SOURCES), *generation, unit).0
    }

    fn values(&self, values: &[Observed]) {
        let mut state = self.state.lock();
        if state.values.len() < self.max_values {
            state.values.extend_from_slice(values);
        } else {
            state.dropped += values.len() as u64;
        }
    }
}
