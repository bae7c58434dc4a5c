//! Waits for the disk on behalf of a sender, and says why a write was not acknowledged.

use std::sync::Arc;
use std::time::Duration;

use super::Db;
use super::head::{Memtable, Outcome};
use super::write_budget::Allowance;
use crate::model::{Batch, BatchId};
use crate::store::{Refused, Store, StoreError};

const WRITE_TIMEOUT: Duration = Duration::from_secs(30);

/// Why a write was not acknowledged.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum WriteError {
    #[error("nothing was written: {0}")]
    Unavailable(String),
    #[error("nothing was written: {0}")]
    BadInput(String),
    #[error("nothing was written: this server is read-only")]
    ReadOnly,
    #[error("nothing was written: an agent's batches need a server with a store")]
    NoStore,
    #[error("nothing was written: every record was rejected; the first, {0:?}: {1}")]
    AllRejected(String, String),
    #[error("this node was fenced during the write, which its replacement may or may not have")]
    Fenced,
    #[error("an earlier copy of this batch is still being written")]
    InProgress,
    #[error(
        "the data is not on disk after 30 s; it waits in memory and sending it again would count it twice"
    )]
    Pending,
    #[error("nothing was written: too much data is waiting for the disk")]
    Dropped,
    #[error(
        "{0} windows of new series were not written: the store is at its limit (store.max_series)"
    )]
    StoreFull(u64),
}

impl WriteError {
    /// Whether any of the data may be stored. A commit that failed may have reached the disk all the same.
    pub fn may_have_written(&self) -> bool {
        use WriteError::{Dropped, Fenced, InProgress, Pending, StoreFull};
        matches!(self, Pending | InProgress | Dropped | Fenced | StoreFull(_))
    }

    pub(super) fn unless_all_fit(refused: Refused) -> Result<(), Self> {
        match refused.too_many_series {
            0 => Ok(()),
            windows => Err(Self::StoreFull(windows)),
        }
    }
}

impl Db {
    /// Commits everything received so far, and waits for the disk.
    pub fn sync(&self) -> Result<(), WriteError> {
        let (mut head, now) = (self.head(), self.clock().now());
        head.advance(now);
        head.rotate(now);
        drop(head);
        self.commit(Memtable::sealed(Batch::default())).map(drop)
    }

    /// An error while it is known that a write would fail.
    pub fn check_writable(&self) -> Result<(), WriteError> {
        if self.store().is_some_and(Store::is_read_only) {
            return Err(WriteError::ReadOnly);
        }
        let problem = match self.store().map(Store::check_health) {
            Some(Err(fenced @ StoreError::Fenced)) => Some(fenced.to_string()),
            _ => self.problem(),
        };
        problem.map_or(Ok(()), |problem| Err(WriteError::Unavailable(problem)))
    }

    /// Whether an agent's delivery has been committed.
    pub fn has_delivery(&self, id: BatchId) -> Result<bool, WriteError> {
        let store = self.store().ok_or(WriteError::NoStore)?;
        store.has_batch(id).map_err(|error| WriteError::Unavailable(error.to_string()))
    }

    /// Waits for a part of the memory that acknowledged writes share.
    pub(super) fn allowance(&self, bytes: usize) -> Result<Allowance<'_>, WriteError> {
        let limit = self.head().aggregator.settings.max_memory.0 as usize;
        self.write_budget.take(bytes, limit, WRITE_TIMEOUT).ok_or_else(|| {
            WriteError::Unavailable("other writes hold all the memory (ingest.max_memory)".into())
        })
    }

    /// Makes `memtable` the one delivery in progress of an agent's session, until it is dropped or has an outcome.
    pub(super) fn claim_session(
        &self,
        session: u128,
        memtable: &Arc<Memtable>,
    ) -> Result<(), WriteError> {
        let mut claims = self.claims.lock();
        claims.retain(|_, claim| claim.upgrade().is_some_and(|it| it.outcome.get().is_none()));
        if claims.contains_key(&session) {
            return Err(WriteError::InProgress);
        }
        claims.insert(session, Arc::downgrade(memtable));
        Ok(())
    }

    /// Commits `memtable` after all that is frozen already, and waits for the disk.
    pub(super) fn commit(&self, memtable: Arc<Memtable>) -> Result<Refused, WriteError> {
        let mut head = self.head();
        head.advance(self.clock().now());
        head.freeze(memtable.clone());
        drop(head);
        self.shared.write_queue.wait_for(&memtable, WRITE_TIMEOUT);
        match memtable.outcome.get() {
            Some(&Outcome::Written(refused)) => Ok(refused),
            Some(Outcome::Dropped) => Err(WriteError::Dropped),
            Some(Outcome::Fenced) => Err(WriteError::Fenced),
            None => Err(WriteError::Pending),
        }
    }
}
