//! Quantile algorithms and their encodings. No I/O and no clock.
//!
//! A [`Sketch`] keeps its first values as they are. Once they are too many, it passes them in
//! batches to a summary of the kind that its [`SketchSpec`] names.

mod batch;
mod bounds;
pub mod codec;
mod coins;
mod ddsketch;
mod format;
mod iq;
mod kernels;
mod kll;
mod ladder;
mod merge;
mod mergeable;
mod moments;
mod parameters;
#[cfg(test)]
mod properties;
mod req;
mod runs;
mod spec;
pub mod stream;
mod summary;
mod tdigest;
mod view;

pub use mergeable::Sketch;
pub use spec::SketchSpec;
pub use view::{Estimate, View};
