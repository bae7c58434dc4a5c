//! Quantile algorithms and their encodings. No I/O and no clock.
//!
//! A [`Sketch`] keeps its first values as they are. Once they are too many, it passes them in
//! batches to a summary of the kind that its [`SketchSpec`] names.

mod bounds;
mod coins;
mod compressed;
mod ddsketch;
mod format;
mod iq;
pub mod kernels;
mod kll;
mod levels;
mod merge;
mod mergeable;
mod moments;
pub mod parameters;
#[cfg(test)]
pub mod properties;
mod raw_values;
mod req;
mod runs;
pub mod spec;
mod tdigest;
pub mod view;

pub use mergeable::Sketch;
pub use spec::SketchSpec;
pub use view::{Estimate, View};
