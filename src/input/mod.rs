//! The ways in: statsd lines from sockets and requests, and archives. Each parses, and calls an `Appender`.

pub mod listen;
