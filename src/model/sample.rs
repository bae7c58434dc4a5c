//! What the parser gives back.

use super::MetricType;
use crate::format::statsd::Fault;

/// One value with its type.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Value {
    /// A timing or a point of a distribution.
    Timer(f64),
    /// An increment.
    Counter(f64),
    /// A gauge's new value.
    Gauge(f64),
    /// A change to a gauge.
    GaugeDelta(f64),
    /// The hash of a set's member.
    Member(u64),
}

impl Value {
    /// The type of series that it belongs to.
    #[inline]
    pub fn kind(self) -> MetricType {
        match self {
            Self::Timer(_) => MetricType::Timer,
            Self::Counter(_) => MetricType::Counter,
            Self::Gauge(_) | Self::GaugeDelta(_) => MetricType::Gauge,
            Self::Member(_) => MetricType::Set,
        }
    }
}

/// A value and whose it is. The name and tags are as sent: [`crate::format::statsd::Namer`] checks them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sample<'a> {
    /// Everything before the first colon.
    pub name: &'a [u8],
    /// The text after `|#`, or nothing.
    pub tags: &'a [u8],
    /// Finite, and no larger than 1e100.
    pub value: Value,
    /// The reciprocal of the sample rate.
    pub weight: f64,
    /// Epoch seconds, if the line has a `|T` field.
    pub time: Option<i64>,
}

/// One part of a line. A line with several values gives several, each judged by itself.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Parsed<'a> {
    /// A good value.
    Sample(Sample<'a>),
    /// The line is for [`crate::format::statsd::parse_event`].
    Event,
    /// A bad value or line.
    Fault(Fault),
}

/// A part, with the line that it came from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Item<'a> {
    /// The whole line, without its ending.
    pub line: &'a [u8],
    /// What was read.
    pub parsed: Parsed<'a>,
}
