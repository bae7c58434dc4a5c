//! Live signals: estimators that follow chosen series value by value.

use serde::Deserialize;

use crate::model::{Batch, SeriesRef, TimeRange};
use crate::statsd::Value;

/// One `[[ingest.signals]]` table.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SignalRule {}

/// Stands for the state of one watched series. Cells hold it for one slice at most.
#[derive(Clone, Copy, Debug)]
pub struct Watch(u32);

/// The state of every signal. All its methods run under the lock that receivers take.
pub struct Signals;

impl Signals {
    pub fn new(_rules: &[SignalRule]) -> Self {
        Self
    }

    /// Called when a slice first meets a series.
    pub fn watch(&mut self, _series: SeriesRef<'_>) -> Option<Watch> {
        None
    }

    /// Called for each live value of a watched series, in order. False if the value is not to be stored.
    pub fn observe(
        &mut self,
        _watch: Watch,
        _value: Value,
        _weight: f64,
        _now_micros: i64,
    ) -> bool {
        true
    }

    /// Called as each slice of `window` ends. What it adds to `batch` is stored and forwarded.
    pub fn report(
        &mut self,
        _window: TimeRange,
        _window_is_over: bool,
        _now_micros: i64,
        _batch: &mut Batch,
    ) {
    }
}
