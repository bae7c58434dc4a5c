//! Finds the series that received the most values in the last minute.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, VecDeque};

use serde::Serialize;

use crate::model::{Aggregate, MetricType, SeriesKey, SeriesTable};

const LEADERS: usize = 20;
const REMEMBERED_SECONDS: i64 = 60;
const REMEMBERED_MEMTABLES: usize = 512;

/// The busiest windows of one memtable.
#[derive(Default)]
pub struct Leaders {
    /// Values and series index, with the fewest values on top.
    heap: BinaryHeap<Reverse<(u64, u32)>>,
}

impl Leaders {
    pub fn offer(&mut self, index: u32, aggregate: &Aggregate) {
        let values = match aggregate {
            Aggregate::Timer(timer) => timer.unweighted.count,
            other => other.count(),
        };
        let entry = Reverse((values as u64, index));
        if self.heap.len() < LEADERS {
            self.heap.push(entry);
        } else if let Some(mut least) = self.heap.peek_mut().filter(|least| entry.0.0 > least.0.0) {
            *least = entry;
        }
    }
}

/// One row of the status.
#[derive(Debug, Serialize)]
pub struct BusySeries {
    series: String,
    #[serde(rename = "type")]
    kind: MetricType,
    values: u64,
}

/// The leaders of recent memtables. A series counts only in the memtables that it led.
#[derive(Default)]
pub struct Busiest {
    memtables: VecDeque<(i64, Vec<(SeriesKey, u64)>)>,
}

impl Busiest {
    /// Adds the leaders of a memtable whose table is `series`.
    pub fn record(&mut self, leaders: Leaders, series: &SeriesTable, now: i64) {
        let named = leaders
            .heap
            .into_iter()
            .map(|Reverse((values, index))| (series.at(index).to_key(), values));
        self.memtables.truncate(REMEMBERED_MEMTABLES - 1);
        self.memtables.push_front((now, named.collect()));
    }

    pub fn list(&self, now: i64) -> Vec<BusySeries> {
        let mut totals: BTreeMap<&SeriesKey, u64> = BTreeMap::new();
        let recent =
            self.memtables.iter().filter(|(time, _)| (now - time).abs() <= REMEMBERED_SECONDS);
        for (series, values) in recent.flat_map(|(_, leaders)| leaders) {
            let total = totals.entry(series).or_default();
            *total = total.saturating_add(*values);
        }
        let row = |(key, values): (&SeriesKey, u64)| BusySeries {
            series: key.to_string(),
            kind: key.as_ref().kind,
            values,
        };
        let mut rows: Vec<_> = totals.into_iter().map(row).collect();
        rows.sort_by_key(|row| Reverse(row.values));
        rows.truncate(LEADERS);
        rows
    }
}
