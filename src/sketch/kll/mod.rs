//! KLL (Karnin, Lang and Liberty 2016) with a protected tail.
//!
//! Levels narrow by two thirds from the top down. Each holds `tail` more items and leaves its
//! `tail` largest out of every compaction, so a value `r` ranks from the top only ever meets
//! compactions of items lighter than `r / tail`.
//!
//! Just below the tail lie a few sections on REQ's schedule (Cormode et al. 2021), each compacted
//! half as often as the next. High values then leave a level in groups rather than one by one,
//! which cuts the error at p99.9 to less than half. With `tail = 0` this is plain KLL.

use super::levels::{Policy, doublings};

/// No level is narrower, however far below the top it lies.
const MIN_WIDTH: usize = 8;

/// Two thirds to the power of each depth, in 32-bit fixed point. Deeper levels have `MIN_WIDTH`.
const SHRINK: [u64; 24] = {
    let mut fractions = [1 << 32; 24];
    let mut depth = 1;
    while depth < fractions.len() {
        fractions[depth] = fractions[depth - 1] * 2 / 3;
        depth += 1;
    }
    fractions
};

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Kll {
    /// The width of the top level.
    pub k: u16,
    /// How many of its largest items each level holds besides, and never compacts.
    pub tail: u16,
}

impl Kll {
    pub const DEFAULT: Self = Self { k: 200, tail: 64 };

    /// The size of a section.
    fn section(self) -> usize {
        usize::from(self.tail / 16)
    }
}

impl Policy for Kll {
    fn capacity(self, schedule: u64, depth: usize) -> usize {
        let width = SHRINK
            .get(depth)
            .map_or(0, |fraction| (u64::from(self.k) * fraction).div_ceil(1 << 32));
        (width as usize).max(MIN_WIDTH + self.section() * doublings(schedule)) + self.protected()
    }

    fn spared(self, schedule: u64) -> usize {
        self.protected()
            + self.section() * doublings(schedule).saturating_sub(schedule.trailing_ones() as usize)
    }

    fn protected(self) -> usize {
        self.tail.into()
    }

    fn stride(self, _: u64) -> usize {
        self.section().max(1)
    }

    fn resolution(self) -> usize {
        self.k.into()
    }
}
