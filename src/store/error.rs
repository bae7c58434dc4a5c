//! What can go wrong in the store, and the tally of what was found damaged.

use std::fmt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};

/// A failure to open, read or write the store.
#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    /// The data directory cannot be used at all.
    #[error("cannot use the data directory {}: {reason}", path.display())]
    Directory {
        /// The directory.
        path: PathBuf,
        /// What is wrong with it.
        reason: String,
    },
    /// Writing would break a limit on disk space.
    #[error("{0}")]
    NoSpace(String),
    /// Stored bytes are not what was written.
    #[error("the store is damaged: {0}")]
    Damaged(String),
    /// The engine or the disk failed.
    #[error("the store failed: {0}")]
    Engine(String),
}

/// Counts the times that a damaged record or file was met and passed over.
#[derive(Debug, Default)]
pub struct Damage {
    count: AtomicU64,
}

impl Damage {
    /// Counts one, and logs ever more rarely.
    pub fn report(&self, what: fmt::Arguments<'_>) {
        let count = self.count.fetch_add(1, Ordering::Relaxed) + 1;
        if count.is_power_of_two() {
            log::error!("skipped damaged data ({count} so far; see `sketchd check`): {what}");
        }
    }

    /// How many were reported.
    pub fn count(&self) -> u64 {
        self.count.load(Ordering::Relaxed)
    }
}
