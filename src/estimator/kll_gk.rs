//! KLL with its top levels summarised by GK (Karnin, Lang and Liberty 2016, section IV-A).
//!
//! The top levels make most of KLL's error, and a deterministic summary of their input cannot be
//! unlucky. The paper gives no query: ours adds the lower GK summary to the levels beneath it.

use super::Streaming;
use super::gk::Gk;
use super::ranks::weighted_quantiles;
use super::sampler_kll::SamplerKll;

/// The paper's `s`: GK summaries sit at heights that are multiples of this.
const SPACING: usize = 3;

#[derive(Debug)]
pub(super) struct KllGk {
    epsilon: f64,
    kll: SamplerKll,
    /// At most two summaries, lowest first, each of everything that ever reached its height.
    summaries: Vec<(usize, Gk)>,
}

impl KllGk {
    pub fn new(k: usize, seed: u64) -> Self {
        let epsilon = 1.0 / k as f64;
        let summaries = vec![(0, Gk::new(epsilon, false))];
        Self { epsilon, kll: SamplerKll::new(k, 1, 0, seed), summaries }
    }
}

impl Streaming for KllGk {
    fn insert(&mut self, value: f64) {
        let (summaries, epsilon) = (&mut self.summaries, self.epsilon);
        self.kll.push(value, &mut |height, value| {
            if height < summaries[0].0 || !height.is_multiple_of(SPACING) {
                return;
            }
            if summaries.last().is_some_and(|top| top.0 < height) {
                summaries.drain(..summaries.len() - 1);
                summaries.push((height, Gk::new(epsilon, false)));
            }
            let index = usize::from(height > summaries[0].0);
            summaries[index].1.insert(value);
        });
    }

    fn quantiles(&mut self, qs: &[f64]) -> Vec<f64> {
        let (height, summary) = &mut self.summaries[0];
        let scale = (1_u64 << *height) as f64;
        let upper = summary.weighted().into_iter().map(|(value, weight)| (value, weight * scale));
        weighted_quantiles(self.kll.items(*height).chain(upper).collect(), qs)
    }

    fn bytes(&self) -> usize {
        self.kll.bytes() + self.summaries.iter().map(|(_, gk)| gk.bytes()).sum::<usize>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::estimator::samples::{fed, shuffled, worst_rank_error};

    #[test]
    fn two_summaries_sit_at_the_highest_multiples_and_no_weight_is_lost() {
        let values = shuffled(150_000, 7);
        let mut sketch = fed(KllGk::new(50, 1), &values);
        let top = (sketch.kll.height() - 1) / SPACING * SPACING;
        let heights: Vec<usize> = sketch.summaries.iter().map(|summary| summary.0).collect();
        assert_eq!(heights, [top - SPACING, top]);

        let upper: f64 = sketch.summaries[0].1.weighted().iter().map(|item| item.1).sum();
        let lower: f64 = sketch.kll.items(heights[0]).map(|item| item.1).sum();
        assert_eq!(upper * f64::from(1 << heights[0]) + lower, 150_000.0);
        assert!(worst_rank_error(&mut sketch, &values) < 2.0 / 50.0);
    }
}
