//! Ranges of epoch seconds, and a clock that tests can set.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};

/// Windows are in seconds; the clock and the order of gauge updates are in microseconds.
pub const MICROS_PER_SECOND: i64 = 1_000_000;

/// The latest multiple of `step` at or before `time`.
pub fn align_down(time: i64, step: i64) -> i64 {
    time - time.rem_euclid(step)
}

/// The earliest multiple of `step` at or after `time`.
pub fn align_up(time: i64, step: i64) -> i64 {
    align_down(time + (step - 1), step)
}

/// Epoch seconds from `from` up to, but not including, `to`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TimeRange {
    /// The first second inside the range.
    pub from: i64,
    /// The first second after it.
    pub to: i64,
}

impl TimeRange {
    /// All the time that can be stored: 1970 to the year 9999.
    pub const ALL: Self = Self { from: 0, to: 253_402_128_000 };

    /// The part that both ranges cover, which may be empty.
    pub fn intersect(self, other: Self) -> Self {
        Self { from: self.from.max(other.from), to: self.to.min(other.to) }
    }

    /// The shortest range that covers both.
    pub fn union(self, other: Self) -> Self {
        Self { from: self.from.min(other.from), to: self.to.max(other.to) }
    }

    /// Whether it holds no second.
    pub fn is_empty(self) -> bool {
        self.from >= self.to
    }

    /// Whether `time` is inside.
    pub fn contains(self, time: i64) -> bool {
        (self.from..self.to).contains(&time)
    }
}

/// The wall clock, or one that moves only when told to.
#[derive(Clone, Debug, Default)]
pub struct Clock {
    manual_micros: Option<Arc<AtomicI64>>,
}

impl Clock {
    /// A clock that stands at `seconds` until [`Clock::set`] moves it.
    pub fn manual(seconds: i64) -> Self {
        Self { manual_micros: Some(Arc::new(AtomicI64::new(seconds * MICROS_PER_SECOND))) }
    }

    /// Moves a manual clock and all its clones.
    pub fn set(&self, seconds: i64) {
        if let Some(micros) = &self.manual_micros {
            micros.store(seconds * MICROS_PER_SECOND, Ordering::SeqCst);
        }
    }

    /// Microseconds since the epoch.
    pub fn micros(&self) -> i64 {
        match &self.manual_micros {
            Some(micros) => micros.load(Ordering::SeqCst),
            None => SystemTime::now()
                .duration_since(UNIX_EPOCH)
                .map_or(0, |elapsed| elapsed.as_micros() as i64),
        }
    }

    /// Whole seconds since the epoch.
    pub fn seconds(&self) -> i64 {
        self.micros() / MICROS_PER_SECOND
    }
}
