//! The engine on this node's own SlateDB database.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::RwLock;
use slatedb::admin::Admin;
use slatedb::config::{
    CompactionWorkerOptions, CompactorOptions, CompressionCodec, FlushOptions, FlushType,
};
use slatedb::{CloseReason, CompactorBuilder, Db, SstBlockSize, WriteBatch};

use super::read::{VIEW_LIFETIME, View};
use super::storage::ObjectStorage;
use super::sweep::{self, Sweeper};
use super::{Merger, block_on, runtime, wait};
use crate::base::random;
use crate::model::NodeName;
use crate::store::kv::{Durability, KvSnapshot, KvStore, Transaction};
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
    /// What this process left in the probe object, which every writer overwrites before it starts.
    mark: String,
    /// Attempts to reopen `db` that failed. Each may have claimed an epoch first.
    failed_reopens: AtomicU64,
    /// Whether an attempt found that another writer has taken over.
    is_fenced: AtomicBool,
}

/// What opening the database takes.
struct Parts {
    bucket: Arc<ObjectStorage>,
    node: NodeName,
    sweeper: Arc<Sweeper>,
    damage: Arc<Damage>,
}

impl Writer {
    /// Opens or creates the database of `node`, and enters it in the list of nodes.
    pub fn open(
        bucket: Arc<ObjectStorage>,
        node: NodeName,
        damage: Arc<Damage>,
    ) -> Result<Self, StoreError> {
        let parts = Parts { bucket, node, sweeper: Arc::default(), damage };
        let mark = format!("{:016x}", random());
        // SlateDB would retry for ever if the keys allowed only reading.
        wait(parts.bucket.probe(&parts.node, &mark))?;
        let db = RwLock::new(parts.open(None)?);
        let (failed_reopens, is_fenced) = Default::default();
        Ok(Self { db, parts, mark, failed_reopens, is_fenced })
    }

    /// Opens the database again after `closed` has failed, unless another writer has taken over.
    fn reopen(&self, closed: &Db) -> Result<Db, StoreError> {
        let Parts { bucket, node, .. } = &self.parts;
        let _context = runtime()?.enter();
        let admin = Admin::builder(bucket.database(node).0, bucket.objects.clone()).build();
        let Some(manifest) = wait(admin.read_manifest(None))? else {
            // Opening it would start an empty one.
            return Err(StoreError::Shared(format!("the database of node {node} is missing")));
        };
        let (held, stored) = (closed.manifest().writer_epoch(), manifest.writer_epoch());
        if stored > held {
            // The mark is read after the epoch: if it is still ours, nobody else can have claimed that.
            let may_be_ours = stored - held <= self.failed_reopens.load(Ordering::Relaxed);
            if !may_be_ours || !wait(bucket.has_mark(node, &self.mark))? {
                return Err(StoreError::Fenced);
            }
        }
        self.failed_reopens.fetch_add(1, Ordering::Relaxed);
        let db = self.parts.open(Some(stored.max(held)))?;
        self.failed_reopens.store(0, Ordering::Relaxed);
        Ok(db)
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
        if let Err(error) = self.resume(&db) {
            // Its tasks would otherwise run on beside those of the next attempt.
            let _ = wait(db.close());
            return Err(error);
        }
        runtime()?.spawn(keep_announcing(db.clone(), bucket.clone(), node.clone()));
        runtime()?.spawn(keep_flushing(db.clone()));
        Ok(db)
    }

    /// Reads the list of expired keys from a database that has just been opened, and announces it.
    fn resume(&self, db: &Db) -> Result<(), StoreError> {
        let Self { bucket, node, sweeper, damage } = self;
        if let Some(stored) = wait(db.get(sweep::KEY))? {
            match serde_json::from_slice(&stored) {
                Ok(ranges) => sweeper.set_latest(ranges),
                Err(error) => damage.report(format_args!("the list of expired keys: {error}")),
            }
        }
        let durable = db.status().durable_seq;
        for (name, entry) in wait(bucket.list_nodes())? {
            if name == *node && entry.durable > durable {
                damage.report(format_args!(
                    "node {node} had stored {} commits, and only {durable} are left in the bucket",
                    entry.durable
                ));
            }
        }
        wait(bucket.announce(node, durable))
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
        // For so long, the tables that a compaction has replaced are kept.
        checkpoint_lifetime: VIEW_LIFETIME,
        worker: Some(worker),
        ..CompactorOptions::default()
    }
}

/// Tells followers how far they must have read, until the database closes.
async fn keep_announcing(db: Db, bucket: Arc<ObjectStorage>, node: NodeName) {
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

impl KvStore for Writer {
    fn begin(&self) -> Box<dyn Transaction + '_> {
        let (batch, expired) = (WriteBatch::new(), Vec::new());
        Box::new(SlateTransaction { writer: self, batch, expired, failure: None })
    }

    fn snapshot(&self) -> Result<Box<dyn KvSnapshot + '_>, StoreError> {
        if self.is_fenced.load(Ordering::Relaxed) {
            return Err(StoreError::Fenced);
        }
        Ok(Box::new(View::new(Some(self.db().snapshot()?), self.parts.bucket.failures.clone())))
    }

    fn check_open(&self) -> Result<(), StoreError> {
        self.snapshot().map(drop)
    }

    fn recover(&self) -> Result<(), StoreError> {
        let db = self.db();
        let is_open_or_fenced =
            matches!(db.status().close_reason, None | Some(CloseReason::Fenced));
        if is_open_or_fenced || self.is_fenced.load(Ordering::Relaxed) {
            return self.check_open();
        }
        let reopened = self.reopen(&db);
        self.is_fenced.store(matches!(reopened, Err(StoreError::Fenced)), Ordering::Relaxed);
        *self.db.write() = reopened?;
        Ok(())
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

    /// Every commit is durable: after [`KvStore::recover`], none that succeeded may be missing.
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
