//! KLL (Karnin, Lang and Liberty 2016) with a protected tail, compacted lazily (Ivkin et al. 2019).

use super::batch::Batch;
use super::coins::Coins;
use super::ladder::Ladder;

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

/// The parameters of KLL, which decide what a ladder compacts and when.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Kll {
    /// The width of the top level.
    pub k: u16,
    /// How many of its largest items each level holds besides, and never compacts.
    pub tail: u16,
}

impl Kll {
    pub const DEFAULT: Self = Self { k: 200, tail: 64 };

    /// How many items the level `depth` below the top may hold when the whole is full.
    pub fn capacity(self, depth: usize) -> usize {
        let width = SHRINK
            .get(depth)
            .map_or(0, |share| (u64::from(self.k) * share).div_ceil(1 << 32));
        (width as usize).max(MIN_WIDTH) + usize::from(self.tail)
    }

    pub fn absorb(self, ladder: &mut Ladder, sorted: &Batch, coins: &mut Coins) {
        ladder.absorb(sorted, self.k.into(), coins);
        self.compress(ladder, coins);
    }

    /// Compacts the lowest full levels until the whole fits. Levels share their room, so one may
    /// stay over its own capacity while others are under theirs.
    pub fn compress(self, ladder: &mut Ladder, coins: &mut Coins) {
        loop {
            let height = ladder.levels.len();
            let budget: usize = (0..height).map(|depth| self.capacity(depth)).sum();
            let mut items = ladder.item_count();
            if items <= budget {
                return;
            }
            for level in 0..height {
                let len = ladder.levels[level].items.len();
                if len >= self.capacity(height - 1 - level) {
                    ladder.compact(level, self.tail.into(), coins);
                    items -= (len - usize::from(self.tail)) / 2;
                    if items <= budget {
                        return;
                    }
                }
            }
        }
    }
}
