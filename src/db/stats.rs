//! Counts what became of every line, and keeps the latest bad ones.

use std::collections::VecDeque;

use serde::Serialize;

use crate::base::{Seconds, TimeRange};

const KEPT_BAD_LINES: usize = 50;
const KEPT_BYTES_OF_LINE: usize = 300;

/// Why a line, or one value of it, was not taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum Rejection {
    #[error("{0}")]
    Malformed(&'static str),
    #[error("sanitising leaves nothing of the name")]
    NothingLeftOfName,
    #[error("the timestamp is older than every retention tier")]
    TooOld,
    #[error(
        "the timestamp is too far in the future (it must be in seconds; see ingest.max_future)"
    )]
    InFuture,
    #[error("the gauge has a later value than this change's timestamp: send the value itself")]
    LateDelta,
    #[error("a new series, while the open series are at their limit (ingest.max_series)")]
    TooManySeries,
    #[error("the open windows are at their memory limit (ingest.max_memory)")]
    OutOfMemory,
    #[error("the line was cut off: it has no line ending")]
    Unterminated,
    #[error("the frame is longer than 1 MiB")]
    FrameTooLong,
    #[error("the window is not of its series' type")]
    BadWindow,
}

impl Rejection {
    /// An error unless `time` is in the range that may be written.
    pub(super) fn check_time(time: Seconds, writable: TimeRange) -> Result<(), Self> {
        match time {
            _ if time < writable.from => Err(Self::TooOld),
            _ if time >= writable.to => Err(Self::InFuture),
            _ => Ok(()),
        }
    }
}

/// Totals since the start. Every line received is accepted, rejected or dropped by a rule.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct LineCounts {
    /// Datagrams, reads from streams, and HTTP writes.
    pub packets_received: u64,
    /// Lines that were not empty.
    pub lines_received: u64,
    /// Lines with at least one value that was not taken.
    pub lines_rejected: u64,
    /// Of the rejected lines, those refused by a limit on series or memory.
    pub lines_over_limit: u64,
    pub lines_dropped_by_rule: u64,
    pub windows_dropped_by_rule: u64,
    /// Values that were not taken, which statsd calls `bad_lines_seen`.
    pub values_rejected: u64,
}

impl LineCounts {
    pub fn lines_accepted(&self) -> u64 {
        self.lines_received - self.lines_rejected - self.lines_dropped_by_rule
    }
}

/// A rejected line, as users see it.
#[derive(Clone, Debug, Serialize)]
pub struct BadLine {
    /// When it arrived, in epoch seconds.
    pub time: i64,
    /// The line's first 300 bytes.
    pub line: String,
    pub reason: String,
}

impl BadLine {
    pub fn new(time: i64, line: &[u8], reason: Rejection) -> Self {
        Self {
            time,
            line: String::from_utf8_lossy(shortened(line)).into_owned(),
            reason: reason.to_string(),
        }
    }
}

fn shortened(line: &[u8]) -> &[u8] {
    &line[..line.len().min(KEPT_BYTES_OF_LINE)]
}

/// The counts and the latest bad lines.
#[derive(Default)]
pub struct IngestStats {
    pub counts: LineCounts,
    /// When the latest packet arrived, in epoch seconds.
    pub last_packet_at: Option<i64>,
    /// How many lines had values that may be part of their names, and the first of them.
    colon_in_name: Option<(u64, String)>,
    /// The latest bad lines, newest first. The buffers are reused, so a flood of bad lines allocates nothing.
    latest: VecDeque<(i64, Vec<u8>, Rejection)>,
}

impl IngestStats {
    pub fn note_packets(&mut self, packets: u64, now: Seconds) {
        self.counts.packets_received += packets;
        self.last_packet_at = Some(now);
    }

    /// Counts a line that never reached the parser.
    pub fn refuse_line(&mut self, time: i64, line: &[u8], reason: Rejection) {
        self.counts.lines_received += 1;
        self.counts.values_rejected += 1;
        self.reject_line(time, line, reason);
    }

    pub fn reject_line(&mut self, time: i64, line: &[u8], reason: Rejection) {
        self.counts.lines_rejected += 1;
        self.counts.lines_over_limit +=
            u64::from(matches!(reason, Rejection::TooManySeries | Rejection::OutOfMemory));
        let oldest =
            (self.latest.len() == KEPT_BAD_LINES).then(|| self.latest.pop_back()).flatten();
        let mut buffer = oldest.map(|entry| entry.1).unwrap_or_default();
        shortened(line).clone_into(&mut buffer);
        self.latest.push_front((time, buffer, reason));
    }

    /// Counts a line whose packed values look like part of its name.
    pub fn note_colon_in_name(&mut self, line: &[u8]) {
        let example = || (0, String::from_utf8_lossy(shortened(line)).into_owned());
        self.colon_in_name.get_or_insert_with(example).0 += 1;
    }

    /// Advice about settings that the traffic may need.
    pub fn hints(&self) -> Vec<String> {
        let colons = self.colon_in_name.iter().map(|(count, line)| {
            format!(
                "{count} lines such as {line:?} were read as packed values: \
                 if their names hold colons, set ingest.dialect.packed_values = false"
            )
        });
        colons.collect()
    }

    /// The latest bad lines, newest first.
    pub fn bad_lines(&self) -> impl Iterator<Item = BadLine> {
        self.latest.iter().map(|(time, line, reason)| BadLine::new(*time, line, *reason))
    }
}
