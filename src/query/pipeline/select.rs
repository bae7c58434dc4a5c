//! `above`, `below`, `top` and `bottom`: which series to keep.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::results::Row;
use super::tree::Selection;
use crate::query::{Budget, Result};

/// The rows that a selection has kept so far. The others are dropped as they come.
pub struct Selected<'a> {
    selection: Selection,
    budget: &'a Budget,
    /// By rank, and then by position in the input.
    kept: Mutex<BTreeMap<(i64, usize), Row>>,
}

impl<'a> Selected<'a> {
    pub fn new(selection: Selection, budget: &'a Budget) -> Self {
        Self { selection, budget, kept: Mutex::default() }
    }

    /// Considers the input's row number `position`. Rows may come in any order.
    pub fn offer(&self, position: usize, row: Row) {
        let (rank, limit) = match self.selection {
            Selection::Above(threshold) => {
                (row.values().any(|value| value > threshold).then_some(0.0), usize::MAX)
            }
            Selection::Below(threshold) => {
                (row.values().any(|value| value < threshold).then_some(0.0), usize::MAX)
            }
            Selection::Top(count) => (row.values().reduce(f64::max).map(|peak| -peak), count),
            Selection::Bottom(count) => (row.values().reduce(f64::min), count),
        };
        let Some(rank) = rank else {
            return row.release(self.budget);
        };
        let mut kept = self.kept.lock();
        kept.insert((sortable(rank), position), row);
        if kept.len() > limit
            && let Some((_, row)) = kept.pop_last()
        {
            row.release(self.budget);
        }
    }

    /// The rows: highest first for `top`, lowest first for `bottom`, and otherwise in the input's order.
    pub fn finish(self) -> Result<Vec<Row>> {
        let rows = self.kept.into_inner().into_values();
        rows.map(|row| row.hold(self.budget).map(|()| row)).collect()
    }
}

/// An integer that orders as `value` does.
fn sortable(value: f64) -> i64 {
    let bits = value.to_bits() as i64;
    if bits < 0 { -(bits & i64::MAX) } else { bits }
}
