//! Writes what signals report as series named after the one that they follow, with its tags.

use std::fmt::{Display, Write};

use crate::base::{Micros, TimeRange};
use crate::model::{Aggregate, Batch, Counter, Event, Gauge, SeriesBuilder, SeriesRef, Window};

/// Where the signals of one window go.
pub struct Output<'a> {
    pub window: TimeRange,
    batch: &'a mut Batch,
    builder: SeriesBuilder,
    name: String,
}

impl<'a> Output<'a> {
    pub fn new(window: TimeRange, batch: &'a mut Batch) -> Self {
        Self { window, batch, builder: SeriesBuilder::default(), name: String::new() }
    }

    /// Gives the next series one more tag.
    pub fn tagged(&mut self, key: &str, value: &str) -> &mut Self {
        self.builder.tag(key, value);
        self
    }

    pub fn gauge(&mut self, series: SeriesRef<'_>, suffix: impl Display, value: f64) {
        let last_moment = Micros::from_seconds(self.window.to) - Micros(1);
        self.push(series, suffix, Aggregate::Gauge(Gauge::new(value, last_moment)));
    }

    /// A counter that was raised by one `total` times.
    pub fn counter(&mut self, series: SeriesRef<'_>, suffix: &str, total: f64) {
        self.push(series, suffix, Aggregate::Counter(Counter { count: total, sum: total }));
    }

    /// A gauge named `group.label` for each value.
    pub fn percentiles(
        &mut self,
        series: SeriesRef<'_>,
        group: &str,
        labels: &[String],
        values: impl IntoIterator<Item = f64>,
    ) {
        for (label, value) in labels.iter().zip(values) {
            self.gauge(series, format_args!("{group}.{label}"), value);
        }
    }

    pub fn event(&mut self, event: Event) {
        self.batch.events.push(event);
    }

    fn push(&mut self, series: SeriesRef<'_>, suffix: impl Display, aggregate: Aggregate) {
        self.name.clear();
        // Writing to a string cannot fail.
        let _ = write!(self.name, "{}.{suffix}", series.name());
        series.tags().for_each(|(key, value)| self.builder.tag(key, value));
        let derived = self.builder.finish(aggregate.kind(), &self.name);
        if !self
            .batch
            .push(derived, &Window { start: self.window.from, end: self.window.to, aggregate })
        {
            log::debug!("no room for the signal {derived}");
        }
    }
}
