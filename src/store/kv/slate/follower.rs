//! The engine that reads another node's database, and writes nothing to the bucket.
//!
//! SlateDB gives a follower no snapshots, so a view may see later commits than its manifest. Every
//! value still counts once: the tiers only grow between the bounds that the manifest gave, since
//! expired windows linger for longer than a view can be read.

use std::sync::Arc;

use slatedb::config::DbReaderOptions;
use slatedb::{DbReader, DbReaderMode};

use super::read::View;
use super::storage::ObjectStorage;
use super::transport::Failures;
use super::{Merger, wait};
use crate::model::NodeName;
use crate::store::kv::{Durability, KvSnapshot, KvStore, Transaction};
use crate::store::{Damage, StoreError};

pub struct Follower {
    reader: Option<Arc<DbReader>>,
    failures: Arc<Failures>,
}

impl Follower {
    /// Starts to follow the database of `node`.
    pub fn open(
        bucket: &ObjectStorage,
        node: &NodeName,
        damage: Arc<Damage>,
    ) -> Result<Self, StoreError> {
        let (path, cache_id) = bucket.database(node);
        let options = DbReaderOptions {
            manifest_poll_interval: bucket.poll_interval,
            ..DbReaderOptions::default()
        };
        let builder = DbReader::builder(path, bucket.objects.clone())
            .with_reader_mode(DbReaderMode::FollowLatest)
            .with_options(options)
            .with_merge_operator(Arc::new(Merger(damage)))
            .with_db_cache(bucket.blocks.clone(), cache_id);
        let reader = Some(Arc::new(wait(builder.build())?));
        Ok(Self { reader, failures: bucket.failures.clone() })
    }

    /// An empty store, for a node that only reads its peers.
    pub fn of_nothing() -> Self {
        Self { reader: None, failures: Arc::default() }
    }

    /// SlateDB's number for the latest write in view.
    pub fn position(&self) -> u64 {
        self.reader.as_ref().map_or(0, |reader| reader.status().durable_seq)
    }

    /// Stops polling. Reads fail from now on.
    pub fn close(&self) {
        if let Some(Err(error)) = self.reader.as_ref().map(|reader| wait(reader.close())) {
            log::debug!("cannot stop following a node: {error}");
        }
    }
}

impl KvStore for Follower {
    fn begin(&self) -> Box<dyn Transaction + '_> {
        Box::new(Refusal)
    }

    fn snapshot(&self) -> Result<Box<dyn KvSnapshot + '_>, StoreError> {
        Ok(Box::new(View::new(self.reader.clone(), self.failures.clone())))
    }
}

struct Refusal;

impl Transaction for Refusal {
    fn put(&mut self, _key: &[u8], _value: &[u8]) {}

    fn merge(&mut self, _key: &[u8], _value: &[u8]) {}

    fn delete(&mut self, _key: &[u8]) {}

    fn delete_range(&mut self, _from: &[u8], _to: &[u8]) {}

    fn commit(self: Box<Self>, _durability: Durability) -> Result<(), StoreError> {
        Err(StoreError::ReadOnly)
    }
}
