//! The engine's view and cursor, over anything that SlateDB can read.

use std::sync::Arc;
use std::time::{Duration, Instant};

use slatedb::config::ScanOptions;
use slatedb::{DbIterator, DbReadOps, KeyValue};

use super::transport::Failures;
use super::wait;
use crate::store::StoreError;
use crate::store::kv::{Cursor, Entry, KvSnapshot};

/// How long a view can be read. After that the tables that it began with may have been deleted, and
/// later compactions may drop the windows that have expired since, so it could come out short.
pub const VIEW_LIFETIME: Duration = Duration::from_secs(15 * 60);

/// How much of a table a bulk cursor asks the bucket for at once.
const READ_AHEAD_BYTES: usize = 512 << 10;

/// The keys of one database, for [`VIEW_LIFETIME`].
pub struct View<R> {
    /// `None` has no keys.
    source: Option<Arc<R>>,
    failures: Arc<Failures>,
    pub(super) expires_at: Instant,
}

impl<R> View<R> {
    pub fn new(source: Option<Arc<R>>, failures: Arc<Failures>) -> Self {
        Self { source, failures, expires_at: Instant::now() + VIEW_LIFETIME }
    }

    /// Waits for `work`, whose result counts only if the view is still alive afterwards.
    fn read<T>(
        &self,
        work: impl Future<Output = Result<T, slatedb::Error>>,
    ) -> Result<T, StoreError> {
        let (result, now) = (wait(work), Instant::now());
        if now >= self.expires_at {
            return Err(StoreError::Shared(format!(
                "one read of a bucket may last {} minutes: ask for fewer series or a shorter range",
                VIEW_LIFETIME.as_secs() / 60
            )));
        }
        result.map_err(|error| match error {
            // It timed out, while SlateDB retried a request.
            StoreError::Shared(_) => self.failures.of_reads(now).map_or(error, StoreError::Shared),
            _ => error,
        })
    }
}

impl<R: DbReadOps + Send + Sync> KvSnapshot for View<R> {
    fn cursor(&self) -> Box<dyn Cursor + '_> {
        Box::new(SlateCursor { view: self, end: None, iterator: None, entry: Ok(None) })
    }

    fn bulk_cursor(&self, end: &[u8]) -> Box<dyn Cursor + '_> {
        Box::new(SlateCursor {
            view: self,
            end: Some(end.to_vec()),
            iterator: None,
            entry: Ok(None),
        })
    }

    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        let Some(source) = &self.source else { return Ok(None) };
        Ok(self.read(source.get(key))?.map(Vec::from))
    }
}

struct SlateCursor<'a, R> {
    view: &'a View<R>,
    /// Only a bulk cursor has one.
    end: Option<Vec<u8>>,
    iterator: Option<DbIterator>,
    entry: Result<Option<KeyValue>, StoreError>,
}

impl<R: DbReadOps + Send + Sync> SlateCursor<'_, R> {
    /// Starts a new scan. SlateDB 0.18's own `seek` loses the entry that merging has read ahead.
    async fn move_to(&mut self, key: &[u8]) -> Result<Option<KeyValue>, slatedb::Error> {
        let Some(source) = &self.view.source else { return Ok(None) };
        let iterator = match &self.end {
            Some(end) if key >= &end[..] => return Ok(None),
            Some(end) => {
                let options =
                    ScanOptions { read_ahead_bytes: READ_AHEAD_BYTES, ..ScanOptions::default() };
                source.scan_with_options(key.to_vec()..end.clone(), &options).await?
            }
            None => {
                let options = ScanOptions { cache_blocks: true, ..ScanOptions::default() };
                source.scan_with_options(key.to_vec().., &options).await?
            }
        };
        self.iterator.insert(iterator).next().await
    }
}

impl<R: DbReadOps + Send + Sync> Cursor for SlateCursor<'_, R> {
    fn seek(&mut self, key: &[u8]) {
        if !matches!(&self.entry, Ok(Some(entry)) if entry.key == key) {
            let view = self.view;
            self.entry = view.read(self.move_to(key));
        }
    }

    fn advance(&mut self) {
        if let Some(iterator) = &mut self.iterator {
            self.entry = self.view.read(iterator.next());
        }
    }

    fn entry(&self) -> Result<Option<Entry<'_>>, StoreError> {
        let entry = self.entry.as_ref().map_err(Clone::clone)?;
        Ok(entry.as_ref().map(|entry| (&entry.key[..], &entry.value[..])))
    }
}
