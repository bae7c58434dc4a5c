//! What statsd sends to Graphite: the paths, the fields of a timer, and the bytes on the wire.

mod namespace;
mod payload;
mod timer_field;
mod timer_values;

pub use namespace::{GraphiteKey, Leaf, Namespace};
pub use payload::{GraphiteProtocol, Payload};
pub use timer_field::{Histogram, Percentile, PercentileField, TimerField, TimerPlan};
pub use timer_values::TimerValues;

/// The settings that decide which paths and points a series becomes.
#[derive(Clone, Debug)]
pub struct Reporting {
    pub namespace: Namespace,
    pub timers: TimerPlan,
    /// For each type, in how many flushes a series is reported after a sample. `None` is for ever.
    pub lifetime_flushes: [Option<u32>; 4],
}
