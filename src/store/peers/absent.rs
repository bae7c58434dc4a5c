//! Stands in for shared storage in a build without it.

use crate::store::{Settings, Store, StoreError, StoreReader};

/// Has no values: this build cannot open a bucket.
pub enum Peers {}

/// Has no values, like [`Peers`].
#[derive(Debug, serde::Serialize)]
pub enum PeersStatus {}

impl crate::base::Measured for PeersStatus {
    fn write_metrics(&self, _out: &mut String) {
        match *self {}
    }
}

/// Refuses, and says how to get a build with shared storage.
pub fn open(_bucket: &str, _prefix: &str, _settings: &Settings) -> Result<Store, StoreError> {
    Err(StoreError::Shared(
        "this sketchd was built without shared storage: build it with `--features s3`".to_owned(),
    ))
}

impl Store {
    /// Always `None`: this build has no bucket.
    pub fn bucket_problem(&self) -> Option<String> {
        None
    }
}

impl Peers {
    pub fn readers(&self) -> Result<Vec<StoreReader<'_>>, StoreError> {
        match *self {}
    }

    pub fn problem(&self) -> Option<String> {
        match *self {}
    }

    pub fn status(&self) -> PeersStatus {
        match *self {}
    }
}
