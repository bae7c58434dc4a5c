//! Encoded windows of many series: what a flush hands to the store and the backends.

use std::sync::Arc;

use super::{
    Aggregate, BatchId, Event, Gauge, MetricType, SeriesKey, SeriesRef, SeriesTable, Unit, Window,
};
use crate::base::codec::{DecodeError, Reader, ensure, put_varint};
use crate::base::{TimeRange, prefetch};

/// One window. A flush may have millions, so it is small.
#[derive(Debug)]
struct Record {
    series: u32,
    /// An index of `Batch::spans`.
    span: u32,
    /// Where its aggregate ends in `Batch::bytes`. The aggregate's length follows, as a varint.
    end: usize,
}

/// Windows and events that are written together or not at all.
#[derive(Debug, Default)]
pub struct Batch {
    /// The head shares its own table with the batch of a flush.
    series: Arc<SeriesTable>,
    records: Vec<Record>,
    /// Consecutive records with one span share it.
    spans: Vec<TimeRange>,
    bytes: Vec<u8>,
    /// The annotations that arrived with the windows.
    pub events: Vec<Event>,
    /// Gauges that were told to forget their current value. Their history stays.
    pub forgotten_gauges: Vec<SeriesKey>,
    /// For the backends: the values of gauges that statsd merges, where deltas make those differ from their own.
    pub merged_gauges: Vec<(SeriesKey, Gauge)>,
    /// The delivery's id, if an agent sent the batch.
    pub id: Option<BatchId>,
}

/// One window of a [`Batch`], still encoded.
#[derive(Clone, Copy, Debug)]
pub struct BatchWindow<'a> {
    pub series: SeriesRef<'a>,
    pub unit: Unit,
    pub span: TimeRange,
    /// What [`Aggregate::encode`] wrote.
    pub aggregate: &'a [u8],
}

impl BatchWindow<'_> {
    pub fn decode(&self) -> Result<Window, DecodeError> {
        let mut reader = Reader::new(self.aggregate);
        let aggregate = Aggregate::decode(&mut reader)?;
        ensure(reader.is_empty(), "other bytes follow a summary")?;
        Ok(Window { start: self.span.from, end: self.span.to, aggregate })
    }
}

impl Batch {
    /// An empty batch with room for `windows` windows and `bytes` bytes of aggregates.
    pub fn with_capacity(windows: usize, bytes: usize) -> Self {
        Self {
            records: Vec::with_capacity(windows),
            bytes: Vec::with_capacity(bytes),
            ..Self::default()
        }
    }

    /// Adds a window, unless the table of series is full.
    #[must_use]
    pub fn push(&mut self, series: SeriesRef<'_>, window: &Window) -> bool {
        self.index_of(series).map(|index| self.push_indexed(index, window)).is_some()
    }

    /// Adds a window whose aggregate is encoded already, unless the table of series is full.
    #[must_use]
    pub fn push_encoded(&mut self, window: BatchWindow<'_>) -> bool {
        self.index_of(window.series).map(|index| self.push_encoded_at(index, window)).is_some()
    }

    /// Adds an encoded window, with its unit, to the series that [`Batch::index_of`] gave `index`.
    pub fn push_encoded_at(&mut self, index: u32, window: BatchWindow<'_>) {
        if self.series.unit(index) != window.unit {
            Arc::make_mut(&mut self.series).set_unit(index, window.unit);
        }
        self.push_with(index, window.span, |bytes| bytes.extend_from_slice(window.aggregate));
    }

    /// Adds a window of the series at `index` in the table that [`Batch::set_series`] will bring.
    pub fn push_indexed(&mut self, index: u32, window: &Window) {
        let span = window.span();
        self.push_with(index, span, |bytes| window.aggregate.encode(bytes));
    }

    /// The index of `series`, which is added if it is new. `None` if the table is full.
    pub fn index_of(&mut self, series: SeriesRef<'_>) -> Option<u32> {
        self.series.get(series).or_else(|| Arc::make_mut(&mut self.series).push(series))
    }

    fn push_with(&mut self, index: u32, span: TimeRange, write: impl FnOnce(&mut Vec<u8>)) {
        let offset = self.bytes.len();
        write(&mut self.bytes);
        let end = self.bytes.len();
        put_varint(&mut self.bytes, (end - offset) as u64);
        let span = TimeRange { to: span.to.min(span.from + i64::from(u32::MAX)), ..span };
        if self.spans.last() != Some(&span) {
            self.spans.push(span);
        }
        self.records.push(Record { series: index, span: self.spans.len() as u32 - 1, end });
    }

    /// Names the series of the windows from [`Batch::push_indexed`].
    pub fn set_series(&mut self, series: impl Into<Arc<SeriesTable>>) {
        self.series = series.into();
    }

    /// Orders the windows by series and start.
    pub fn finish(&mut self) {
        self.records.sort_by_key(|record| (record.series, self.spans[record.span as usize].from));
    }

    /// The series that have windows here, and perhaps others.
    pub fn series(&self) -> &SeriesTable {
        &self.series
    }

    /// Every window.
    pub fn windows(&self) -> impl ExactSizeIterator<Item = BatchWindow<'_>> {
        (0..self.records.len()).map(|position| self.window(position))
    }

    /// The windows in runs of one series, so that the work for a name is not done again for each.
    pub fn runs(
        &self,
    ) -> impl Iterator<Item = (SeriesRef<'_>, impl Iterator<Item = BatchWindow<'_>>)> {
        let mut end = 0;
        self.records.chunk_by(|a, b| a.series == b.series).map(move |run| {
            end += run.len();
            (self.series.at(run[0].series), (end - run.len()..end).map(|it| self.window(it)))
        })
    }

    /// For each run of a gauge's windows, their aggregates merged.
    pub fn gauges(&self) -> impl Iterator<Item = (SeriesRef<'_>, Gauge)> {
        let runs = self.runs().filter(|(series, _)| series.kind == MetricType::Gauge);
        runs.filter_map(|(series, windows)| {
            let mut gauges = windows.filter_map(|window| match window.decode().ok()?.aggregate {
                Aggregate::Gauge(gauge) => Some(gauge),
                _ => None,
            });
            let mut merged = gauges.next()?;
            gauges.for_each(|gauge| merged.merge(&gauge));
            Some((series, merged))
        })
    }

    /// The window at `position` in [`Batch::windows`].
    #[inline]
    pub fn window(&self, position: usize) -> BatchWindow<'_> {
        let record = &self.records[position];
        let (before, after) = self.bytes.split_at(record.end);
        let length = Reader::new(after).varint().unwrap_or_default() as usize;
        BatchWindow {
            series: self.series.at(record.series),
            unit: self.series.unit(record.series),
            span: self.spans[record.span as usize],
            aggregate: &before[record.end - length..],
        }
    }

    /// Prepares for reading the windows at these positions, as `SeriesTable::look_ahead` does.
    pub fn look_ahead(&self, upcoming: impl Iterator<Item = usize> + Clone) {
        let block = |distance| {
            upcoming.clone().skip(distance * SeriesTable::BLOCK).take(SeriesTable::BLOCK)
        };
        block(2).for_each(|position| prefetch(&self.records[position]));
        for record in block(1).map(|position| &self.records[position]) {
            prefetch(self.bytes.as_ptr().wrapping_add(record.end));
            prefetch(self.series.at(record.series).text.as_ptr());
        }
    }

    /// The windows of the series at `index`, once the batch is [finished](Batch::finish).
    pub fn windows_of(&self, index: u32) -> impl Iterator<Item = BatchWindow<'_>> {
        let first = self.records.partition_point(|record| record.series < index);
        let count = self.records[first..].partition_point(|record| record.series == index);
        (first..first + count).map(|position| self.window(position))
    }

    /// Whether there is nothing to write.
    pub fn is_empty(&self) -> bool {
        self.records.is_empty() && self.events.is_empty() && self.forgotten_gauges.is_empty()
    }

    /// The memory that it holds.
    pub fn heap_bytes(&self) -> usize {
        let events: usize = self.events.iter().map(Event::heap_bytes).sum();
        let windows =
            size_of_val(&self.records[..]) + size_of_val(&self.spans[..]) + self.bytes.len();
        self.series.heap_bytes() + windows + events
    }
}
