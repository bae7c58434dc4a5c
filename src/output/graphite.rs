//! The Graphite backend: one connection for each flush, behind a queue that bridges outages.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::carbon::{Chunk, GraphiteStatus, Sender};
use super::report::Report;
use super::settings::GraphiteSettings;
use crate::base::{BoundedQueue, Clock};
use crate::format::graphite::{GraphiteKey, GraphiteProtocol, Leaf, Namespace, Payload};
use crate::model::MetricType;

pub struct Graphite {
    protocol: GraphiteProtocol,
    chunks: Arc<BoundedQueue<Chunk>>,
    status: Arc<Mutex<GraphiteStatus>>,
}

impl Graphite {
    /// Starts the sender's thread, unless Graphite has no address.
    pub fn start(
        settings: &GraphiteSettings,
        interval: Duration,
        clock: &Clock,
    ) -> io::Result<Option<Self>> {
        let Some(address) = settings.address.get() else { return Ok(None) };
        let status = Arc::new(Mutex::new(GraphiteStatus::at(clock.seconds())));
        let max_bytes = settings.max_queued.0 as usize;
        let sender = Sender::new(address, interval, max_bytes, status.clone(), clock.clone());
        let chunks = BoundedQueue::start("graphite", max_bytes, move |chunks| sender.run(chunks))?;
        Ok(Some(Self { protocol: settings.protocol, chunks, status }))
    }

    /// Queues a flush, chunk by chunk, so that a large one is never in memory whole.
    pub fn send(&self, report: &Report<'_>) {
        let started = Instant::now();
        let (namespace, mut points) = (&report.settings.namespace, self.points(report));

        let status = self.status();
        points.key = GraphiteKey { name: namespace.self_prefix.clone(), tags: String::new() };
        for (name, value) in [
            ("numStats", report.state.count() as f64),
            ("graphiteStats.calculationtime", started.elapsed().as_millis() as f64),
            ("processing_time", report.merging.as_millis() as f64),
            ("graphiteStats.last_exception", status.last_exception as f64),
            ("graphiteStats.last_flush", status.last_flush as f64),
            ("graphiteStats.flush_time", status.flush_time as f64),
            ("graphiteStats.flush_length", status.flush_length as f64),
        ] {
            points.push(Leaf::Own(name), value);
        }
        self.queue(points.payload.take(), true);
    }

    /// Queues the series of an earlier flush again, without the server's own statistics.
    pub fn resend(&self, report: &Report<'_>) {
        self.queue(self.points(report).payload.take(), true);
    }

    /// Whether more can be queued without soon dropping anything.
    pub fn has_room(&self) -> bool {
        self.chunks.has_room()
    }

    fn points<'a>(&'a self, report: &Report<'a>) -> Points<'a> {
        let mut points = Points {
            graphite: self,
            namespace: &report.settings.namespace,
            payload: Payload::new(self.protocol, report.timestamp),
            key: GraphiteKey::default(),
            path: String::new(),
        };
        points.push_series(report);
        points
    }

    fn queue(&self, bytes: Vec<u8>, ends_flush: bool) {
        let length = bytes.len();
        self.chunks.push(Chunk { bytes, ends_flush }, length);
    }

    pub fn status(&self) -> GraphiteStatus {
        let mut status = self.status.lock().clone();
        status.queued_bytes += self.chunks.bytes();
        status.chunks_dropped = self.chunks.dropped();
        status
    }

    /// Sends what is queued, if that can be done by `deadline`.
    pub fn stop(&self, deadline: Instant) {
        self.chunks.close(deadline);
    }
}

/// Writes the points of one flush.
struct Points<'a> {
    graphite: &'a Graphite,
    namespace: &'a Namespace,
    payload: Payload,
    key: GraphiteKey,
    path: String,
}

impl Points<'_> {
    fn push_series(&mut self, report: &Report<'_>) {
        for kind in [MetricType::Counter, MetricType::Timer, MetricType::Gauge, MetricType::Set] {
            for (series, entry) in report.state.of(kind) {
                self.key.set(series);
                match kind {
                    MetricType::Counter => {
                        self.push(Leaf::CounterRate, entry.value / report.seconds);
                        if self.namespace.counter_totals {
                            self.push(Leaf::CounterTotal, entry.value);
                        }
                    }
                    MetricType::Timer => report.timer_statistics(series, entry, |name, value| {
                        self.push(Leaf::Timer(name), value)
                    }),
                    MetricType::Gauge => self.push(Leaf::Gauge, entry.value),
                    MetricType::Set => self.push(Leaf::SetSize, Report::set_size(entry)),
                }
            }
        }
    }

    fn push(&mut self, leaf: Leaf<'_>, value: f64) {
        self.path.clear();
        self.namespace.push_path(&self.key, leaf, &mut self.path);
        if let Some(full) = self.payload.push(&self.path, value) {
            self.graphite.queue(full, false);
        }
    }
}
