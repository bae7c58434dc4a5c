//! Histogram bins of minimum description length (Kilpi and Varjonen, equation 12).
//!
//! A cut is worth making when it saves more in describing the values than it costs to describe.

use super::ranks::exact_quantile;
use crate::sketch::half_gap;

/// Cuts are chosen among the sample's percentiles.
const CANDIDATES: usize = 100;

pub const MAX_BINS: usize = 12;

/// The cost, in nats, of describing a sample with the histogram that some of the candidate edges make.
struct Costs {
    /// Each edge, with how many values are at or below it. The first and last bound the sample.
    edges: Vec<(f64, usize)>,
    ln_factorial: Vec<f64>,
}

impl Costs {
    fn new(sorted: &[f64]) -> Self {
        // The paper's range starts at 0. Ours starts one step of the data's resolution below the
        // minimum, which also keeps a bin of tied values from having no width.
        let gaps = sorted.windows(2).map(|pair| pair[1] - pair[0]).filter(|&gap| gap > 0.0);
        let start = (sorted[0] - gaps.fold(f64::MAX, f64::min)).max(f64::MIN);
        let mut edges = vec![(start, 0)];
        for percentile in 1..=CANDIDATES {
            let edge = exact_quantile(sorted, percentile as f64 / CANDIDATES as f64);
            edges.push((edge, sorted.partition_point(|&value| value <= edge)));
        }
        edges.dedup_by_key(|edge| edge.1);
        let mut ln_factorial = vec![0.0];
        for n in 1..=sorted.len() + CANDIDATES {
            ln_factorial.push(ln_factorial[n - 1] + (n as f64).ln());
        }
        Self { edges, ln_factorial }
    }

    /// One bin's part of the first two terms of equation 12, less constants.
    fn bin(&self, from: usize, to: usize) -> f64 {
        let (low, high) = (self.edges[from], self.edges[to]);
        let count = high.1 - low.1;
        count as f64 * half_gap(low.0, high.0).max(f64::MIN_POSITIVE).ln()
            - self.ln_factorial[count]
    }

    /// The last term of equation 12, and the cost of saying which candidates are the cuts.
    fn model(&self, cuts: usize) -> f64 {
        let ln_choose = |n: usize, k: usize| {
            self.ln_factorial[n] - self.ln_factorial[k] - self.ln_factorial[n - k]
        };
        let count = self.edges[self.edges.len() - 1].1;
        ln_choose(count + cuts, cuts) + ln_choose(self.edges.len() - 2, cuts)
    }

    /// For 0, 1, 2… cuts, the least cost of the bins and the edges that achieve it.
    fn best_by_cuts(&self) -> Vec<(f64, Vec<usize>)> {
        let last = self.edges.len() - 1;
        let bins: Vec<Vec<f64>> =
            (0..=last).map(|to| (0..to).map(|from| self.bin(from, to)).collect()).collect();
        // The best way to cover the sample up to each edge with the present number of cuts.
        let mut best: Vec<(f64, Vec<usize>)> =
            bins.iter().map(|to| (to.first().copied().unwrap_or(0.0), Vec::new())).collect();
        let mut results = vec![best[last].clone()];
        for cuts in 1..last.min(MAX_BINS) {
            for to in (cuts + 1..=last).rev() {
                let ways = (cuts..to).map(|from| (best[from].0 + bins[to][from], from));
                if let Some((cost, from)) = ways.min_by(|a, b| a.0.total_cmp(&b.0)) {
                    best[to] = (cost, [&best[from].1[..], &[from]].concat());
                }
            }
            results.push(best[last].clone());
        }
        results
    }
}

/// The ascending cuts between the best bins for a sorted sample, which must not be empty.
pub(super) fn best_cuts(sorted: &[f64]) -> Vec<f64> {
    let costs = Costs::new(sorted);
    let total = |way: &(f64, Vec<usize>)| way.0 + costs.model(way.1.len());
    let best = costs.best_by_cuts().into_iter().min_by(|a, b| total(a).total_cmp(&total(b)));
    best.into_iter().flat_map(|way| way.1).map(|edge| costs.edges[edge].0).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::estimator::samples::{ascending, normal};
    use crate::sketch::kernels::sort;

    fn two_humps(count: usize) -> Vec<f64> {
        let mut values: Vec<f64> =
            normal(count, 1).iter().zip([10.0, 30.0].iter().cycle()).map(|(v, m)| v + m).collect();
        sort(&mut values);
        values
    }

    #[test]
    fn three_cuts_match_exhaustive_search() {
        let costs = Costs::new(&two_humps(40));
        let last = costs.edges.len() - 1;
        let mut least = f64::INFINITY;
        for a in 1..last {
            for b in a + 1..last {
                for c in b + 1..last {
                    least = least.min(
                        costs.bin(0, a) + costs.bin(a, b) + costs.bin(b, c) + costs.bin(c, last),
                    );
                }
            }
        }
        assert!((costs.best_by_cuts()[3].0 - least).abs() < 1e-9);
    }

    #[test]
    fn cuts_fall_where_the_density_changes() {
        assert_eq!(best_cuts(&ascending(1_000)), [0.0; 0]);
        assert_eq!(best_cuts(&[7.0; 1_000]), [0.0; 0]);
        let cuts = best_cuts(&two_humps(1_000));
        let valley =
            |pair: &[f64]| (11.0..14.0).contains(&pair[0]) && (26.0..29.0).contains(&pair[1]);
        assert!(cuts.windows(2).any(valley), "{cuts:?}");
    }
}
