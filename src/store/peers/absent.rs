//! Stands in for shared storage in a build without it.

use crate::store::kv::slate::StoreReader;
use crate::store::{Settings, Store, StoreError};

/// There is never one.
pub enum Peers {}

/// There is never one.
#[derive(Debug, serde::Serialize)]
pub enum PeersStatus {}

impl crate::base::Measured for PeersStatus {
    fn write_metrics(&self, _out: &mut String) {
        match *self {}
    }
}

/// Always an error.
pub fn open(_bucket: &str, _prefix: &str, _settings: &Settings) -> Result<Store, StoreError> {
    Err(StoreError::Shared(
        "this sketchd was built without shared storage: build it with `--features s3`".to_owned(),
    ))
}

impl Store {
    /// There is never a bucket.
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
