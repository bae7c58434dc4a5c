//! The limits on queries.

use std::time::Duration;

use anyhow::ensure;
use bytesize::ByteSize;
use serde::Deserialize;

/// Far above any useful setting, and far below what a semaphore can count.
const MOST_QUERIES: usize = 1 << 20;

/// The `[query]` table of the config file.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[allow(missing_docs, reason = "the example config documents them")]
pub struct Settings {
    #[serde(with = "humantime_serde")]
    pub timeout: Duration,
    pub max_concurrent: usize,
    pub max_queued: usize,
    pub max_series: usize,
    pub max_points: usize,
    pub max_memory: ByteSize,
}

impl Settings {
    /// An error if a limit is out of range.
    pub fn check(&self) -> anyhow::Result<()> {
        ensure!(
            (1..=MOST_QUERIES).contains(&self.max_concurrent),
            "query.max_concurrent must be from 1 to {MOST_QUERIES}"
        );
        ensure!(self.max_queued <= MOST_QUERIES, "query.max_queued is over {MOST_QUERIES}");
        ensure!(!self.timeout.is_zero(), "query.timeout must be more than zero");
        Ok(())
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(30),
            max_concurrent: 16,
            max_queued: 256,
            max_series: 1_000_000,
            max_points: 2_000_000,
            max_memory: ByteSize::gib(1),
        }
    }
}
