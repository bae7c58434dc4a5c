//! Where a flush goes besides the store.

use serde::{Deserialize, Serialize};

/// The `[backends]` table of the config file.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {}

/// The configured backends.
pub struct Backends {}

/// The backends' part of `/api/v1/status`.
#[derive(Debug, Serialize)]
pub struct BackendsStatus {}

impl Backends {
    /// The present figures.
    pub fn status(&self) -> BackendsStatus {
        BackendsStatus {}
    }
}
