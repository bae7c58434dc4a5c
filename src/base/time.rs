//! Units of time, ranges, and a clock that tests can set.
//!
//! Windows and everything stored count whole [`Seconds`]. A finer time has a type of its own, [`Micros`] or
//! [`Millis`], so that it cannot be taken for one. Each is a length, or a moment since the epoch.

use std::ops::{Add, Sub};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// Whole seconds.
pub type Seconds = i64;

/// Microseconds: the unit of the clock, of flush intervals, and of the order of a gauge's updates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Micros(pub i64);

/// Milliseconds: the unit in which agents tell the time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, serde::Deserialize)]
pub struct Millis(pub i64);

impl Micros {
    /// The start of a second.
    pub const fn from_seconds(seconds: Seconds) -> Self {
        Self(seconds.saturating_mul(1_000_000))
    }

    /// Truncates to whole seconds.
    pub fn seconds(self) -> Seconds {
        self.0 / 1_000_000
    }

    /// Truncates to whole milliseconds.
    pub fn millis(self) -> Millis {
        Millis(self.0 / 1000)
    }

    /// The latest multiple of `step` at or before it.
    pub fn align_down(self, step: Self) -> Self {
        Self(align_down(self.0, step.0))
    }

    /// The length, or zero if it is negative.
    pub fn duration(self) -> Duration {
        Duration::from_micros(self.0.max(0) as u64)
    }
}

impl Millis {
    /// Seconds with a fraction, as the status shows lengths.
    pub fn as_seconds_f64(self) -> f64 {
        self.0 as f64 / 1000.0
    }
}

impl From<Duration> for Micros {
    fn from(duration: Duration) -> Self {
        Self(duration.as_micros().try_into().unwrap_or(i64::MAX))
    }
}

/// Sums and differences saturate, since times come from senders.
macro_rules! arithmetic {
    ($($unit:ident),+) => {$(
        impl Add for $unit {
            type Output = Self;
            fn add(self, other: Self) -> Self {
                Self(self.0.saturating_add(other.0))
            }
        }

        impl Sub for $unit {
            type Output = Self;
            fn sub(self, other: Self) -> Self {
                Self(self.0.saturating_sub(other.0))
            }
        }
    )+};
}
arithmetic!(Micros, Millis);

/// The latest multiple of `step` at or before `time`.
pub fn align_down(time: Seconds, step: Seconds) -> Seconds {
    time - time.rem_euclid(step)
}

/// The earliest multiple of `step` at or after `time`.
pub fn align_up(time: Seconds, step: Seconds) -> Seconds {
    align_down(time + (step - 1), step)
}

/// The time from `from` up to, but not including, `to`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct TimeRange {
    /// The first second inside the range.
    pub from: Seconds,
    /// The first second after it.
    pub to: Seconds,
}

impl TimeRange {
    /// All the time that can be stored: 1970 to the year 9999.
    pub const ALL: Self = Self { from: 0, to: 253_402_128_000 };

    /// No time at all.
    pub const NONE: Self = Self { from: 0, to: 0 };

    /// The part that both ranges cover, which may be empty.
    pub fn intersect(self, other: Self) -> Self {
        Self { from: self.from.max(other.from), to: self.to.min(other.to) }
    }

    /// The shortest range that covers both.
    pub fn union(self, other: Self) -> Self {
        Self { from: self.from.min(other.from), to: self.to.max(other.to) }
    }

    /// Whether the range holds no second.
    pub fn is_empty(self) -> bool {
        self.from >= self.to
    }

    /// Whether `time` is inside.
    pub fn contains(self, time: Seconds) -> bool {
        (self.from..self.to).contains(&time)
    }
}

/// The wall clock, or one that moves only when told to.
#[derive(Clone, Debug, Default)]
pub struct Clock {
    manual_micros: Option<Arc<AtomicI64>>,
}

impl Clock {
    /// A clock that stands at `time` until [`Clock::set`] moves it.
    pub fn manual(time: Seconds) -> Self {
        Self { manual_micros: Some(Arc::new(AtomicI64::new(Micros::from_seconds(time).0))) }
    }

    /// Moves a manual clock and all its clones.
    pub fn set(&self, time: Seconds) {
        if let Some(micros) = &self.manual_micros {
            micros.store(Micros::from_seconds(time).0, Ordering::SeqCst);
        }
    }

    /// The present moment.
    pub fn now(&self) -> Micros {
        match &self.manual_micros {
            Some(micros) => Micros(micros.load(Ordering::SeqCst)),
            None => SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().into(),
        }
    }

    /// The present second.
    pub fn seconds(&self) -> Seconds {
        self.now().seconds()
    }
}
