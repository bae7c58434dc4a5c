//! What the database says of itself.

use serde::Serialize;

use super::busiest::BusySeries;
use super::head::{Aggregator, FastPathStatus, Merge, RefusedPrefix, refused_prefixes};
use super::write_queue::WriterStatus;
use super::{BadLine, Db, LineCounts};
use crate::base::{Seconds, metrics};

/// The `ingest` part of `/api/v1/status`.
#[derive(Debug, Serialize)]
#[allow(missing_docs, reason = "docs/http-api.md describes them")]
pub struct IngestStatus {
    #[serde(flatten)]
    pub counts: LineCounts,
    pub lines_accepted: u64,
    pub last_packet_at: Option<Seconds>,
    pub fast_path: FastPathStatus,
    open_series: usize,
    max_open_series: usize,
    pub open_bytes: usize,
    #[serde(flatten)]
    writer: WriterStatus,
    pub refused_prefixes: Vec<RefusedPrefix>,
    busiest: Vec<BusySeries>,
    pub bad_lines: Vec<BadLine>,
    pub hints: Vec<String>,
    sanitize_names: bool,
    pub series_merged: usize,
    pub merged_names: Vec<Merge>,
}

metrics! { IngestStatus:
    "packets_received_total" = counts.packets_received, "Datagrams, reads from streams and HTTP writes.";
    "lines_received_total" = counts.lines_received, "Lines that were not empty.";
    "lines_accepted_total" = lines_accepted, "Lines that were taken whole.";
    "lines_rejected_total" = counts.lines_rejected, "Lines with at least one value that was not taken.";
    "lines_over_limit_total" = counts.lines_over_limit, "Rejected lines that a limit on series or memory refused.";
    "lines_dropped_by_rule_total" = counts.lines_dropped_by_rule, "Lines that a rule dropped.";
    "windows_dropped_by_rule_total" = counts.windows_dropped_by_rule, "Windows from imports and agents that a rule dropped.";
    "series_merged_total" = series_merged, "Series that sanitising on arrival merged into another.";
    "open_series" = open_series, "Series heard from lately.";
    "max_open_series" = max_open_series, "The limit on open series.";
    "open_bytes" = open_bytes, "Memory of the open series and their windows.";
    ..fast_path;
    ..writer;
}

impl Db {
    /// Why data is not reaching the disk, if it is not.
    pub fn problem(&self) -> Option<String> {
        match self.store().filter(|store| store.is_shared()) {
            Some(store) => {
                store.bucket_problem().or_else(|| self.shared.write_queue.problem("bucket"))
            }
            None => self.shared.write_queue.problem("disk"),
        }
    }

    /// The totals of lines so far.
    pub fn counts(&self) -> LineCounts {
        self.head().aggregator.stats.counts
    }

    /// The present statistics.
    pub fn status(&self) -> IngestStatus {
        let (writer, busiest) = (
            self.shared.write_queue.status(),
            self.shared.busiest.lock().list(self.shared.clock.seconds()),
        );
        let head = self.head();
        let Aggregator { stats, resolver, settings, fast_path, .. } = &head.aggregator;
        let (recent_refusals, rules) = (resolver.refusals.recent(), &resolver.rules);
        let (open_series, open_bytes) = (resolver.series.count(), head.open_bytes());
        let cache = self.fast_path.read();
        let (fingerprints, bytes) = (cache.len(), cache.heap_bytes());
        drop(cache);
        let status = IngestStatus {
            counts: stats.counts,
            lines_accepted: stats.counts.lines_accepted(),
            last_packet_at: stats.last_packet_at,
            open_series,
            fast_path: FastPathStatus { fingerprints, bytes, ..*fast_path },
            max_open_series: settings.max_series,
            open_bytes,
            writer,
            refused_prefixes: Vec::new(),
            busiest,
            bad_lines: stats.bad_lines().collect(),
            hints: stats.hints(),
            sanitize_names: head.aggregator.sanitizes_names(),
            series_merged: rules.merged_names.count(),
            merged_names: rules.merged_names.list(),
        };
        drop(head);
        IngestStatus { refused_prefixes: refused_prefixes(&recent_refusals), ..status }
    }
}
