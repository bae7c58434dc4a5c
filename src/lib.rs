//! sketchd is a statsd-compatible metrics daemon whose percentiles can be merged.
//!
//! Most users want the binary. The library offers the binary's entry point, [`run`], and the
//! quantile [`Sketch`] that it stores:
//!
//! ```
//! use sketchd::{Sketch, SketchSpec};
//!
//! let mut monday = Sketch::new(SketchSpec::default(), 1);
//! monday.extend(&[12.3, 15.0, 480.0]);
//! let mut week = Sketch::new(SketchSpec::default(), 2);
//! week.insert(9.5);
//! week.merge(&monday);
//! assert_eq!(week.quantile(0.5).map(|median| median.value), Some(12.3));
//! ```
//!
//! [`Sketch::to_bytes`] and [`Sketch::from_bytes`] save and load one.

mod agent;
mod base;
mod cli;
mod daemon;
mod db;
mod estimator;
mod format;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod http;
mod input;
#[doc(hidden)]
pub mod internals;
mod model;
mod output;
mod query;
mod sketch;
mod store;
#[cfg(test)]
mod testing;

pub use crate::cli::run;
pub use crate::sketch::{Estimate, InvalidSketch, Sketch, SketchSpec};
