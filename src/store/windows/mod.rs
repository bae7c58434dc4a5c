//! The layout of windows on disk. No other module knows their keys or records.

pub mod plan;
pub mod record;
mod rollup;
