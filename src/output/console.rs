//! The console backend, which prints each flush.

use std::io::{self, Write};
use std::sync::Arc;

use super::flush_state::Entry;
use super::inspect::{Node, Samples};
use super::report::Report;
use crate::base::BoundedQueue;
use crate::model::{Aggregate, MetricType, SeriesRef};

const MAX_QUEUED_BYTES: usize = 32 << 20;
/// The most series printed of each type. Nobody reads more, and printing them would hold up Graphite.
const MAX_PRINTED_SERIES: usize = 10_000;

/// Starts the thread that writes to standard output, which may block.
pub fn start() -> io::Result<Arc<BoundedQueue<String>>> {
    BoundedQueue::start("console", MAX_QUEUED_BYTES, |texts: &BoundedQueue<String>| {
        while let Some(text) = texts.pop() {
            // A closed standard output is no reason to stop.
            let _ = io::stdout().write_all(text.as_bytes());
        }
    })
}

/// What statsd prints for a flush, except that a set shows its size.
pub fn render(report: &Report<'_>, is_pretty: bool) -> String {
    let table = |kind, describe: &dyn Fn(SeriesRef<'_>, &Entry) -> Node| {
        let printed = report.state.of(kind).take(MAX_PRINTED_SERIES);
        Node::Object(printed.map(|(it, entry)| (it.to_string(), describe(it, entry))).collect())
    };
    let mut percentiles = Samples::default();
    for percentile in &report.settings.percentiles {
        percentiles.extend([percentile.get()], 1);
    }
    let timer_data = |series: SeriesRef<'_>, entry: &Entry| {
        let (mut fields, mut bins) = (Vec::new(), Vec::new());
        report.timer_statistics(series, entry, |name, value| match name.split_once('.') {
            Some((_, bin)) => bins.push((bin.to_owned(), Node::Number(value))),
            None => fields.push((name.to_owned(), Node::Number(value))),
        });
        if !bins.is_empty() {
            let bins = if is_pretty { Node::Object(bins) } else { Node::Elided };
            fields.push(("histogram".to_owned(), bins));
        }
        Node::Object(fields)
    };
    let rate = |entry: &Entry| Node::Number(entry.value / report.seconds);
    let tables = [
        ("counters", table(MetricType::Counter, &|_, entry| Node::Number(entry.value))),
        ("timers", table(MetricType::Timer, &|_, entry| Node::List(samples(entry)))),
        ("gauges", table(MetricType::Gauge, &|_, entry| Node::Number(entry.value))),
        ("timer_data", table(MetricType::Timer, &timer_data)),
        ("counter_rates", table(MetricType::Counter, &|_, entry| rate(entry))),
        ("sets", table(MetricType::Set, &|_, entry| Node::Number(Report::set_size(entry)))),
        ("pctThreshold", Node::List(percentiles)),
    ];
    let tables = Node::Object(tables.map(|(name, table)| (name.to_owned(), table)).into());
    let time = jiff::Timestamp::from_second(report.timestamp).unwrap_or_default();
    let date = time.strftime("%a %b %d %Y %H:%M:%S GMT+0000 (Coordinated Universal Time)");
    format!("Flushing stats at  {date}\n{}\n", tables.render(is_pretty))
}

/// A timer's values in this interval.
pub fn samples(entry: &Entry) -> Samples {
    let mut samples = Samples::default();
    if let Some(Aggregate::Timer(timer)) = entry.aggregate() {
        samples.extend_sorted(&timer);
    }
    samples
}
