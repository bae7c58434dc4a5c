//! Shared storage: each writing node owns one SlateDB database in a bucket, and follows the others'.

pub mod follower;
mod read;
#[cfg(test)]
#[path = "../../../../tests/support/seaweed.rs"]
mod seaweed;
pub mod storage;
mod sweep;
#[cfg(test)]
mod tests;
mod transport;
pub mod writer;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use slatedb::bytes::Bytes;
use slatedb::{MergeOperator, MergeOperatorError};
use tokio::runtime::Runtime;

use crate::base::{Priority, lower_thread_priority};
use crate::store::windows::record;
use crate::store::{Damage, StoreError};

/// SlateDB retries for ever, so whatever a query or a start waits for is given up after this.
pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);
/// Runs SlateDB's tasks, apart from the threads that serve HTTP and below the receivers.
static RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder.thread_name("s3").on_thread_start(|| lower_thread_priority(Priority::Flush));
    builder.enable_all().build()
});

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

/// Waits for `work`, but not past [`REQUEST_TIMEOUT`].
pub fn wait<T, E: Into<StoreError>>(
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, StoreError> {
    block_on(async {
        let silent =
            |_| StoreError::Shared(format!("the bucket gave no answer in {REQUEST_TIMEOUT:?}"));
        tokio::time::timeout(REQUEST_TIMEOUT, work).await.map_err(silent)?.map_err(Into::into)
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
