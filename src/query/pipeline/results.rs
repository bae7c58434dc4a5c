//! Results on their way through the operators that follow a statistic.

use super::arithmetic::Timeline;
use super::tree::GroupingKey;
use crate::model::SeriesKey;
use crate::query::{Budget, Result, Series, Unit};

/// What an operator that follows a statistic takes and gives.
pub struct Results<'a> {
    pub rows: Vec<Row>,
    /// The `by` that made the rows, if one did.
    pub keys: Vec<GroupingKey<'a>>,
    /// What to call a result of rows that differ in name.
    pub written_name: String,
}

/// The results of one series. Its points count in the query's budget until it is released.
pub struct Row {
    pub key: SeriesKey,
    pub columns: Vec<Column>,
}

/// One statistic of a row, such as its p99.
pub struct Column {
    pub stat: String,
    pub alias: Option<String>,
    pub unit: Option<Unit>,
    pub timeline: Timeline,
}

impl Row {
    pub fn values(&self) -> impl Iterator<Item = f64> {
        self.columns.iter().flat_map(|column| column.timeline.values())
    }

    pub fn has_points(&self) -> bool {
        self.values().next().is_some()
    }

    /// How many points it holds in memory.
    pub fn size(&self) -> usize {
        self.columns.iter().map(|column| column.timeline.size()).sum()
    }

    /// Accounts for all but its points, until the query ends.
    pub fn hold(&self, budget: &Budget) -> Result<()> {
        let bytes = size_of::<Column>() + size_of::<Series>() + self.key.as_ref().text.len();
        budget.hold(self.columns.iter().map(|column| bytes + column.stat.len()).sum())
    }

    pub fn release(self, budget: &Budget) {
        budget.remove_points(self.size());
    }

    /// A series for each column that has points.
    pub fn into_series(self) -> impl Iterator<Item = Series> {
        self.columns.into_iter().filter_map(move |Column { stat, alias, unit, timeline }| {
            let points = timeline.into_points();
            (!points.is_empty()).then(|| Series {
                key: self.key.clone(),
                stat,
                alias,
                unit,
                points,
            })
        })
    }
}
