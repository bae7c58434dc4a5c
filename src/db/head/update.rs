//! A value whose series is known, on its way to an accumulator.

use crate::base::Micros;
use crate::model::{MetricType, Unit, Value};

/// What the rules and limits have made of a series.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Verdict {
    /// Nothing yet: its line must be parsed.
    #[default]
    Unknown,
    /// Its values only go to its accumulator.
    Plain,
    /// Its values change a gauge's current value first.
    Gauge,
    /// A signal sees its values first.
    Watched,
    /// A rule drops it.
    Dropped,
    /// It is new, while the open series are at their limit.
    Refused,
}

impl Verdict {
    /// Whether there is a series to store values in.
    pub fn has_series(self) -> bool {
        matches!(self, Self::Plain | Self::Gauge | Self::Watched)
    }
}

/// One value and its series, in 24 bytes.
#[derive(Clone, Copy, Debug)]
pub struct Update {
    /// The series' handle, if the verdict has a series.
    pub series: u32,
    pub verdict: Verdict,
    pub kind: MetricType,
    pub unit: Unit,
    /// Whether a gauge's number is a change.
    pub is_delta: bool,
    /// The number, or the bits of a member's hash.
    pub number: f64,
    /// The reciprocal of the sample rate. A gauge has none, and keeps its [time](Update::gauge_time) here.
    pub weight: f64,
}

impl Update {
    /// Stands in for a line that must be parsed.
    pub const UNKNOWN: Self = Self {
        series: 0,
        verdict: Verdict::Unknown,
        kind: MetricType::Timer,
        unit: Unit::Milliseconds,
        is_delta: false,
        number: 0.0,
        weight: 1.0,
    };

    /// The same with another value, which is of the same type.
    #[inline]
    pub fn with_value(self, value: Value) -> Self {
        let number = match value {
            Value::Timer(it) | Value::Counter(it) | Value::Gauge(it) | Value::GaugeDelta(it) => it,
            Value::Member(hash) => f64::from_bits(hash),
        };
        Self { number, is_delta: matches!(value, Value::GaugeDelta(_)), ..self }
    }

    #[inline]
    pub fn value(&self) -> Value {
        match self.kind {
            MetricType::Timer => Value::Timer(self.number),
            MetricType::Counter => Value::Counter(self.number),
            MetricType::Gauge if self.is_delta => Value::GaugeDelta(self.number),
            MetricType::Gauge => Value::Gauge(self.number),
            MetricType::Set => Value::Member(self.number.to_bits()),
        }
    }

    /// The same gauge, known to have taken `value` at the moment `at`.
    #[inline]
    pub fn with_gauge(self, value: f64, at: Micros) -> Self {
        Self { number: value, is_delta: false, weight: f64::from_bits(at.0 as u64), ..self }
    }

    /// The moment that [`Update::with_gauge`] was given.
    #[inline]
    pub fn gauge_time(&self) -> Micros {
        Micros(self.weight.to_bits() as i64)
    }
}
