//! What can go wrong in the store, and the count of what was found damaged.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

const ALWAYS_LOGGED: u64 = 20;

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
    /// The store takes no writes.
    #[error("this server is read-only")]
    ReadOnly,
    /// It will never take another write.
    #[error("this node is fenced: another sketchd has taken over its name")]
    Fenced,
    /// The bucket cannot be used, or part of it cannot be read.
    #[error("{0}")]
    Shared(String),
    /// The engine or the disk failed.
    #[error("the store failed: {0}")]
    Engine(String),
}

impl StoreError {
    pub(crate) fn directory(path: &Path, reason: impl ToString) -> Self {
        Self::Directory { path: path.to_owned(), reason: reason.to_string() }
    }
}

/// Counts the times that a damaged record or file was met and passed over.
#[derive(Debug, Default)]
pub struct Damage {
    count: AtomicU64,
    /// The whole store's count, if this one belongs to a single reader.
    parent: Option<Arc<Damage>>,
}

impl Damage {
    /// A count for one reader, which also adds to this one.
    pub fn child(self: &Arc<Self>) -> Self {
        Self { count: AtomicU64::new(0), parent: Some(self.clone()) }
    }

    /// Counts one. The first few are logged, and later ones ever more rarely.
    pub fn report(&self, what: fmt::Arguments<'_>) {
        let count = self.count.fetch_add(1, Ordering::Relaxed) + 1;
        match &self.parent {
            Some(parent) => parent.report(what),
            None if count <= ALWAYS_LOGGED || count.is_power_of_two() => {
                log::error!("damaged data ({count} so far): {what}")
            }
            None => {}
        }
    }

    /// How many were reported.
    pub fn count(&self) -> u64 {
        self.count.load(Ordering::Relaxed)
    }
}
