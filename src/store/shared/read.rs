//! The engine's view and cursor, over anything that SlateDB can read.

use std::sync::Arc;

use slatedb::config::ScanOptions;
use slatedb::{DbIterator, DbReadOps, KeyValue};

use super::wait;
use crate::store::StoreError;
use crate::store::engine::{Cursor, Entry, Snapshot};

/// `None` has no keys.
pub struct View<R>(pub Option<Arc<R>>);

impl<R: DbReadOps + Send + Sync> Snapshot for View<R> {
    fn cursor(&self) -> Box<dyn Cursor + '_> {
        Box::new(SlateCursor { source: self.0.as_deref(), iterator: None, entry: Ok(None) })
    }

    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        let Some(source) = &self.0 else { return Ok(None) };
        Ok(wait(source.get(key))?.map(Vec::from))
    }
}

struct SlateCursor<'a, R> {
    source: Option<&'a R>,
    iterator: Option<DbIterator>,
    entry: Result<Option<KeyValue>, StoreError>,
}

impl<R: DbReadOps + Send + Sync> SlateCursor<'_, R> {
    /// Starts a new scan. SlateDB 0.18's own `seek` loses the entry that merging has read ahead.
    async fn move_to(&mut self, key: &[u8]) -> Result<Option<KeyValue>, slatedb::Error> {
        let Some(source) = self.source else { return Ok(None) };
        let options = ScanOptions { cache_blocks: true, ..ScanOptions::default() };
        self.iterator.insert(source.scan_with_options(key.to_vec().., &options).await?).next().await
    }
}

impl<R: DbReadOps + Send + Sync> Cursor for SlateCursor<'_, R> {
    fn seek(&mut self, key: &[u8]) {
        if !matches!(&self.entry, Ok(Some(entry)) if entry.key == key) {
            self.entry = wait(self.move_to(key));
        }
    }

    fn advance(&mut self) {
        if let Some(iterator) = &mut self.iterator {
            self.entry = wait(iterator.next());
        }
    }

    fn entry(&self) -> Result<Option<Entry<'_>>, StoreError> {
        let entry = self.entry.as_ref().map_err(Clone::clone)?;
        Ok(entry.as_ref().map(|entry| (&entry.key[..], &entry.value[..])))
    }
}
