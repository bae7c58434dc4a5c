//! Time, the byte codec, threads, queues, retries, sockets and the HTTP client. It knows nothing of series.

mod bounded_queue;
pub mod codec;
mod from_str;
mod huge_pages;
pub mod memory;
mod metrics;
pub mod net;
mod prefetch;
mod priority;
mod random;
mod split;
mod throttle;
mod time;
mod time_text;

pub use bounded_queue::BoundedQueue;
pub(crate) use from_str::deserialize_from_str;
pub use huge_pages::avoid_huge_pages;
pub(crate) use metrics::metrics;
pub use metrics::{Measured, write_metric};
pub use prefetch::{nth_group, prefetch};
pub use priority::{Priority, lower_thread_priority};
pub use random::random;
pub use split::{split_at_each, split_once_at};
pub use throttle::LogThrottle;
pub use time::{Clock, Micros, Millis, Seconds, TimeRange, align_down, align_up};
pub use time_text::{DAY, Epoch, HOUR, MINUTE, WEEK, parse_duration, parse_zone, short_duration};
