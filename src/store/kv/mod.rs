//! The narrow interface to a key-value engine. Keys order bytewise.

pub mod rocks;
#[cfg(feature = "s3")]
pub mod slate;

use std::path::Path;

use super::StoreError;

/// An ordered key-value store whose values merge by [`super::windows::record::merge`].
pub trait KvStore: Send + Sync {
    /// Starts a group of changes.
    fn begin(&self) -> Box<dyn Transaction + '_>;

    /// A view that later changes do not affect.
    fn snapshot(&self) -> Result<Box<dyn KvSnapshot + '_>, StoreError>;

    /// Compacts `from..to`, which may take seconds. Engines that reclaim space by themselves ignore this.
    fn reclaim(&self, _from: &[u8], _to: &[u8]) {}

    /// Moves the latest changes from the log into a table, where they take less room, if it can.
    fn flush(&self) {}

    /// About how much of the local disk the tables use for the keys in `from..to`.
    fn stored_bytes(&self, _from: &[u8], _to: &[u8]) -> u64 {
        0
    }

    /// Writes a consistent copy to `directory`, which must not exist.
    fn back_up(&self, _directory: &Path) -> Result<(), StoreError> {
        Err(StoreError::Shared("only a local store can be backed up".into()))
    }

    /// An error if it has been closed for good, or until [`KvStore::recover`].
    fn check_open(&self) -> Result<(), StoreError> {
        Ok(())
    }

    /// Tries to make commits possible again after one has failed. The caller must hold no snapshot.
    fn recover(&self) -> Result<(), StoreError> {
        Ok(())
    }

    /// An error if [`KvStore::rebuild`] cannot work at present.
    fn check_rebuild(&self) -> Result<(), StoreError> {
        Err(StoreError::Damaged("only a local store can be rebuilt".into()))
    }

    /// Replaces the contents with every record that can be read and is valid. The caller must hold no
    /// snapshot, and commit nothing meanwhile.
    fn rebuild(&self, _is_valid: &RecordTest<'_>) -> Result<(), StoreError> {
        self.check_rebuild()
    }
}

/// Judges a key and its value.
pub type RecordTest<'a> = dyn Fn(&[u8], &[u8]) -> bool + 'a;

/// Changes that take effect together, in order, or not at all.
pub trait Transaction {
    /// Says about how many more changes will come, with how many bytes of keys and values.
    fn reserve(&mut self, _changes: usize, _bytes: usize) {}

    /// Replaces a value.
    fn put(&mut self, key: &[u8], value: &[u8]);

    /// Merges a record into whatever the key holds.
    fn merge(&mut self, key: &[u8], value: &[u8]);

    /// Removes a key.
    fn delete(&mut self, key: &[u8]);

    /// Removes the keys in `from..to`.
    fn delete_range(&mut self, from: &[u8], to: &[u8]);

    /// Gives up the keys in `from..to`, which are never read or written again. They may linger.
    fn expire_range(&mut self, from: &[u8], to: &[u8]) {
        self.delete_range(from, to);
    }

    /// Applies the changes. A crash may undo the latest commits, but never a synced one or any before it.
    fn commit(self: Box<Self>, durability: Durability) -> Result<(), StoreError>;
}

/// Whether a commit waits for the disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Durability {
    /// Synced: the commit survives a power cut.
    Synced,
    /// Not synced: a crash may lose it. Only for work that restarts by itself, such as rollups.
    Buffered,
}

/// The keys as they stood at one moment.
pub trait KvSnapshot: Sync {
    /// A cursor that is not yet on any key.
    fn cursor(&self) -> Box<dyn Cursor + '_>;

    /// A cursor for reading most of the keys before `end` once. It leaves the cache to queries.
    fn bulk_cursor(&self, end: &[u8]) -> Box<dyn Cursor + '_>;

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
