//! Where sealed batches are made durable.

use std::sync::Arc;
use std::time::Instant;

use crate::model::{Batch, Gauge, SeriesRef};
use crate::store::{Refused, Store, StoreError};

/// An agent's queue on disk.
pub trait Spool: Send + Sync {
    /// Adds all of `batches` durably, or none.
    fn write(&self, batches: &[&Batch]) -> Result<(), StoreError>;

    /// Whether it was begun with names as they were sent, and not sanitised.
    fn has_names_as_sent(&self) -> bool;

    /// The current values of gauges, as they were last saved.
    fn load_gauges(&self) -> Batch;

    /// Saves what `current` gives, if a batch has changed any gauge since the last time.
    fn save_gauges(&self, current: &dyn Fn() -> Batch) -> Result<(), StoreError>;
}

/// What the writer thread writes to.
pub enum WriteTarget {
    /// Batches only go to the backends.
    Nothing,
    /// A server's store.
    Store(Box<Store>),
    /// An agent's queue.
    Spool(Arc<dyn Spool>),
}

impl From<Store> for WriteTarget {
    fn from(store: Store) -> Self {
        Self::Store(Box::new(store))
    }
}

impl WriteTarget {
    /// The store, if it is one.
    pub fn store(&self) -> Option<&Store> {
        if let Self::Store(store) = self { Some(store) } else { None }
    }

    /// Whether it was begun with names as they were sent, and not sanitised.
    pub(super) fn has_names_as_sent(&self) -> bool {
        match self {
            Self::Store(store) => store.has_names_as_sent(),
            Self::Spool(spool) => spool.has_names_as_sent(),
            Self::Nothing => true,
        }
    }

    /// The sequence number of the latest batch that it holds.
    pub(super) fn last_sequence(&self) -> Result<u64, StoreError> {
        self.store().map_or(Ok(0), |store| Ok(store.reader()?.sequence()))
    }

    /// Visits the saved value of each gauge. Only a start reads these: after it, the head has the values.
    pub(super) fn load_gauges(
        &self,
        mut visit: impl FnMut(SeriesRef<'_>, Gauge),
    ) -> Result<(), StoreError> {
        match self {
            Self::Store(store) => store.reader()?.current_gauges(visit)?,
            Self::Spool(spool) => spool.load_gauges().gauges().for_each(|it| visit(it.0, it.1)),
            Self::Nothing => {}
        }
        Ok(())
    }

    /// As [`Store::write`].
    pub(super) fn write(&self, batches: &[(u64, &Batch)]) -> Result<Vec<Refused>, StoreError> {
        match self {
            Self::Store(store) => return store.write(batches),
            Self::Spool(spool) => {
                spool.write(&batches.iter().map(|(_, batch)| *batch).collect::<Vec<_>>())?
            }
            Self::Nothing => {}
        }
        Ok(vec![Refused::default(); batches.len()])
    }

    /// One short step of the work between writes. True if there may be more to do.
    pub(super) fn maintain(
        &self,
        now: i64,
        gauges: &dyn Fn() -> Batch,
    ) -> Result<bool, StoreError> {
        match self {
            Self::Store(store) => store.maintain(now, Instant::now()),
            Self::Spool(spool) => spool.save_gauges(gauges).map(|()| false),
            Self::Nothing => Ok(false),
        }
    }
}
