//! Shows every accepted value to a part that needs more than windows.

use std::sync::Arc;

use super::head::{SeriesNames, Update};
use crate::base::prefetch;
use crate::model::{SeriesRef, Unit, Value};

/// Sees the values of sockets and writes as they arrive. Its methods run under the head's lock, so they must be brief.
pub trait Observer: Send + Sync {
    /// The token that is to stand for a series in this unit. It may be asked for again at any time.
    fn series(&self, series: SeriesRef<'_>, unit: Unit) -> u32;

    /// Accepted values, in order of arrival.
    fn values(&self, values: &[Observed]);
}

/// A value as it was sent.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Observed {
    /// What [`Observer::series`] gave for its series.
    pub token: u32,
    pub value: Value,
    /// The reciprocal of the sample rate.
    pub weight: f64,
}

/// An observer, with what the head keeps for it.
pub struct Observation {
    observer: Arc<dyn Observer>,
    /// By handle.
    tokens: Vec<Option<(u32, Unit)>>,
    undelivered: Vec<Observed>,
}

impl Observation {
    pub fn new(observer: Arc<dyn Observer>) -> Self {
        Self { observer, tokens: Vec::new(), undelivered: Vec::new() }
    }

    /// Starts to fetch the tokens that pushing `updates` will need.
    pub fn prefetch(&self, updates: &[Update]) {
        for update in updates {
            prefetch(self.tokens.as_ptr().wrapping_add(update.series as usize));
        }
    }

    /// Keeps a value for [`Observation::deliver`]. Its handle is an index of `table`.
    #[inline]
    pub fn push(&mut self, update: &Update, table: &SeriesNames) {
        let handle = update.series as usize;
        let token = match self.tokens.get(handle) {
            Some(&Some((token, unit))) if unit == update.unit => token,
            _ => {
                let token = self.observer.series(table.read().at(update.series), update.unit);
                self.tokens.resize(self.tokens.len().max(handle + 1), None);
                self.tokens[handle] = Some((token, update.unit));
                token
            }
        };
        self.undelivered.push(Observed { token, value: update.value(), weight: update.weight });
    }

    pub fn deliver(&mut self) {
        if !self.undelivered.is_empty() {
            self.observer.values(&self.undelivered);
            self.undelivered.clear();
        }
    }

    pub fn forget_tokens(&mut self) {
        self.tokens = Vec::new();
    }
}
