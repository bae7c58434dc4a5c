//! Algorithms that follow one stream and are never stored, and one interface over them and the stored kinds.

mod algorithm;
mod change;
mod elastic;
mod gk;
mod gk_kg;
mod instance;
mod kll_gk;
mod linear;
mod mdl;
mod p2;
#[cfg(test)]
mod properties;
mod ranks;
mod rss;
mod sampler_kll;
#[cfg(test)]
pub mod samples;
mod sessions;
mod smooth;

pub use algorithm::Algorithm;
pub use change::{CHANGE_QUANTILES, Change, ChangeDetector};
pub use instance::Estimator;
pub use mdl::MAX_BINS;
pub use ranks::{exact_quantile, rank_error};
pub use rss::RssShape;
pub use sessions::{OpenSessions, SessionLimits};
pub use smooth::{Smoother, Smoothing};

/// A named generator rather than `SmallRng`, so that a seed gives the same answers everywhere.
type Random = rand::rngs::Xoshiro256PlusPlus;

/// What every algorithm in this folder can do.
trait Streaming: Send {
    /// Takes a finite value other than negative zero.
    fn insert(&mut self, value: f64);

    /// Estimates quantiles from 0 to 1, once there is a value.
    fn quantiles(&mut self, qs: &[f64]) -> Vec<f64>;

    /// The memory in use, with buffers at their full size.
    fn bytes(&self) -> usize;

    /// Inserts many values for the price of one dynamic call.
    fn extend(&mut self, values: &[f64]) {
        for value in values.iter().filter(|value| value.is_finite()) {
            self.insert(value + 0.0);
        }
    }
}
