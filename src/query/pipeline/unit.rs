//! The unit of a result.

use super::operator::Operator;
use super::statistic::Statistic;
use crate::db::Snapshot;
use crate::model::{self, MetricType};
use crate::query::Unit;

/// The unit of `statistic` for the windows of `operator`.
pub fn unit_of(
    statistic: &Statistic,
    operator: &Operator,
    snapshot: &Snapshot<'_>,
) -> Option<Unit> {
    match statistic {
        Statistic::Rate => Some(Unit::PerSecond),
        Statistic::Ranks(_) => Some(Unit::Share),
        Statistic::Count | Statistic::Histogram(_) => None,
        _ => reads_only_timings(operator, snapshot).then_some(Unit::Milliseconds),
    }
}

/// Whether all its series are timers sent as `ms`. Those sent as `h` or `d` may be sizes or anything else.
fn reads_only_timings(operator: &Operator, snapshot: &Snapshot<'_>) -> bool {
    match operator {
        Operator::Stored { series, .. } => {
            series.as_ref().kind == MetricType::Timer
                && snapshot.unit(series.as_ref()) == model::Unit::Milliseconds
        }
        Operator::Shifted(_, input) => reads_only_timings(input, snapshot),
        Operator::Merged(inputs, _) => inputs.iter().all(|it| reads_only_timings(it, snapshot)),
    }
}
