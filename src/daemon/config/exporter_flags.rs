//! statsd_exporter's flags and defaults, which `sketchd exporter` takes.

use std::num::NonZeroUsize;

use serde_json::{Value, json};

/// statsd_exporter's command line.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "As in statsd_exporter")]
pub struct ExporterFlags {
    /// The mapping file. SIGHUP reloads it
    #[arg(long = "statsd.mapping-config", value_name = "FILE")]
    mapping_config: Option<String>,

    /// Checks the mapping file and the settings, and exits
    #[arg(long)]
    pub check_config: bool,

    /// Where statsd datagrams arrive. "" turns it off [default: :9125]
    #[arg(long = "statsd.listen-udp", value_name = "HOST:PORT")]
    listen_udp: Option<String>,

    /// Where statsd lines arrive over TCP. "" turns it off [default: :9125]
    #[arg(long = "statsd.listen-tcp", value_name = "HOST:PORT")]
    listen_tcp: Option<String>,

    /// A unix datagram socket for statsd lines [default: off]
    #[arg(long = "statsd.listen-unixgram", value_name = "PATH")]
    listen_unixgram: Option<String>,

    /// That socket's permissions, in octal [default: 755]
    #[arg(long = "statsd.unixsocket-mode", value_name = "MODE", value_parser = parse_mode)]
    unixsocket_mode: Option<u32>,

    /// The kernel's buffer for each datagram socket [default: 32 MiB]
    #[arg(long = "statsd.read-buffer", value_name = "BYTES")]
    read_buffer: Option<u64>,

    /// Where Prometheus scrapes [default: :9102]
    #[arg(long = "web.listen-address", value_name = "HOST:PORT")]
    listen_address: Vec<String>,

    /// The path that it scrapes [default: /metrics]
    #[arg(long = "web.telemetry-path", value_name = "PATH")]
    telemetry_path: Option<String>,

    /// Lets PUT or POST to /-/reload and /-/quit reload the mapping and stop the process
    #[arg(long = "web.enable-lifecycle", overrides_with = "no_lifecycle")]
    enable_lifecycle: bool,
    #[arg(long = "no-web.enable-lifecycle", hide = true)]
    no_lifecycle: bool,

    /// Passes every line on to this statsd server, over UDP
    #[arg(long = "statsd.relay.address", value_name = "HOST:PORT")]
    relay_address: Option<String>,

    /// The longest datagram to relay [default: 1400]
    #[arg(long = "statsd.relay.packet-length", value_name = "BYTES")]
    relay_packet_length: Option<NonZeroUsize>,

    /// Ignores the tags in name:1|c|#key:value
    #[arg(long = "no-statsd.parse-dogstatsd-tags", overrides_with = "dogstatsd_tags")]
    no_dogstatsd_tags: bool,
    #[arg(long = "statsd.parse-dogstatsd-tags", hide = true)]
    dogstatsd_tags: bool,

    /// Reads name,key=value as a name
    #[arg(long = "no-statsd.parse-influxdb-tags", overrides_with = "influxdb_tags")]
    no_influxdb_tags: bool,
    #[arg(long = "statsd.parse-influxdb-tags", hide = true)]
    influxdb_tags: bool,

    /// Reads name#key=value as a name
    #[arg(long = "no-statsd.parse-librato-tags", overrides_with = "librato_tags")]
    no_librato_tags: bool,
    #[arg(long = "statsd.parse-librato-tags", hide = true)]
    librato_tags: bool,

    /// Reads SignalFx's tags in square brackets as part of the name
    #[arg(long = "no-statsd.parse-signalfx-tags", overrides_with = "signalfx_tags")]
    no_signalfx_tags: bool,
    #[arg(long = "statsd.parse-signalfx-tags", hide = true)]
    signalfx_tags: bool,

    /// The least severe messages to log. SKETCHD_LOG beats it [default: info]
    #[arg(long = "log.level", value_name = "LEVEL", value_parser = ["debug", "info", "warn", "error"])]
    pub log_level: Option<String>,

    #[command(flatten)]
    ignored: Ignored,
}

/// Flags for parts that sketchd does not have.
#[derive(Clone, Debug, clap::Args)]
struct Ignored {
    #[arg(long = "statsd.cache-size", hide = true)]
    cache_size: Option<String>,
    #[arg(long = "statsd.cache-type", hide = true)]
    cache_type: Option<String>,
    #[arg(long = "statsd.event-queue-size", hide = true)]
    event_queue_size: Option<String>,
    #[arg(long = "statsd.event-flush-threshold", hide = true)]
    event_flush_threshold: Option<String>,
    #[arg(long = "statsd.event-flush-interval", hide = true)]
    event_flush_interval: Option<String>,
    #[arg(long = "statsd.udp-packet-queue-size", hide = true)]
    udp_packet_queue_size: Option<String>,
    #[arg(long = "debug.dump-fsm", hide = true)]
    dump_fsm: Option<String>,
    #[arg(long = "log.format", hide = true)]
    log_format: Option<String>,
}

fn parse_mode(text: &str) -> Result<u32, &'static str> {
    u32::from_str_radix(text, 8)
        .ok()
        .filter(|&mode| mode <= 0o7777)
        .ok_or("expected a mode such as 755")
}

impl ExporterFlags {
    /// statsd_exporter's defaults, as the keys of a config file. Only a node that `stores` answers queries.
    pub(super) fn defaults(stores: bool) -> Value {
        let mut keys = json!({
            "listen": { "udp": ":9125", "tcp": ":9125", "admin": "off", "unix_mode": 0o755 },
            "ingest": { "dialect": { "container_tags": true } },
            "backends": { "repeater": { "max_datagram": 1400 } },
            "prometheus": { "exporter": ":9102", "allow_reload": false },
        });
        if !stores {
            keys["listen"]["http"] = json!("off");
            keys["store"]["location"] = json!("off");
        }
        keys
    }

    /// The flags that were given, as the keys of a config file.
    pub(super) fn given(&self) -> Value {
        let listener = |flag: &Option<String>| {
            json!(flag.as_deref().map(|address| if address.is_empty() { "off" } else { address }))
        };
        let filled = |flag: &Option<String>| flag.clone().filter(|text| !text.is_empty());
        let switch = |on: bool, off: bool| json!((on || off).then_some(on));
        let lifecycle = switch(self.enable_lifecycle, self.no_lifecycle);
        without_nulls(json!({
            "listen": {
                "udp": listener(&self.listen_udp),
                "tcp": listener(&self.listen_tcp),
                "unix_datagram": listener(&self.listen_unixgram),
                "unix_mode": self.unixsocket_mode,
                "receive_buffer": self.read_buffer.filter(|&bytes| bytes > 0),
            },
            "ingest": { "dialect": {
                "dogstatsd_tags": switch(self.dogstatsd_tags, self.no_dogstatsd_tags),
                "influxdb_tags": switch(self.influxdb_tags, self.no_influxdb_tags),
                "librato_tags": switch(self.librato_tags, self.no_librato_tags),
                "signalfx_tags": switch(self.signalfx_tags, self.no_signalfx_tags),
            } },
            "backends": { "repeater": {
                "addresses": filled(&self.relay_address).map(|address| [address]),
                "max_datagram": self.relay_packet_length,
            } },
            "prometheus": {
                "mapping": filled(&self.mapping_config),
                "exporter": Some(&self.listen_address).filter(|all| !all.is_empty()),
                "path": self.telemetry_path,
                "allow_reload": lifecycle,
                "allow_quit": lifecycle,
            },
        }))
    }

    /// Logs the flags that were given and have no effect.
    pub fn log_ignored(&self) {
        let ignored = &self.ignored;
        for (flag, given) in [
            ("statsd.cache-size", &ignored.cache_size),
            ("statsd.cache-type", &ignored.cache_type),
            ("statsd.event-queue-size", &ignored.event_queue_size),
            ("statsd.event-flush-threshold", &ignored.event_flush_threshold),
            ("statsd.event-flush-interval", &ignored.event_flush_interval),
            ("statsd.udp-packet-queue-size", &ignored.udp_packet_queue_size),
            ("debug.dump-fsm", &ignored.dump_fsm),
            ("log.format", &ignored.log_format),
        ] {
            if given.is_some() {
                log::info!("--{flag} has no effect in sketchd");
            }
        }
    }
}

fn without_nulls(value: Value) -> Value {
    let Value::Object(keys) = value else { return value };
    let set = keys.into_iter().filter(|(_, value)| !value.is_null());
    set.map(|(key, value)| (key, without_nulls(value))).collect()
}
