//! What k6 writes with `--out csv` and `--out json`.

use std::collections::HashMap;

use super::rows::Row;
use super::series::Kind;
use super::shape::{Column, Shape};
use super::syntax::Syntax;

/// The metric that people mean by a test's latency.
pub const MAIN_METRIC: &str = "http_req_duration";
const MAX_DECLARED: usize = 10_000;
/// These differ from request to request, so as tags they would make a series of each.
const UNTAGGED: [&str; 5] = ["error", "metadata", "vu", "iter", "ip"];

/// The columns of the time, the metric's name and the value, if the file is k6's.
pub(super) fn columns(shape: &Shape) -> Option<[Column; 3]> {
    let is_json = shape.syntax == Syntax::JsonLines;
    let [time, metric, value] = match is_json {
        true => ["data.time", "metric", "data.value"].map(|path| shape.column(path)),
        false => ["timestamp", "metricname", "metricvalue"].map(|it| shape.known(&[it]).cloned()),
    };
    let (time, metric, value) = (time?, metric?, value?);
    let is_k6 = is_json
        || shape.known(&["extratags", "expectedresponse"]).is_some()
        || shape.cells(&metric).any(|name| name == MAIN_METRIC);
    is_k6.then_some([time, metric, value])
}

fn field<'a>(row: &'a Row, key: &str) -> &'a str {
    let value = |cell: &'a String| cell.strip_prefix(key)?.strip_prefix('=');
    row.cells.iter().find_map(value).unwrap_or_default()
}

/// Whether a JSON line declares a metric, and so has no value.
pub(super) fn is_declaration(row: &Row) -> bool {
    field(row, "type") == "Metric"
}

/// Adds a row's labels to `tags`, which hold its other columns, and removes those that would not do.
pub(super) fn finish_tags<'a>(row: &'a Row, tags: &mut Vec<(&'a str, &'a str)>) {
    let in_json = row.cells.iter().filter_map(|cell| cell.strip_prefix("data.tags."));
    let extra = tags.iter().find(|(key, _)| *key == "extra_tags").map_or("", |&(_, pairs)| pairs);
    tags.extend(in_json.chain(extra.split('&')).filter_map(|pair| pair.split_once('=')));
    // A script names its requests in order to group URLs that have ids in them.
    let name = tags.iter().find(|(key, value)| *key == "name" && !value.is_empty()).map(|it| it.1);
    tags.retain(|&(key, value)| {
        let is_grouped = key == "url" && name.is_some_and(|name| name != value);
        !(value.is_empty() || is_grouped || key == "extra_tags" || UNTAGGED.contains(&key))
    });
}

/// The types of metrics. JSON declares them all, and CSV leaves them to be known.
#[derive(Default)]
pub struct Kinds(HashMap<String, Kind>);

impl Kinds {
    pub fn declare(&mut self, row: &Row) {
        let kind = match (field(row, "data.type"), field(row, "data.contains")) {
            ("counter", _) => Kind::Counter,
            ("gauge", _) => Kind::Gauge,
            ("trend", "time") => Kind::Timing,
            // A rate's values are 0 and 1, so their mean is the rate.
            _ => Kind::Distribution,
        };
        if self.0.len() < MAX_DECLARED {
            self.0.insert(field(row, "metric").to_owned(), kind);
        }
    }

    pub fn get(&self, metric: &str) -> Option<Kind> {
        self.0.get(metric).copied().or(match metric.trim_start_matches("browser_") {
            "http_reqs"
            | "iterations"
            | "dropped_iterations"
            | "data_received"
            | "data_sent"
            | "ws_sessions"
            | "ws_msgs_received"
            | "ws_msgs_sent"
            | "grpc_streams"
            | "grpc_streams_msgs_received"
            | "grpc_streams_msgs_sent" => Some(Kind::Counter),
            "vus" | "vus_max" => Some(Kind::Gauge),
            "checks" | "http_req_failed" => Some(Kind::Distribution),
            name if name.starts_with("http_req_") || name.ends_with("_duration") => {
                Some(Kind::Timing)
            }
            _ => None,
        })
    }
}
