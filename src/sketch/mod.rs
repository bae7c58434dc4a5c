//! Quantile algorithms and their encodings. No I/O and no clock.
//!
//! A [`Sketch`] keeps its first values as they are. Once they are too many, it passes them in
//! bulk to the algorithm of the kind that its [`SketchSpec`] names.

mod algorithm;
mod arithmetic;
mod bulk;
mod coins;
mod compressed;
mod ddsketch;
mod estimate;
mod format;
mod iq;
pub mod kernels;
mod kll;
mod levels;
mod look_ahead;
mod merge;
mod mergeable;
mod moments;
pub mod parameters;
#[cfg(test)]
pub mod properties;
mod raw_values;
mod req;
mod rice;
mod runs;
mod saved;
pub mod spec;
mod tdigest;
mod view;

pub use arithmetic::{MAX_WEIGHT, MIN_WEIGHT, by_value, half_gap};
pub use bulk::BulkMerge;
pub use estimate::{Estimate, weight_to_reach};
pub use look_ahead::REACH;
pub use mergeable::Sketch;
pub use runs::Coding;
pub use saved::InvalidSketch;
pub use spec::SketchSpec;
pub use view::View;
