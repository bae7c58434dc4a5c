//! The deterministic summary of Greenwald and Khanna (2001).
//!
//! The rank error is at most `epsilon * n` for any order of input. Values are buffered and merged
//! in one sweep every `1 / (2 * epsilon)` inserts, which is when the paper compresses.

use super::Streaming;
use super::ranks::{Bracket, heap_bytes, safest_quantiles};
use crate::sketch::kernels::sort;

#[derive(Clone, Copy, Debug)]
struct Tuple {
    value: f64,
    /// The least rank of this value, less that of the one before.
    gap: u64,
    /// The greatest rank of this value, less its least.
    slack: u64,
}

#[derive(Debug)]
pub(super) struct Gk {
    epsilon: f64,
    /// Whether to compress as in section 2, whose size is proved, rather than section 3, which is smaller in practice.
    banded: bool,
    tuples: Vec<Tuple>,
    pending: Vec<f64>,
    count: u64,
}

impl Gk {
    pub fn new(epsilon: f64, banded: bool) -> Self {
        Self {
            epsilon,
            banded,
            tuples: Vec::new(),
            pending: Vec::with_capacity((0.5 / epsilon).ceil() as usize),
            count: 0,
        }
    }

    /// The most that `gap + slack` may reach.
    fn limit(&self) -> u64 {
        (2.0 * self.epsilon * self.count as f64) as u64
    }

    fn settle(&mut self) {
        if !self.pending.is_empty() {
            self.insert_pending();
            self.compress();
        }
    }

    /// Merges the buffered values into the tuples, from the right and in place.
    fn insert_pending(&mut self) {
        sort(&mut self.pending);
        let banded_slack = self.limit().saturating_sub(1);
        let blank = Tuple { value: 0.0, gap: 1, slack: 0 };
        let mut unmoved = self.tuples.len();
        let mut free = unmoved + self.pending.len();
        self.tuples.reserve_exact(self.pending.len());
        self.tuples.resize(free, blank);
        let mut slack = 0;
        for &value in self.pending.iter().rev() {
            while unmoved > 0 && self.tuples[unmoved - 1].value > value {
                (unmoved, free) = (unmoved - 1, free - 1);
                let next = self.tuples[unmoved];
                self.tuples[free] = next;
                slack = if self.banded && unmoved > 0 {
                    banded_slack
                } else {
                    next.gap + next.slack - 1
                };
            }
            free -= 1;
            self.tuples[free] = Tuple { value, gap: 1, slack };
        }
        self.count += self.pending.len() as u64;
        self.pending.clear();
    }

    /// Folds tuples into their right neighbours, from the right. The minimum always stays.
    fn compress(&mut self) {
        let limit = self.limit();
        let mut kept = self.tuples.len() - 1;
        let mut unseen = kept;
        while unseen > 1 {
            let (tuple, next) = (self.tuples[unseen - 1], self.tuples[kept]);
            let room = limit.saturating_sub(next.gap + next.slack);
            let folded = if self.banded {
                self.subtree(unseen - 1, next, room)
            } else {
                (tuple.gap <= room).then_some((unseen - 1, tuple.gap))
            };
            if let Some((first, gap)) = folded {
                self.tuples[kept].gap += gap;
                unseen = first;
            } else {
                (kept, unseen) = (kept - 1, unseen - 1);
                self.tuples[kept] = tuple;
            }
        }
        self.tuples.drain(unseen..kept);
    }

    /// Where the subtree of `root` starts and what it weighs, if it may be folded into `next`.
    fn subtree(&self, root: usize, next: Tuple, room: u64) -> Option<(usize, u64)> {
        let limit = self.limit();
        let root_band = band(self.tuples[root].slack, limit);
        let (mut first, mut gap) = (root, self.tuples[root].gap);
        while gap <= room && first > 1 && band(self.tuples[first - 1].slack, limit) < root_band {
            first -= 1;
            gap += self.tuples[first].gap;
        }
        (gap <= room && root_band <= band(next.slack, limit)).then_some((first, gap))
    }

    fn brackets(&mut self) -> Vec<Bracket> {
        self.settle();
        let mut least = 0;
        let bracket = |tuple: &Tuple| {
            least += tuple.gap;
            Bracket {
                value: tuple.value,
                most_before: (least + tuple.slack - 1) as f64,
                least_through: least as f64,
            }
        };
        self.tuples.iter().map(bracket).collect()
    }

    /// `(value, weight)` pairs whose running total is the middle of each certain range of ranks.
    pub fn weighted(&mut self) -> Vec<(f64, f64)> {
        let brackets = self.brackets();
        let mut so_far = 0.0;
        let weigh = |(index, bracket): (usize, &Bracket)| {
            let most =
                brackets.get(index + 1).map_or(bracket.least_through, |next| next.most_before);
            let weight = (bracket.least_through.midpoint(most) - so_far).max(0.0);
            so_far += weight;
            (bracket.value, weight)
        };
        brackets.iter().enumerate().map(weigh).collect()
    }
}

/// The paper's band: larger for older tuples, with borders that stay put as `limit` grows.
fn band(slack: u64, limit: u64) -> u32 {
    if slack == 0 {
        return u32::MAX;
    }
    let Some(rough) = (limit - slack).checked_ilog2() else {
        return 0;
    };
    let floor = |band: u32| ((limit >> band) << band).saturating_sub(1 << band);
    if slack > floor(rough) { rough } else { rough + 1 }
}

impl Streaming for Gk {
    fn insert(&mut self, value: f64) {
        self.pending.push(value);
        if self.pending.len() == self.pending.capacity() {
            self.settle();
        }
    }

    fn quantiles(&mut self, qs: &[f64]) -> Vec<f64> {
        safest_quantiles(&self.brackets(), self.count as f64, qs)
    }

    fn bytes(&self) -> usize {
        size_of::<Self>() + heap_bytes(&self.tuples) + heap_bytes(&self.pending)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::estimator::samples::{ascending, shuffled, worst_rank_error};

    /// Returns the summary and the most tuples that it held after a compression.
    fn run(values: &[f64], epsilon: f64, banded: bool) -> (Gk, usize) {
        let mut gk = Gk::new(epsilon, banded);
        let mut most = 0;
        for &value in values {
            gk.insert(value);
            if gk.pending.is_empty() {
                let limit = gk.limit().max(1);
                assert!(gk.tuples.iter().all(|t| t.gap + t.slack <= limit));
                most = most.max(gk.tuples.len());
            }
        }
        (gk, most)
    }

    #[test]
    fn sizes_are_near_the_papers_756_sorted_and_919_random() {
        for (values, printed) in [(ascending(100_000), 756.0), (shuffled(100_000, 1), 919.0)] {
            let (mut gk, most) = run(&values, 0.001, false);
            assert!((most as f64 / printed - 1.0).abs() < 0.12, "{most} tuples");
            assert!(worst_rank_error(&mut gk, &values) <= 0.001);
        }
    }

    #[test]
    fn bands_keep_the_proved_size_and_error() {
        let zigzag = (0..50_000).map(|i| f64::from(if i % 2 == 0 { i } else { 100_000 - i }));
        for values in [shuffled(50_000, 2), zigzag.collect()] {
            let (mut gk, most) = run(&values, 0.01, true);
            assert!(most as f64 <= 11.0 / 0.02 * (0.02 * 50_000.0_f64).log2(), "{most} tuples");
            assert!(worst_rank_error(&mut gk, &values) <= 0.01);
        }
    }

    #[test]
    fn bands_match_the_papers_inequality() {
        for limit in 1..200_i64 {
            let border = |band: u32| limit - (1 << band) - limit % (1 << band);
            for slack in 1..limit {
                let band = band(slack as u64, limit as u64);
                assert!(border(band) < slack && slack <= border(band - 1), "{slack} of {limit}");
            }
        }
    }
}
