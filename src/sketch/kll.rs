//! KLL (Karnin, Lang and Liberty 2016) with a protected tail.
//!
//! Levels narrow by two thirds from the top down. Each holds `tail` more items and leaves its
//! `tail` largest out of every compaction, so a value `r` ranks from the top only ever meets
//! compactions of items lighter than `r / tail`.

use super::ladder::Policy;

/// No level is narrower, however far below the top it lies.
const MIN_WIDTH: usize = 8;

/// Two thirds to the power of each depth, in 32-bit fixed point. Deeper levels have `MIN_WIDTH`.
const SHRINK: [u64; 24] = {
    let mut shares = [1 << 32; 24];
    let mut depth = 1;
    while depth < shares.len() {
        shares[depth] = shares[depth - 1] * 2 / 3;
        depth += 1;
    }
    shares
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
}

impl Policy for Kll {
    const SCHEDULED: bool = false;

    fn capacity(self, _: u64, depth: usize) -> usize {
        let width = SHRINK
            .get(depth)
            .map_or(0, |share| (u64::from(self.k) * share).div_ceil(1 << 32));
        (width as usize).max(MIN_WIDTH) + self.protected()
    }

    fn spared(self, _: u64) -> usize {
        self.protected()
    }

    fn protected(self) -> usize {
        self.tail.into()
    }

    fn stride(self, _: u64) -> usize {
        1
    }

    fn resolution(self) -> usize {
        self.k.into()
    }
}
