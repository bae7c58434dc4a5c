//! sketchd: a statsd-compatible metrics daemon whose percentiles can be merged.

mod sketch;

#[doc(hidden)]
pub mod internals;
