//! Shared storage: each writing node owns one SlateDB database in a bucket, and follows the others'.

mod bucket;
mod fleet;
mod follower;
mod read;
#[cfg(test)]
#[path = "../../../tests/support/seaweed.rs"]
mod seaweed;
mod sweep;
#[cfg(test)]
mod tests;
mod transport;
mod writer;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use slatedb::bytes::Bytes;
use slatedb::{MergeOperator, MergeOperatorError};
use tokio::runtime::Runtime;

use self::bucket::Bucket;
pub use self::fleet::{Fleet, FleetStatus};
use self::follower::Follower;
use self::writer::Writer;
use super::{Damage, Directory, Role, Settings, Store, StoreError, record};
use crate::model::{Priority, lower_thread_priority};

/// SlateDB retries for ever, so whatever a query or a start waits for is given up after this.
const PATIENCE: Duration = Duration::from_secs(15);
const POLL_INTERVALS: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(10)..=Duration::from_secs(60);

/// Runs SlateDB's tasks, apart from the threads that serve HTTP and below the receivers.
static RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder.thread_name("s3").on_thread_start(|| lower_thread_priority(Priority::Flush));
    builder.enable_all().build()
});

/// Opens this node's database, which fences any earlier writer of it.
pub fn open(bucket: &str, prefix: &str, settings: &Settings) -> Result<Store, StoreError> {
    let refuse = |message: &str| Err(StoreError::Shared(message.to_owned()));
    if settings.max_size.is_some() {
        return refuse("store.max_size applies only to a local store");
    }
    if !POLL_INTERVALS.contains(&settings.s3.poll_interval) {
        return refuse("store.s3.poll_interval must be from 10ms to 1m");
    }
    let own = settings.node.clone().filter(|_| !settings.read_only);
    if own.is_none() && !settings.read_only {
        return refuse("a store in a bucket needs --node NAME to write, or --read-only");
    }
    let cache = settings.data_dir.join("cache");
    let lock = Directory::lock(&cache)?;
    let bucket = Arc::new(Bucket::connect(bucket, prefix, &cache, settings)?);
    let has_names_as_sent = wait(bucket.has_names_as_sent(own.is_some()))?;
    let damage = Arc::<Damage>::default();
    let mut store = match &own {
        Some(node) => {
            let writer = Writer::open(bucket.clone(), node.clone(), damage.clone())?;
            Store::load(Arc::new(writer), Role::Writer, damage, settings)?
        }
        None => Store::load(Arc::new(Follower::of_nothing()), Role::Reader, damage, settings)?,
    };
    store.fleet = Some(Fleet::new(bucket, own, settings.clone(), store.damage.clone())?);
    store.lock = Some(lock);
    store.has_names_as_sent = has_names_as_sent;
    Ok(store)
}

impl Store {
    /// The bucket's own error, while it keeps this node from storing data.
    pub fn bucket_problem(&self) -> Option<String> {
        self.fleet.as_ref().and_then(Fleet::write_problem)
    }
}

fn runtime() -> Result<&'static Runtime, StoreError> {
    RUNTIME.as_ref().map_err(|error| StoreError::Engine(format!("cannot start threads: {error}")))
}

/// Waits for `work` on any thread, for as long as it takes.
fn block_on<T, E: Into<StoreError>>(
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, StoreError> {
    let runtime = runtime()?;
    tokio::task::block_in_place(|| runtime.block_on(work)).map_err(Into::into)
}

/// Waits for `work`, but not past [`PATIENCE`].
fn wait<T, E: Into<StoreError>>(work: impl Future<Output = Result<T, E>>) -> Result<T, StoreError> {
    block_on(async {
        let silent = |_| StoreError::Shared(format!("the bucket gave no answer in {PATIENCE:?}"));
        tokio::time::timeout(PATIENCE, work).await.map_err(silent)?.map_err(Into::into)
    })
}

impl From<slatedb::Error> for StoreError {
    fn from(error: slatedb::Error) -> Self {
        match error.kind() {
            slatedb::ErrorKind::Closed(slatedb::CloseReason::Fenced) => Self::Fenced,
            _ => Self::Engine(error.to_string()),
        }
    }
}

/// [`record::merge`], for SlateDB.
struct Merger(Arc<Damage>);

impl MergeOperator for Merger {
    fn merge(
        &self,
        key: &Bytes,
        base: Option<Bytes>,
        operand: Bytes,
    ) -> Result<Bytes, MergeOperatorError> {
        self.merge_batch(key, base, &[operand])
    }

    fn merge_batch(
        &self,
        _key: &Bytes,
        base: Option<Bytes>,
        operands: &[Bytes],
    ) -> Result<Bytes, MergeOperatorError> {
        Ok(match (&base, operands) {
            (None, [only]) => only.clone(),
            _ => record::merge(base.iter().chain(operands).map(|value| &value[..]), &self.0).into(),
        })
    }
}
