//! One value as it was received.

use super::{MetricType, Unit};
use crate::base::Seconds;

/// One value with its type.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Value {
    /// A timing or a point of a distribution.
    Timer(f64),
    Counter(f64),
    Gauge(f64),
    GaugeDelta(f64),
    /// The hash of a set's member.
    Member(u64),
}

impl Value {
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

/// One value as received. Its name and tags together are its *raw name*, which only its protocol can read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sample<'a> {
    /// The name as it was sent, which may hold tags.
    pub name: &'a [u8],
    /// The other tags as they were sent, or nothing.
    pub tags: &'a [u8],
    /// The id of the sender's container, if that is to be a tag, or nothing.
    pub container: &'a [u8],
    /// The value: finite, and no larger than 1e100.
    pub value: Value,
    /// A timer's unit. Other types have the default.
    pub unit: Unit,
    /// The reciprocal of the sample rate.
    pub weight: f64,
    /// The time that the sender gave it.
    pub time: Option<Seconds>,
}

/// How a raw name is to be spelled as a series.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Spelling {
    /// With every character that was sent.
    AsSent,
    /// As statsd would.
    Sanitized,
}

/// Stands for everything in a line but its value. Lines that differ only in their values have the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(Rust, packed(4))]
pub struct Fingerprint {
    /// Evenly spread bits, which can place the fingerprint in a table.
    pub wide: u64,
    /// More bits, which make a collision less likely still.
    pub narrow: u16,
}
