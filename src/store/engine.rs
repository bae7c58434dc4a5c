//! The narrow interface to a key-value engine. Keys order bytewise.

use std::path::Path;

use super::StoreError;

/// An ordered key-value store whose values merge by [`super::record::merge`].
pub trait Engine: Send + Sync {
    /// Starts a group of changes.
    fn begin(&self) -> Box<dyn Transaction + '_>;

    /// A view that later changes do not affect.
    fn snapshot(&self) -> Result<Box<dyn Snapshot + '_>, StoreError>;

    /// Gives back the space of the deleted keys in `from..to`. May take seconds.
    fn reclaim(&self, from: &[u8], to: &[u8]);

    /// Writes a consistent copy to `directory`, which must not exist.
    fn back_up(&self, directory: &Path) -> Result<(), StoreError>;

    /// Tries to make commits possible again after one has failed. The caller must hold no snapshot.
    fn recover(&self) -> Result<(), StoreError>;

    /// Replaces the contents with what `copy` writes, reading from the old. For when damage stops writes.
    fn rebuild(&self, copy: &Copier<'_>) -> Result<(), StoreError>;
}

/// Fills a new engine from a snapshot of the old one.
pub type Copier<'a> = dyn Fn(&dyn Snapshot, &dyn Engine) -> Result<(), StoreError> + 'a;

/// Changes that take effect together, in order, or not at all.
pub trait Transaction {
    /// Replaces a value.
    fn put(&mut self, key: &[u8], value: &[u8]);

    /// Merges a record into whatever the key holds.
    fn merge(&mut self, key: &[u8], value: &[u8]);

    /// Removes a key.
    fn delete(&mut self, key: &[u8]);

    /// Removes the keys in `from..to`.
    fn delete_range(&mut self, from: &[u8], to: &[u8]);

    /// Applies the changes. A crash may undo the latest commits, but never a synced one or any before it.
    fn commit(self: Box<Self>, durability: Durability) -> Result<(), StoreError>;
}

/// Whether a commit waits for the disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Durability {
    /// It survives a power cut.
    Synced,
    /// It can be done again.
    Buffered,
}

/// The keys as they stood at one moment.
pub trait Snapshot: Sync {
    /// A cursor that is not yet on any key.
    fn cursor(&self) -> Box<dyn Cursor + '_>;

    /// The value of one key.
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError>;
}

/// A key and its value.
pub type Entry<'a> = (&'a [u8], &'a [u8]);

/// Walks keys in ascending order. After an error it is of no more use.
pub trait Cursor: Send {
    /// Moves to the first key at or after `key`.
    fn seek(&mut self, key: &[u8]);

    /// Moves to the next key. The cursor must be on one.
    fn advance(&mut self);

    /// The current key and value, or `None` past the last.
    fn entry(&self) -> Result<Option<Entry<'_>>, StoreError>;
}
