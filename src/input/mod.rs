//! The ways in: statsd lines from sockets and requests, and archives. Each parses, and calls an `Appender`.

mod archive;
#[cfg(any(test, fuzzing))]
pub mod differential;
#[cfg(test)]
mod fast_path_tests;
pub mod listen;
pub mod packets;
mod statsd;
#[cfg(test)]
mod tests;
pub mod turns;

use serde::{Deserialize, Serialize};

pub use archive::{deliver, import};
pub use statsd::{receive, write_lines};

use crate::db::{BadLine, Rejection};

const MAX_LISTED_ERRORS: usize = 100;

/// What became of an acknowledged write.
#[derive(Debug, Default, Deserialize, Serialize)]
pub struct WriteReport {
    /// Lines or windows that were taken, including any that a rule then dropped.
    pub accepted: u64,
    /// Lines or windows that were not taken.
    pub rejected: u64,
    /// The first 100 rejections.
    pub errors: Vec<LineError>,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct LineError {
    /// Its place in the request, from 1.
    pub number: usize,
    /// The start of its text.
    pub line: String,
    pub reason: String,
}

impl WriteReport {
    /// Counts a rejection. If it is listed, `describe` gives its number and its text.
    fn reject<Text: AsRef<[u8]>>(
        &mut self,
        reason: Rejection,
        describe: impl FnOnce() -> (usize, Text),
    ) {
        self.rejected += 1;
        if self.errors.len() < MAX_LISTED_ERRORS {
            let (number, text) = describe();
            let BadLine { line, reason, .. } = BadLine::new(0, text.as_ref(), reason);
            self.errors.push(LineError { number, line, reason });
        }
    }
}
