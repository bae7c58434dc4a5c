//! The engine on this node's own SlateDB database.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::RwLock;
use slatedb::config::{
    CompactionWorkerOptions, CompactorOptions, CompressionCodec, FlushOptions, FlushType,
};
use slatedb::{CloseReason, CompactorBuilder, Db, SstBlockSize, WriteBatch};

use super::bucket::Bucket;
use super::read::View;
use super::sweep::{self, Sweeper};
use super::{Merger, block_on, runtime, wait};
use crate::model::NodeName;
use crate::store::engine::{Durability, Engine, Snapshot, Transaction};
use crate::store::{Damage, StoreError};

const MEMTABLE_BYTES: usize = 32 << 20;
/// Until the memtable is written out, followers hold each piece of the log as a table of its own,
/// and every seek of theirs looks at them all.
const MEMTABLE_AGE: Duration = Duration::from_millis(if cfg!(test) { 50 } else { 20_000 });
/// In polls. How often the compactor looks for work.
const COMPACTOR_POLLS: u32 = 3;

pub struct Writer {
    db: RwLock<Db>,
    parts: Parts,
}

/// What opening the database takes.
struct Parts {
    bucket: Arc<Bucket>,
    node: NodeName,
    sweeper: Arc<Sweeper>,
    damage: Arc<Damage>,
}

impl Writer {
    /// Opens or creates the database of `node`, and enters it in the register.
    pub fn open(
        bucket: Arc<Bucket>,
        node: NodeName,
        damage: Arc<Damage>,
    ) -> Result<Self, StoreError> {
        let parts = Parts { bucket, node, sweeper: Arc::default(), damage };
        // SlateDB would retry for ever if the keys allowed only reading.
        wait(parts.bucket.probe(&parts.node))?;
        Ok(Self { db: RwLock::new(parts.open(None)?), parts })
    }

    fn db(&self) -> Db {
        self.db.read().clone()
    }
}

impl Parts {
    /// With `epoch`, it fails rather than fence a writer that came after that one.
    fn open(&self, epoch: Option<u64>) -> Result<Db, StoreError> {
        let Self { bucket, node, sweeper, damage } = self;
        // The builders take the runtime that they are made in.
        let _context = runtime()?.enter();
        let (path, cache_id) = bucket.database(node);
        let compactor = CompactorBuilder::new(path.clone(), bucket.objects.clone())
            .with_options(compactor_options(bucket.poll_interval))
            .with_compaction_filter_supplier(sweeper.clone());
        let builder = Db::builder(path, bucket.objects.clone())
            .with_settings(settings(bucket.poll_interval))
            .with_sst_block_size(SstBlockSize::Block8Kib)
            .with_merge_operator(Arc::new(Merger(damage.clone())))
            .with_db_cache(bucket.blocks.clone(), cache_id)
            .with_compactor_builder(compactor);
        let db = block_on(
            epoch.into_iter().fold(builder, |it, epoch| it.with_expected_epoch(epoch)).build(),
        )?;

        if let Some(stored) = wait(db.get(sweep::KEY))? {
            match serde_json::from_slice(&stored) {
                Ok(ranges) => sweeper.set_latest(ranges),
                Err(error) => damage.report(format_args!("the list of expired keys: {error}")),
            }
        }
        wait(bucket.announce(node, db.status().durable_seq))?;
        runtime()?.spawn(keep_announcing(db.clone(), bucket.clone(), node.clone()));
        runtime()?.spawn(keep_flushing(db.clone()));
        Ok(db)
    }
}

fn settings(poll_interval: Duration) -> slatedb::Settings {
    slatedb::Settings {
        // Each commit flushes the log itself.
        flush_interval: None,
        manifest_poll_interval: poll_interval,
        l0_sst_size_bytes: MEMTABLE_BYTES,
        max_unflushed_bytes: 8 * MEMTABLE_BYTES,
        l0_max_ssts: 16,
        l0_max_ssts_per_key: 16,
        compression_codec: Some(CompressionCodec::Lz4),
        ..slatedb::Settings::default()
    }
}

fn compactor_options(poll_interval: Duration) -> CompactorOptions {
    let worker = CompactionWorkerOptions {
        compactions_poll_interval: poll_interval * COMPACTOR_POLLS,
        max_concurrent_compactions: 2,
        max_subcompactions: 1,
        max_sst_size: 2 * MEMTABLE_BYTES,
        ..CompactionWorkerOptions::default()
    };
    CompactorOptions {
        poll_interval: poll_interval * COMPACTOR_POLLS,
        commit_compacted_interval: poll_interval * COMPACTOR_POLLS,
        max_concurrent_compactions: 2,
        worker: Some(worker),
        ..CompactorOptions::default()
    }
}

/// Tells followers how far they must have read, until the database closes.
async fn keep_announcing(db: Db, bucket: Arc<Bucket>, node: NodeName) {
    let mut announced = db.status().durable_seq;
    loop {
        tokio::time::sleep(bucket.poll_interval).await;
        let status = db.status();
        if status.close_reason.is_some() {
            return;
        }
        let durable = status.durable_seq;
        if durable > announced && bucket.announce(&node, durable).await.is_ok() {
            announced = durable;
        }
    }
}

/// Writes the memtable out now and then, until the database closes.
async fn keep_flushing(db: Db) {
    let mut due = Instant::now();
    while db.flush_with_options(FlushOptions { flush_type: FlushType::MemTable }).await.is_ok() {
        due = (due + MEMTABLE_AGE).max(Instant::now());
        tokio::time::sleep_until(due.into()).await;
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        let (db, Parts { bucket, node, .. }) = (self.db(), &self.parts);
        let status = db.status();
        let close = async {
            if status.close_reason.is_none() {
                bucket.announce(node, status.durable_seq).await?;
                db.close().await?;
            }
            Ok::<_, StoreError>(())
        };
        if let Err(error) = wait(close) {
            log::warn!("the store did not close cleanly, though its log is whole: {error}");
        }
    }
}

impl Engine for Writer {
    fn begin(&self) -> Box<dyn Transaction + '_> {
        let (batch, expired) = (WriteBatch::new(), Vec::new());
        Box::new(SlateTransaction { writer: self, batch, expired, failure: None })
    }

    fn snapshot(&self) -> Result<Box<dyn Snapshot + '_>, StoreError> {
        Ok(Box::new(View(Some(self.db().snapshot()?))))
    }

    fn check_open(&self) -> Result<(), StoreError> {
        self.snapshot().map(drop)
    }

    fn recover(&self) -> Result<(), StoreError> {
        let db = self.db();
        match db.status().close_reason {
            None | Some(CloseReason::Fenced) => self.check_open(),
            Some(_) => {
                let reopened = self.parts.open(Some(db.manifest().writer_epoch()))?;
                *self.db.write() = reopened;
                Ok(())
            }
        }
    }
}

struct SlateTransaction<'a> {
    writer: &'a Writer,
    batch: WriteBatch,
    expired: Vec<Range<Vec<u8>>>,
    failure: Option<StoreError>,
}

impl Transaction for SlateTransaction<'_> {
    fn put(&mut self, key: &[u8], value: &[u8]) {
        self.batch.put(key, value);
    }

    fn merge(&mut self, key: &[u8], value: &[u8]) {
        self.batch.merge(key, value);
    }

    fn delete(&mut self, key: &[u8]) {
        self.batch.delete(key);
    }

    /// Deletes the stored keys one by one.
    fn delete_range(&mut self, from: &[u8], to: &[u8]) {
        let (db, batch) = (self.writer.db(), &mut self.batch);
        let deleted = block_on(async {
            let mut keys = db.scan(from.to_vec()..to.to_vec()).await?;
            while let Some(entry) = keys.next().await? {
                batch.delete(entry.key);
            }
            Ok::<_, slatedb::Error>(())
        });
        self.failure = self.failure.take().or(deleted.err());
    }

    fn expire_range(&mut self, from: &[u8], to: &[u8]) {
        self.expired.push(from.to_vec()..to.to_vec());
    }

    /// Every commit is durable: after [`Engine::recover`], none that succeeded may be missing.
    fn commit(self: Box<Self>, _durability: Durability) -> Result<(), StoreError> {
        let Self { writer, mut batch, expired, failure } = *self;
        failure.map_or(Ok(()), Err)?;
        let mut dead = writer.parts.sweeper.latest();
        if !expired.is_empty() {
            expired.into_iter().for_each(|range| dead.add(range));
            batch.put(sweep::KEY, serde_json::json!(dead).to_string());
        }
        if !batch.is_empty() {
            let db = writer.db();
            block_on(async {
                db.write(batch).await?;
                db.flush().await
            })?;
        }
        writer.parts.sweeper.set_latest(dead);
        Ok(())
    }
}
