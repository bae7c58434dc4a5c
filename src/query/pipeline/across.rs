//! `sum`, `mean`, `min`, `max` and `count` across series.

use std::collections::BTreeMap;

use super::arithmetic::{Reducer, Reduction};
use super::grouping::shortened;
use super::results::{Column, Row};
use super::statistic::Statistic;
use super::tree::Measure;
use crate::model::SeriesKey;
use crate::query::{Budget, Result, Unit};

/// Whether reducing the results of `measure` gives what measuring its combined windows does.
pub fn equals_combining(reduction: Reduction, measure: &Measure<'_>) -> bool {
    let is_equal = match (reduction, &measure.statistic) {
        (Reduction::Sum, Some(Statistic::Sum | Statistic::Count))
        | (Reduction::Min, Some(Statistic::Min))
        | (Reduction::Max, Some(Statistic::Max)) => true,
        // Without a range, each coalesced series is divided by seconds of its own.
        (Reduction::Sum, Some(Statistic::Rate)) => !measure.source.is_coalesced(),
        _ => false,
    };
    is_equal && measure.above.is_none()
}

/// The partial results of each group.
pub struct Across<'a> {
    reduction: Reduction,
    budget: &'a Budget,
    /// By the text of the group's segments and tags. Results are numbers, so all types go together.
    groups: BTreeMap<String, Group>,
}

struct Group {
    /// The segments and tags that its rows share, and the first row's type.
    key: SeriesKey,
    /// The name of its rows, unless they differ.
    shared_name: Option<String>,
    /// Different statistics are kept apart.
    columns: Vec<(String, Option<Unit>, Reducer)>,
}

impl<'a> Across<'a> {
    pub fn new(reduction: Reduction, budget: &'a Budget) -> Self {
        Self { reduction, budget, groups: BTreeMap::new() }
    }

    /// Reduces `row` into the group `key`, and releases it.
    pub fn add(&mut self, key: SeriesKey, row: Row) -> Result<()> {
        let name = row.key.as_ref().name();
        let group = self.groups.entry(key.as_ref().text.to_owned()).or_insert_with(|| Group {
            key,
            shared_name: Some(name.to_owned()),
            columns: Vec::new(),
        });
        group.shared_name.take_if(|shared| shared != name);
        for (position, column) in row.columns.iter().enumerate() {
            self.budget.check()?;
            let columns = &mut group.columns;
            // Most rows have the same columns in the same order.
            let found = (position..columns.len())
                .chain(0..position.min(columns.len()))
                .find(|&index| columns[index].0 == column.stat);
            // A statistic that was asked for twice counts once.
            let is_repeat = || row.columns[..position].iter().any(|it| it.stat == column.stat);
            if found.is_some_and(|index| index < position) && is_repeat() {
                self.budget.remove_points(column.timeline.size());
                continue;
            }
            let index = found.unwrap_or(columns.len());
            if found.is_none() {
                self.budget.hold(size_of::<Group>() + size_of::<Reducer>() + 2 * name.len())?;
                columns.push((column.stat.clone(), column.unit, Reducer::new(self.reduction)));
            }
            let (_, unit, reducer) = &mut columns[index];
            unit.take_if(|unit| Some(*unit) != column.unit || self.reduction == Reduction::Count);
            self.budget.remove_points(reducer.size() + column.timeline.size());
            reducer.add(&column.timeline);
            self.budget.add_points(reducer.size())?;
        }
        Ok(())
    }

    /// A row for each group. One whose rows differ in name is called `written_name`.
    pub fn finish(self, written_name: &str) -> Result<Vec<Row>> {
        let mut rows = Vec::new();
        for Group { key, shared_name, columns: partial } in self.groups.into_values() {
            let group = key.as_ref();
            let name = Some(group.name()).filter(|name| !name.is_empty());
            let name = name.or(shared_name.as_deref()).unwrap_or(written_name);
            let mut columns = Vec::new();
            for (stat, unit, reducer) in partial {
                self.budget.check()?;
                self.budget.remove_points(reducer.size());
                let stat = shortened(format!("{}({stat})", self.reduction.name()));
                columns.push(Column { stat, alias: None, unit, timeline: reducer.finish() });
            }
            let row = Row { key: SeriesKey::new(group.kind, name, group.tags()), columns };
            self.budget.add_points(row.size())?;
            row.hold(self.budget)?;
            rows.push(row);
        }
        rows.sort_by(|a, b| a.key.cmp(&b.key));
        Ok(rows)
    }
}
