//! The two distributions of a timer that changed, in the same bins.

use serde::{Deserialize, Serialize};

use crate::model::Timer;

const BINS: usize = 32;

/// The share of each side's values between each two edges. The outer bins take in what lies beyond them.
#[derive(Debug, Serialize, Deserialize)]
pub struct Histogram {
    edges: Vec<f64>,
    before: Vec<f64>,
    after: Vec<f64>,
}

/// To four significant digits.
pub fn rounded(number: f64) -> f64 {
    format!("{number:.3e}").parse().unwrap_or(number)
}

impl Histogram {
    /// Bins of equal width, on a logarithmic scale if all values are positive. `None` without a timer.
    pub(super) fn of(timers: [Option<&Timer>; 2]) -> Option<Self> {
        let views = timers.map(|timer| timer.map(|timer| timer.sketch.view()));
        let quantiles =
            |q| views.iter().flatten().filter_map(move |view| Some(view.quantile(q)?.value));
        let (mut low, mut high) =
            (quantiles(0.002).reduce(f64::min)?, quantiles(0.998).reduce(f64::max)?);
        if low == high {
            let margin = if low == 0.0 { 1.0 } else { low.abs() / 2.0 };
            (low, high) = (low - margin, high + margin);
        }
        let edge = |index: usize| {
            let along = index as f64 / BINS as f64;
            if low > 0.0 {
                low.powf(1.0 - along) * high.powf(along)
            } else {
                low * (1.0 - along) + high * along
            }
        };
        let edges: Vec<_> = (0..=BINS).map(edge).collect();
        let [before, after] = views.each_ref().map(|view| {
            let Some(view) = view else { return vec![0.0; BINS] };
            let inner = edges[1..BINS].iter().map(|&edge| view.rank(edge));
            let ranks: Vec<_> = [0.0].into_iter().chain(inner).chain([1.0]).collect();
            ranks.windows(2).map(|pair| rounded((pair[1] - pair[0]).max(0.0))).collect()
        });
        Some(Self { edges, before, after })
    }
}
