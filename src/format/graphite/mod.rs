//! What statsd sends to Graphite: the paths, the fields of a timer, and the bytes on the wire.

mod namespace;
mod payload;
mod timer_field;
mod timer_values;

pub use namespace::{GraphiteKey, Leaf, Namespace};
pub use payload::Payload;
pub use timer_field::{Histogram, Measure, Percentile, TimerField, TimerPlan};
pub use timer_values::TimerValues;
