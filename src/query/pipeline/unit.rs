//! The unit of a result.

use super::statistic::Statistic;
use crate::model::MetricType;
use crate::query::Unit;

/// The unit of `statistic` for a series of type `kind`.
pub fn unit_of(statistic: &Statistic, kind: MetricType) -> Option<Unit> {
    match statistic {
        Statistic::Rate => Some(Unit::PerSecond),
        Statistic::Ranks(_) => Some(Unit::Share),
        Statistic::Count | Statistic::Histogram(_) => None,
        _ => (kind == MetricType::Timer).then_some(Unit::Milliseconds),
    }
}
