//! Where a flush goes besides the store.

mod namespace;
mod settings;
mod statistic;
mod timer_figures;

use std::sync::Arc;

use parking_lot::RwLock;
use serde::Serialize;

pub use namespace::{GraphiteKey, Leaf, Namespace};
pub use settings::Settings;
pub use statistic::{Histogram, Measure, Percentile, Statistic, TimerPlan};
pub use timer_figures::TimerFigures;

/// The configured backends.
pub struct Backends {
    settings: RwLock<Arc<Settings>>,
}

/// The backends' part of `/api/v1/status`.
#[derive(Debug, Serialize)]
pub struct BackendsStatus {}

impl Backends {
    /// Backends that follow `settings`.
    pub fn new(settings: &Settings) -> Self {
        Self { settings: RwLock::new(Arc::new(settings.clone())) }
    }

    /// The settings in force, which a reload can change.
    pub fn settings(&self) -> Arc<Settings> {
        self.settings.read().clone()
    }

    /// The present figures.
    pub fn status(&self) -> BackendsStatus {
        BackendsStatus {}
    }
}
