//! Settings. Flags beat `SKETCHD_*` variables, which beat the TOML file, which beats
//! statsd's config file.

mod exporter_flags;
mod flags;
mod script;
mod statsd;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::agent::AgentSettings;
use crate::base::memory;
use crate::input::listen;
use crate::model::MetricType;
use crate::{db, http, output, query, store};
pub use exporter_flags::ExporterFlags;
pub use flags::{AgentFlags, Flags};

const FLUSH_INTERVALS: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(10)..=Duration::from_secs(86_400);

/// Everything that `sketchd serve`, `agent` and `exporter` can be told. Each table belongs to the part that it sets.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub listen: listen::Settings,
    pub ingest: db::Settings,
    pub store: store::Settings,
    pub backends: output::Settings,
    pub prometheus: output::exposition::Settings,
    pub agent: AgentSettings,
    pub query: query::Settings,
    pub http: http::Settings,
    /// What statsd's config file says, if there is one.
    #[serde(skip)]
    statsd_keys: Map<String, Value>,
    /// Whether HTTP may move to a free port: its address is only our default, in statsd's place.
    #[serde(skip)]
    pub may_move_http: bool,
}

impl Config {
    /// Reads the files that `flags` name, if any, and lays the flags over them.
    pub fn load(flags: &Flags) -> anyhow::Result<Self> {
        let (mut written, mut statsd_keys) = (scaled_memory_limits(), Map::new());
        if flags.as_exporter.is_some() {
            overlay(&mut written, ExporterFlags::defaults(flags.names_a_store()));
        }
        if let Some(path) = &flags.statsd_config {
            let in_file = |error| anyhow!("{}, {error}", path.display());
            statsd_keys = script::evaluate(&read_text(path)?, path).map_err(in_file)?;
            let (settings, warnings) = statsd::translate(&statsd_keys).map_err(in_file)?;
            warnings.iter().for_each(|warning| log::warn!("{}: {warning}", path.display()));
            overlay(&mut written, settings);
        }
        if let Some(path) = &flags.config {
            overlay(&mut written, read_toml(path)?);
        }
        if let Some(exporter) = &flags.as_exporter {
            overlay(&mut written, exporter.given());
        }
        let has_retention = written.pointer("/store/retention").is_some();
        let has_http = written.pointer("/listen/http").is_some() || !flags.http.is_empty();
        let may_move_http = flags.statsd_config.is_some() && !has_http;
        let mut config = Self { statsd_keys, may_move_http, ..serde_json::from_value(written)? };
        // A file that turns sanitising off means all that statsd's `keyNameSanitize: false` does.
        let in_file = config.ingest.dialect.sanitize_names;
        config.backends.namespace.sanitize = config.backends.namespace.sanitize.or(in_file);
        config.store.keeps_stored_retention = !has_retention;
        flags.apply(&mut config);
        config.fit_to_role();
        config.ingest.gauge_lifetime_flushes = config.backends.lifetime_flushes(MetricType::Gauge);
        http::Exporter::check_path(&config.prometheus.path)?;
        config.backends.namespace.check().map_err(anyhow::Error::msg)?;
        ensure!(
            FLUSH_INTERVALS.contains(&config.ingest.flush_interval),
            "the flush interval must be from 10ms to 1d"
        );
        Ok(config)
    }

    /// Turns off what this node has no use for, so that a whole fleet can share one file.
    fn fit_to_role(&mut self) {
        let Self { listen, store, backends, prometheus, .. } = self;
        if store.read_only {
            let listen::Settings { udp, tcp, unix_datagram, unix_stream, admin, .. } = listen;
            for addresses in [udp, tcp, unix_datagram, unix_stream, admin, &mut prometheus.exporter]
            {
                *addresses = Default::default();
            }
        }
        if backends.graphite.node.is_some() && backends.graphite.node != store.node {
            backends.graphite.address = output::Destination::default();
        }
    }

    /// The settings that differ in `new` and that a running server cannot take up.
    pub fn changes_needing_restart(&self, new: &Self) -> Vec<&'static str> {
        macro_rules! changed {
            ($($($part:ident).+),+) => {
                [$((self.$($part).+ != new.$($part).+).then_some(stringify!($($part).+))),+]
            };
        }
        #[rustfmt::skip]
        let changed = changed!(
            listen, store, prometheus, agent, query, http, ingest.flush_interval, ingest.signals,
            ingest.max_unwritten, backends.graphite.address, backends.graphite.protocol,
            backends.graphite.max_queued, backends.repeater, backends.console
        );
        changed.into_iter().flatten().collect()
    }

    /// The admin port's reply to `config`: statsd's file, and the keys that statsd fills in.
    pub fn listing(&self) -> String {
        let mut keys = self.statsd_keys.clone();
        keys.insert("gaugesMaxTTL".into(), json!(self.backends.gauge_flushes));
        keys.entry("deleteIdleStats").or_insert(json!(self.backends.delete_idle.len() >= 4));
        keys.insert("flushInterval".into(), json!(self.ingest.flush_interval.as_millis() as u64));
        let line = |name: String, value: &Value| format!("{name}: {}\n", statsd::text(value));
        let lines = keys.iter().flat_map(|(key, value)| match value {
            Value::Null => Vec::new(),
            Value::Array(items) => {
                (0..).zip(items).map(|(at, it)| line(format!("{key} > {at}"), it)).collect()
            }
            Value::Object(members) => {
                members.iter().map(|(name, it)| line(format!("{key} > {name}"), it)).collect()
            }
            _ => vec![line(key.clone(), value)],
        });
        format!("\n{}", lines.collect::<String>())
    }
}

/// The default limits on memory, fitted to the cgroup's, as the keys of a config file.
fn scaled_memory_limits() -> Value {
    let Config { ingest, store, query, backends, .. } = Config::default();
    let scaled = |default| memory::scaled(default).0;
    json!({
        "ingest": {
            "max_memory": scaled(ingest.max_memory),
            "max_unwritten": scaled(ingest.max_unwritten),
        },
        "store": { "cache": scaled(store.cache) },
        "query": { "max_memory": scaled(query.max_memory) },
        "backends": { "graphite": { "max_queued": scaled(backends.graphite.max_queued) } },
    })
}

/// The keys that a TOML file sets. It is first parsed as a whole config, so that errors have a line.
fn read_toml(path: &Path) -> anyhow::Result<Value> {
    let text = read_text(path)?;
    let table = toml::from_str::<Config>(&text).and_then(|_| toml::from_str(&text));
    table.map(from_toml).map_err(|error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        let line = before.matches('\n').count() + 1;
        anyhow!("{}, line {line}: {}", path.display(), error.message())
    })
}

fn from_toml(value: toml::Value) -> Value {
    match value {
        toml::Value::Float(number) if !number.is_finite() => number.to_string().into(),
        toml::Value::Array(items) => items.into_iter().map(from_toml).collect(),
        toml::Value::Table(keys) => {
            keys.into_iter().map(|(key, it)| (key, from_toml(it))).collect()
        }
        other => json!(other),
    }
}

/// Decodes UTF-8, or the UTF-16 that a byte-order mark announces.
fn read_text(path: &Path) -> anyhow::Result<String> {
    let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    let (text, ..) = encoding_rs::UTF_8.decode(&bytes);
    ensure!(
        !text.contains('\0'),
        "{} holds zero bytes, as UTF-16 without a byte-order mark does: save it as UTF-8",
        path.display()
    );
    Ok(text.into_owned())
}

/// Tables merge key by key. Anything else in `over` replaces what `base` has.
fn overlay(base: &mut Value, over: Value) {
    match (base, over) {
        (Value::Object(base), Value::Object(over)) => {
            for (key, value) in over {
                overlay(base.entry(key).or_insert(Value::Null), value);
            }
        }
        (base, over) => *base = over,
    }
}

/// The fuzz target for a TOML file, or the object that a statsd file gives, as JSON.
#[cfg(any(test, fuzzing))]
pub fn fuzz_config(data: &[u8]) {
    let text = String::from_utf8_lossy(data);
    let _ = toml::from_str::<Config>(&text);
    if let Ok(Ok((settings, _))) = serde_json::from_str(&text).map(|keys| statsd::translate(&keys))
    {
        let _ = serde_json::from_value::<Config>(settings);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_exporter_has_statsd_exporters_ports_and_stores_only_if_told_where() {
        use clap::{Args, FromArgMatches};
        let load = |args: &[&str]| {
            let command = Flags::augment_args(ExporterFlags::augment_args(clap::Command::new("")));
            let given =
                command.no_binary_name(true).mut_args(|it| it.env(None)).get_matches_from(args);
            let mut flags = Flags::from_arg_matches(&given).unwrap();
            flags.as_exporter = ExporterFlags::from_arg_matches(&given).ok();
            let Config { listen, prometheus, store, .. } = Config::load(&flags).unwrap();
            let listeners =
                [listen.udp, listen.tcp, prometheus.exporter, listen.admin, listen.http];
            (
                listeners.map(|it| it.iter().collect::<String>()),
                store.location == store::Location::Local,
            )
        };
        let (listeners, stores) = load(&[]);
        assert_eq!((listeners.join(" "), stores), (":9125 :9125 :9102  ".into(), false));
        let (listeners, stores) = load(&["--data-dir=d", "--statsd.listen-tcp="]);
        assert_eq!((listeners.join(" "), stores), (":9125  :9102  127.0.0.1:8127".into(), true));
    }

    #[test]
    fn only_a_changed_signal_needs_a_restart() {
        let with = |series: &str| -> Config {
            let text = format!("[[ingest.signals]]\nkind = 'ewsa'\nseries = '{series}'");
            toml::from_str(&text).unwrap()
        };
        let old = with("a.*;k=~x+");
        assert!(old.changes_needing_restart(&with("a.*;k=~x+")).is_empty());
        for changed in ["b.*;k=~x+", "a.*;k=~y+", "a.*"] {
            assert_eq!(old.changes_needing_restart(&with(changed)), ["ingest.signals"]);
        }
    }
}
