//! Translates a statsd config file into the keys of sketchd's own.

use serde_json::{Map, Value, json};

use super::{Config, overlay};

/// Keys that are read besides those in the tables below.
const READ: &str = "port address address_ipv6 server socket socket_mod servers mgmt_port \
    mgmt_address backends flushInterval percentThreshold histogram calculatedTimerMetrics \
    deleteIdleStats gaugesMaxTTL keyNameSanitize prefixStats flush_counts graphiteHost graphitePort \
    graphitePicklePort graphiteProtocol graphite repeater repeaterProtocol console";
const DELETES: [(&str, &str); 4] = [
    ("deleteCounters", "counter"),
    ("deleteTimers", "timer"),
    ("deleteGauges", "gauge"),
    ("deleteSets", "set"),
];
const PREFIXES: [(&str, &str); 6] = [
    ("globalPrefix", "global_prefix"),
    ("prefixCounter", "counter_prefix"),
    ("prefixTimer", "timer_prefix"),
    ("prefixGauge", "gauge_prefix"),
    ("prefixSet", "set_prefix"),
    ("globalSuffix", "global_suffix"),
];

/// Our settings, and a warning for each thing that is not honoured. An error names the key.
pub fn translate(keys: &Map<String, Value>) -> Result<(Value, Vec<String>), String> {
    let file = Value::Object(keys.clone());
    let dialect = json!({
        "unknown_types_are_counters": true, "sanitize_names": flag(&file["keyNameSanitize"], true),
        "influxdb_tags": false, "librato_tags": false, "signalfx_tags": false,
    });
    let settings = json!({ "ingest": { "dialect": dialect } });
    let mut translation = Translation { settings, warnings: ignored_keys(&file) };
    translation.listeners(&file)?;
    translation.statistics(&file)?;
    translation.namespace(&file)?;
    translation.backends(&file)?;
    Ok((translation.settings, translation.warnings))
}

struct Translation {
    settings: Value,
    warnings: Vec<String>,
}

impl Translation {
    /// Sets the dotted `path`, and blames statsd's `key` if the value will not do.
    fn set(&mut self, key: &str, path: &str, value: impl Into<Value>) -> Result<(), String> {
        let setting = path.rsplit('.').fold(value.into(), |value, part| json!({ part: value }));
        serde_json::from_value::<Config>(setting.clone()).map_err(|it| format!("{key}: {it}"))?;
        overlay(&mut self.settings, setting);
        Ok(())
    }

    fn listeners(&mut self, file: &Value) -> Result<(), String> {
        let (mut udp, mut tcp, mut unix) = (Vec::new(), Vec::new(), Vec::new());
        for server in file["servers"].as_array().map_or(std::slice::from_ref(file), Vec::as_slice) {
            let (host, port) = (&server["address"], &server["port"]);
            match &*module(&or(&server["server"], "udp")) {
                "udp" if is_truthy(&server["address_ipv6"]) => {
                    udp.push(address(host, "::", port, "8125"))
                }
                "udp" => udp.push(address(host, "0.0.0.0", port, "8125")),
                "tcp" if is_truthy(&server["socket"]) => unix.push(text(&server["socket"])),
                "tcp" => tcp.push(address(host, "0.0.0.0", port, "8125")),
                other => return Err(format!("server: {other:?} is not udp or tcp")),
            }
            let mode = &server["socket_mod"];
            if is_truthy(mode) {
                let octal = mode.as_str().and_then(|it| u32::from_str_radix(it, 8).ok());
                let mode = octal.map_or(mode.clone(), Value::from);
                self.set("socket_mod", "listen.unix_mode", mode)?;
            }
        }
        let admin = address(&file["mgmt_address"], "127.0.0.1", &file["mgmt_port"], "8126");
        let listen = json!({ "udp": udp, "tcp": tcp, "unix_stream": unix, "admin": admin });
        self.set("servers", "listen", listen)
    }

    fn statistics(&mut self, file: &Value) -> Result<(), String> {
        let interval = number(&or(&file["flushInterval"], "10000").into());
        self.set("flushInterval", "ingest.flush_interval", format!("{:.0}us", interval * 1e3))?;
        let thresholds = &file["percentThreshold"];
        if is_truthy(thresholds) {
            let list =
                thresholds.as_array().map_or(std::slice::from_ref(thresholds), Vec::as_slice);
            let list: Value = list.iter().map(number).collect();
            self.set("percentThreshold", "backends.percentiles", list)?;
        }
        // statsd passes over these two unless they are lists, and over a histogram's other keys.
        if let Some(histograms) = file["histogram"].as_array() {
            let known = |it: &Value| json!({ "metric": or(&it["metric"], ""), "bins": it["bins"] });
            let histograms = Value::from_iter(histograms.iter().map(known));
            self.set("histogram", "backends.histograms", histograms)?;
        }
        if let statistics @ Value::Array(_) = &file["calculatedTimerMetrics"] {
            self.set("calculatedTimerMetrics", "backends.timer_statistics", statistics.clone())?;
        }
        let by_default = is_truthy(&file["deleteIdleStats"]);
        let deleted = DELETES.iter().filter(|(key, _)| flag(&file[key], by_default));
        let deleted = Value::from_iter(deleted.map(|(_, kind)| *kind));
        self.set("deleteIdleStats", "backends.delete_idle", deleted)?;
        let flushes = file["gaugesMaxTTL"].as_u64().unwrap_or(1).clamp(1, u32::MAX.into());
        self.set("gaugesMaxTTL", "backends.gauge_flushes", flushes)
    }

    fn namespace(&mut self, file: &Value) -> Result<(), String> {
        let mut namespace = json!({
            "legacy": flag(&file["graphite"]["legacyNamespace"], true),
            "counter_totals": flag(&file["flush_counts"], true),
        });
        let parts = PREFIXES.map(|(key, ours)| (&file["graphite"][key], ours));
        for (part, ours) in parts.into_iter().chain([(&file["prefixStats"], "self_prefix")]) {
            if !part.is_null() {
                namespace[ours] = text(part).into();
            }
        }
        self.set("graphite", "backends.namespace", namespace)
    }

    fn backends(&mut self, file: &Value) -> Result<(), String> {
        let default = vec![json!("graphite")];
        for backend in file["backends"].as_array().unwrap_or(&default) {
            match &*module(&text(backend)) {
                "graphite" => self.graphite(file)?,
                "repeater" => {
                    let targets = file["repeater"].as_array().into_iter().flatten();
                    let targets =
                        targets.map(|it| address(&it["host"], "localhost", &it["port"], ""));
                    self.set("repeater", "backends.repeater.addresses", Value::from_iter(targets))?;
                    if let Some(protocol @ ("tcp" | "udp6")) = file["repeaterProtocol"].as_str() {
                        self.set("repeaterProtocol", "backends.repeater.protocol", protocol)?;
                    }
                }
                "console" => {
                    let is_pretty = is_truthy(&file["console"]["prettyprint"]);
                    let style = if is_pretty { "pretty" } else { "plain" };
                    self.set("console", "backends.console", style)?;
                }
                _ => self.warnings.push(format!("the backend {backend} is not honoured")),
            }
        }
        Ok(())
    }

    fn graphite(&mut self, file: &Value) -> Result<(), String> {
        let (protocol, port, default) = match file["graphiteProtocol"].as_str() {
            Some("pickle") => ("pickle", &file["graphitePicklePort"], "2004"),
            _ => ("text", &file["graphitePort"], "2003"),
        };
        let host = &file["graphiteHost"];
        let address = if is_truthy(host) { address(host, "", port, default) } else { "off".into() };
        let table = json!({ "address": address, "protocol": protocol });
        self.set("graphiteHost", "backends.graphite", table)
    }
}

/// A warning for each key that is not honoured, unless it is turned off and so asks for nothing.
fn ignored_keys(file: &Value) -> Vec<String> {
    let unknown = |table: &Value, prefix: &str, known: Vec<&str>| {
        let keys = table.as_object().into_iter().flatten();
        let ignored = keys.filter(|(key, value)| is_truthy(value) && !known.contains(&&***key));
        ignored.map(|(key, _)| format!("the key {prefix}{key} is not honoured")).collect::<Vec<_>>()
    };
    let top = READ.split_whitespace().chain(DELETES.map(|it| it.0)).collect();
    let graphite = PREFIXES.iter().map(|it| it.0).chain(["legacyNamespace"]).collect();
    [unknown(file, "", top), unknown(&file["graphite"], "graphite.", graphite)].concat()
}

/// JavaScript's `Number(value)`.
fn number(value: &Value) -> f64 {
    let written = text(value).trim().to_ascii_lowercase();
    match (&*written, written.strip_prefix("0x")) {
        ("" | "false", _) => 0.0,
        ("true", _) => 1.0,
        (_, Some(digits)) => u32::from_str_radix(digits, 16).map_or(f64::NAN, f64::from),
        _ => written.parse().unwrap_or(f64::NAN),
    }
}

/// JavaScript's `String(value)`.
pub fn text(value: &Value) -> String {
    match value {
        Value::Null => "undefined".to_owned(),
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(text).collect::<Vec<_>>().join(","),
        Value::Object(_) => "[object Object]".to_owned(),
        other => other.to_string(),
    }
}

/// JavaScript's `Boolean(value)`.
fn is_truthy(value: &Value) -> bool {
    !(value.is_null() || *value == false || *value == 0 || *value == "")
}

fn flag(value: &Value, default: bool) -> bool {
    if value.is_null() { default } else { is_truthy(value) }
}

fn or(value: &Value, default: &str) -> String {
    if is_truthy(value) { text(value) } else { default.to_owned() }
}

fn address(host: &Value, default_host: &str, port: &Value, default_port: &str) -> String {
    let (host, port) = (or(host, default_host), or(port, default_port));
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

/// A module's name: `graphite` for `./backends/graphite.js`.
fn module(path: &str) -> String {
    path.rsplit('/').next().unwrap_or(path).trim_end_matches(".js").to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn metrics_come_from_anywhere_but_the_admin_port_stays_on_loopback() {
        let (settings, _) = translate(&Map::new()).unwrap();
        assert_eq!(settings["listen"]["udp"], json!(["0.0.0.0:8125"]));
        assert_eq!(settings["listen"]["admin"], "127.0.0.1:8126");
    }

    #[test]
    fn what_statsd_passes_over_is_no_error() {
        let histogram = json!([{ "metric": "a", "bins": [1], "comment": "slow" }]);
        let file = json!({ "histogram": histogram, "calculatedTimerMetrics": "mean" });
        let (settings, _) = translate(file.as_object().unwrap()).unwrap();
        assert_eq!(settings["backends"]["histograms"], json!([{ "metric": "a", "bins": [1] }]));
        assert_eq!(settings["backends"]["timer_statistics"], Value::Null);
    }

    #[test]
    fn what_is_not_honoured_is_named() {
        let file = json!({ "backends": ["statsd-x"], "keyFlush": {}, "debug": false });
        let (_, warnings) = translate(file.as_object().unwrap()).unwrap();
        let expected =
            ["the key keyFlush is not honoured", "the backend \"statsd-x\" is not honoured"];
        assert_eq!(warnings, expected);
    }
}
