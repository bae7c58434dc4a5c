//! Turns bytes into the model and back. It opens no file or socket.

pub mod archive;
pub mod delivery;
pub mod graphite;
pub mod prometheus;
pub mod statsd;
pub mod table;
