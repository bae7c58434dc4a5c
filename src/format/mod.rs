//! Turns bytes into the model and back. It opens no file or socket.

pub mod archive;
pub mod delivery;
pub mod graphite;
#[allow(dead_code, unused_imports, reason = "the exporter and the query API are to use it")]
pub mod prometheus;
pub mod statsd;
pub mod table;
