//! sketchd: a statsd-compatible metrics daemon whose percentiles can be merged.

mod ingest;
mod model;
mod sketch;
mod statsd;
mod store;

#[doc(hidden)]
pub mod internals;
