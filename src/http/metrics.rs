//! The numbers of the status, in Prometheus's text format.

use serde_json::Value;

/// Each metric's name after `sketchd_`, its place in the status, and its help. A `_total` is a counter.
#[rustfmt::skip]
const METRICS: &[(&str, &str, &str)] = &[
    ("healthy", "/healthy", "1 while data is reaching the disk."),
    ("uptime_seconds", "/uptime_seconds", "Time since the server started."),
    ("kernel_drops_total", "/listeners/kernel_drops", "Datagrams that the kernel dropped because a socket's buffer was full."),
    ("connections", "/listeners/connections", "Open TCP and unix stream connections that send metrics."),
    ("connections_refused_total", "/listeners/connections_refused", "Such connections closed for being past the limit."),
    ("packets_received_total", "/ingest/packets_received", "Datagrams, reads from streams and HTTP writes."),
    ("lines_received_total", "/ingest/lines_received", "Lines that were not empty."),
    ("lines_accepted_total", "/ingest/lines_accepted", "Lines that were taken whole."),
    ("lines_rejected_total", "/ingest/lines_rejected", "Lines with at least one value that was not taken."),
    ("lines_over_limit_total", "/ingest/lines_over_limit", "Rejected lines that a limit on series or memory refused."),
    ("lines_dropped_by_rule_total", "/ingest/lines_dropped_by_rule", "Lines that a rule dropped."),
    ("series_merged_total", "/ingest/series_merged", "Series that sanitising on arrival merged into another."),
    ("open_series", "/ingest/open_series", "Series heard from lately."),
    ("max_open_series", "/ingest/max_open_series", "The limit on open series."),
    ("open_bytes", "/ingest/open_bytes", "Memory of the open windows."),
    ("unwritten_bytes", "/ingest/unwritten_bytes", "Memory of closed windows that are waiting for the disk."),
    ("windows_written_total", "/ingest/windows_written", "Windows written to the store."),
    ("windows_dropped_total", "/ingest/windows_dropped", "Windows given up before they were stored."),
    ("write_failures_total", "/ingest/write_failures", "Attempts to write to the store that failed."),
    ("stored_series", "/store/series", "Series in the store."),
    ("store_bytes", "/store/disk_bytes", "Size of the store's files."),
    ("disk_free_bytes", "/store/free_bytes", "Space left on the store's file system."),
    ("damaged_reads_total", "/store/damaged_reads", "Times that a damaged record or file was passed over."),
    ("fleet_readable", "/store/shared/readable", "0 while queries fail because another node cannot be read."),
    ("agents", "/agents/count", "Agents heard from in the last hour."),
    ("agent_max_lag_seconds", "/agents/max_lag_seconds", "How far the data of the slowest of them is behind."),
    ("agent_max_skew_seconds", "/agents/max_skew_seconds", "How far the clock of the worst of them is from this one."),
    ("agent_batches_total", "/agents/batches", "Agents' batches that were stored."),
    ("agent_duplicates_total", "/agents/duplicates", "Agents' batches that had been stored before."),
    ("agent_windows_rejected_total", "/agents/windows_rejected", "Windows in agents' batches that were not stored."),
    ("spool_batches", "/spool/batches", "Batches that are waiting for a server."),
    ("spool_bytes", "/spool/bytes", "Their size on the disk."),
    ("spool_lag_seconds", "/spool/lag_seconds", "How long the oldest of them has waited."),
    ("spool_delivered_total", "/spool/delivered", "Batches that a server has stored."),
    ("spool_dropped_total", "/spool/dropped", "Batches given up because the spool was full, or could not be read."),
    ("spool_set_aside_total", "/spool/set_aside", "Batches that no server can accept."),
    ("spool_windows_rejected_total", "/spool/windows_rejected", "Windows that a server rejected, in batches that it stored."),
    ("graphite_flushes_total", "/backends/graphite/flushes_sent", "Flushes that reached Graphite."),
    ("graphite_failures_total", "/backends/graphite/failures", "Attempts to reach Graphite that failed."),
    ("graphite_queued_bytes", "/backends/graphite/queued_bytes", "Points that are waiting for Graphite."),
    ("graphite_chunks_dropped_total", "/backends/graphite/chunks_dropped", "Pieces of flushes given up because that queue was full."),
    ("backend_batches_dropped_total", "/backends/batches_dropped", "Batches that the backends were too far behind to take."),
    ("repeater_packets_dropped_total", "/backends/repeater_packets_dropped", "Packets that a repeater could not pass on."),
    ("console_flushes_dropped_total", "/backends/console_flushes_dropped", "Flushes that standard output was too slow to take."),
    ("queries_running", "/queries/running", "Queries that are running."),
    ("queries_queued", "/queries/queued", "Queries that are waiting for a turn."),
    ("query_memory_bytes", "/queries/memory_bytes", "Memory held by queries and their unsent replies."),
    ("queries_answered_total", "/queries/answered", "Queries that were answered."),
    ("queries_invalid_total", "/queries/invalid", "Queries with a fault in their text or parameters."),
    ("queries_refused_total", "/queries/refused", "Queries that a limit on size or concurrency refused."),
    ("queries_stopped_total", "/queries/stopped", "Queries that ran out of time or whose client left."),
    ("queries_failed_total", "/queries/failed", "Queries that could not read the store, or met a bug."),
    ("query_panics_total", "/queries/panics", "Queries and exports that met a bug. The log has the details."),
];

/// Leaves out the metrics of parts that are off.
pub fn render(status: &Value) -> String {
    let render_one = |&(name, pointer, help): &(&str, &str, &str)| {
        let value = status.pointer(pointer)?;
        let number = value.as_f64().or(value.as_bool().map(f64::from))?;
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        Some(format!(
            "# HELP sketchd_{name} {help}\n# TYPE sketchd_{name} {kind}\nsketchd_{name} {number}\n"
        ))
    };
    METRICS.iter().filter_map(render_one).collect()
}
