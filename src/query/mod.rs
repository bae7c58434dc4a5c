//! The query language, its planner and its operators.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::ingest::Ingest;

/// The `[query]` table of the config file.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {}

/// Runs queries within the limits.
pub struct Engine {
    ingest: Arc<Ingest>,
}

/// The engine's part of `/api/v1/status`.
#[derive(Debug, Serialize)]
pub struct QueryStatus {}

impl Engine {
    /// An engine over everything that `ingest` has received.
    pub fn new(ingest: Arc<Ingest>, _settings: &Settings) -> anyhow::Result<Self> {
        Ok(Self { ingest })
    }

    /// The present figures.
    pub fn status(&self) -> QueryStatus {
        QueryStatus {}
    }
}
