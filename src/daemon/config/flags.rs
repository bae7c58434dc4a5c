//! The flags and variables of `sketchd serve`, which `agent` and `exporter` take too.

use std::path::PathBuf;
use std::time::Duration;

use super::{Config, ExporterFlags};
use crate::agent::AgentSettings;
use crate::base::net::Addresses;
use crate::db::SketchRule;
use crate::format::graphite::Percentile;
use crate::model::{NodeName, Retention};
use crate::output::Destination;
use crate::store::Location;

/// What can be set without a config file.
#[derive(Clone, Debug, clap::Args)]
pub struct Flags {
    /// A TOML file of settings. Flags and variables beat it
    #[arg(long, env = "SKETCHD_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,

    /// A config file of Etsy's statsd. The TOML file beats it
    #[arg(long, env = "SKETCHD_STATSD_CONFIG", value_name = "FILE")]
    pub statsd_config: Option<PathBuf>,

    /// Carbon's address, to send it each flush as statsd does [default: off]
    #[arg(long, env = "SKETCHD_GRAPHITE", value_name = "HOST:PORT")]
    graphite: Option<Destination>,

    /// In a fleet, the one node that sends to Graphite [default: any that has --graphite]
    #[arg(long, env = "SKETCHD_GRAPHITE_NODE", value_name = "NAME")]
    graphite_node: Option<NodeName>,

    /// The percentiles in statsd's generated names. Queries can ask for any [default: 90]
    #[arg(
        long,
        env = "SKETCHD_PERCENTILES",
        value_name = "90,99",
        value_delimiter = ',',
        allow_hyphen_values = true
    )]
    percentiles: Option<Vec<Percentile>>,

    /// How often data reaches the backends, and the most that a crash can lose [default: 10s]
    #[arg(long, env = "SKETCHD_FLUSH_INTERVAL", value_name = "DURATION", value_parser = humantime::parse_duration)]
    flush_interval: Option<Duration>,

    /// The sketch for the timers that match, as in 'api.*=ddsketch'. The first match wins [default: kll]
    #[arg(long, env = "SKETCHD_SKETCH", value_name = "PATTERN=KIND")]
    sketch: Vec<SketchRule>,

    /// Stores names and tags as statsd spells them, which merges those that differ only in other characters [default: false, but true under --statsd-config and for data that was begun that way]
    #[arg(
        long,
        env = "SKETCHD_SANITIZE_NAMES",
        value_name = "BOOL",
        num_args = 0..=1,
        default_missing_value = "true",
        value_parser = clap::builder::BoolishValueParser::new()
    )]
    sanitize_names: Option<bool>,

    /// Where statsd datagrams arrive. Any listener may be repeated or `off`; port 0 picks a free port [default: 127.0.0.1:8125]
    #[arg(
        long,
        env = "SKETCHD_UDP",
        value_name = "HOST:PORT",
        value_delimiter = ',',
        help_heading = "Listeners"
    )]
    udp: Vec<String>,

    /// Where statsd lines arrive over TCP [default: off]
    #[arg(
        long,
        env = "SKETCHD_TCP",
        value_name = "HOST:PORT",
        value_delimiter = ',',
        help_heading = "Listeners"
    )]
    tcp: Vec<String>,

    /// A unix datagram socket for statsd lines [default: off]
    #[arg(long, env = "SKETCHD_UNIX_DATAGRAM", value_name = "PATH", help_heading = "Listeners")]
    unix_datagram: Vec<String>,

    /// A unix stream socket, for lines or DogStatsD's length-prefixed frames [default: off]
    #[arg(long, env = "SKETCHD_UNIX_STREAM", value_name = "PATH", help_heading = "Listeners")]
    unix_stream: Vec<String>,

    /// statsd's admin port, which has no authentication [default: 127.0.0.1:8126]
    #[arg(
        long,
        env = "SKETCHD_ADMIN",
        value_name = "HOST:PORT",
        value_delimiter = ',',
        help_heading = "Listeners"
    )]
    admin: Vec<String>,

    /// The API, the Grafana routes and the page [default: 127.0.0.1:8127]
    #[arg(
        long,
        env = "SKETCHD_HTTP",
        value_name = "HOST:PORT",
        value_delimiter = ',',
        help_heading = "Listeners"
    )]
    pub(super) http: Vec<String>,

    /// Where Prometheus scrapes the series received, at /metrics, as it would statsd_exporter [default: off]
    #[arg(
        long,
        env = "SKETCHD_EXPORTER",
        value_name = "HOST:PORT",
        value_delimiter = ',',
        help_heading = "Prometheus"
    )]
    exporter: Vec<String>,

    /// statsd_exporter's mapping file, which gives series their names in Prometheus. SIGHUP reloads it
    #[arg(long, env = "SKETCHD_MAPPING", value_name = "FILE", help_heading = "Prometheus")]
    mapping: Option<PathBuf>,

    /// Set for `sketchd exporter`, which has other defaults.
    #[arg(skip)]
    pub as_exporter: Option<ExporterFlags>,

    /// Where the store, the cache of a bucket, or an agent's spool is kept. It is created if need be [default: data]
    #[arg(long, env = "SKETCHD_DATA_DIR", value_name = "DIR", help_heading = "Store")]
    data_dir: Option<PathBuf>,

    /// Window lengths and how long each is kept. Shortening it deletes data, after a day's grace [default: the store's own, or 10s:1d,1m:7d,10m:28d,1h:365d]
    #[arg(long, env = "SKETCHD_RETENTION", value_name = "WINDOW:KEEP,...", help_heading = "Store")]
    retention: Option<Retention>,

    /// `local` stores in the data directory, s3://BUCKET/PREFIX in a bucket that nodes share, and `off` nowhere [default: local]
    #[arg(long, env = "SKETCHD_STORE", value_name = "WHERE", help_heading = "Store")]
    store: Option<Location>,

    /// This node's name. In a bucket it owns the data of that name, and fences any earlier holder [default for an agent: the host's name]
    #[arg(long, env = "SKETCHD_NODE", value_name = "NAME", help_heading = "Store")]
    node: Option<NodeName>,

    /// Only answers queries: takes no metrics, and writes nothing to the store
    #[arg(long, env = "SKETCHD_READ_ONLY", value_parser = clap::builder::BoolishValueParser::new(), help_heading = "Store")]
    read_only: bool,

    /// The URL of a store that is not Amazon's. Keys come from AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY [default: AWS_ENDPOINT_URL]
    #[arg(long, env = "SKETCHD_S3_ENDPOINT", value_name = "URL", help_heading = "Store")]
    s3_endpoint: Option<String>,

    /// A file with the token that reading needs. SKETCHD_READ_TOKEN can hold the token itself
    #[arg(
        long,
        env = "SKETCHD_READ_TOKEN_FILE",
        value_name = "FILE",
        help_heading = "HTTP access"
    )]
    read_token_file: Option<PathBuf>,

    /// A file with the token that writing needs. SKETCHD_WRITE_TOKEN can hold the token itself
    #[arg(
        long,
        env = "SKETCHD_WRITE_TOKEN_FILE",
        value_name = "FILE",
        help_heading = "HTTP access"
    )]
    write_token_file: Option<PathBuf>,

    /// A PEM certificate chain. With it, the HTTP listener speaks only HTTPS
    #[arg(long, env = "SKETCHD_TLS_CERT", value_name = "FILE", help_heading = "HTTP access")]
    tls_cert: Option<PathBuf>,

    /// The certificate's PEM private key
    #[arg(long, env = "SKETCHD_TLS_KEY", value_name = "FILE", help_heading = "HTTP access")]
    tls_key: Option<PathBuf>,

    /// Host names to answer to besides localhost and IP addresses, such as host.docker.internal for a Grafana in a container
    #[arg(
        long,
        env = "SKETCHD_ALLOWED_HOSTS",
        value_name = "NAME,...",
        value_delimiter = ',',
        help_heading = "HTTP access"
    )]
    allowed_hosts: Vec<String>,

    /// Lets whoever may write delete stored series
    #[arg(long, env = "SKETCHD_ALLOW_DELETE", value_parser = clap::builder::BoolishValueParser::new(), help_heading = "HTTP access")]
    allow_delete: bool,

    /// Turns `sketchd backup` on. Each backup is a new folder in this one
    #[arg(long, env = "SKETCHD_BACKUP_DIR", value_name = "DIR", help_heading = "HTTP access")]
    backup_dir: Option<PathBuf>,
}

impl Flags {
    /// Whether they say where to store.
    pub(super) fn names_a_store(&self) -> bool {
        self.store.as_ref().map_or(self.data_dir.is_some(), |store| *store != Location::Off)
    }

    /// Overwrites the settings that were given.
    pub(super) fn apply(&self, config: &mut Config) {
        let Config { listen, ingest, store, http, backends, prometheus, .. } = config;
        for (given, addresses) in [
            (&self.udp, &mut listen.udp),
            (&self.tcp, &mut listen.tcp),
            (&self.unix_datagram, &mut listen.unix_datagram),
            (&self.unix_stream, &mut listen.unix_stream),
            (&self.admin, &mut listen.admin),
            (&self.http, &mut listen.http),
            (&self.exporter, &mut prometheus.exporter),
        ] {
            if !given.is_empty() {
                *addresses = given.iter().cloned().collect::<Addresses>();
            }
        }
        for (given, path) in [
            (&self.read_token_file, &mut http.read_token_file),
            (&self.write_token_file, &mut http.write_token_file),
            (&self.tls_cert, &mut http.tls_cert),
            (&self.tls_key, &mut http.tls_key),
            (&self.backup_dir, &mut http.backup_dir),
            (&self.mapping, &mut prometheus.mapping),
        ] {
            set(path, &given.clone().map(Some));
        }
        set(&mut ingest.flush_interval, &self.flush_interval);
        set(&mut ingest.dialect.sanitize_names, &self.sanitize_names.map(Some));
        ingest.sketches.splice(0..0, self.sketch.iter().cloned());
        set(&mut backends.graphite.address, &self.graphite);
        set(&mut backends.percentiles, &self.percentiles);
        set(&mut store.data_dir, &self.data_dir);
        set(&mut store.retention, &self.retention);
        store.keeps_stored_retention &= self.retention.is_none();
        set(&mut store.location, &self.store);
        set(&mut store.node, &self.node.clone().map(Some));
        set(&mut store.s3.endpoint, &self.s3_endpoint.clone().map(Some));
        set(&mut backends.graphite.node, &self.graphite_node.clone().map(Some));
        store.read_only |= self.read_only;
        http.allow_delete |= self.allow_delete;
        if !self.allowed_hosts.is_empty() {
            http.allowed_hosts.clone_from(&self.allowed_hosts);
        }
    }
}

/// What an agent takes besides [`Flags`].
#[derive(Clone, Debug, clap::Args)]
pub struct AgentFlags {
    /// A server's URL, or HOST:PORT. Repeat it for more: batches go to the first that answers
    #[arg(long, env = "SKETCHD_SERVER", value_name = "URL", value_delimiter = ',', num_args = 1.., help_heading = "Servers")]
    server: Vec<String>,

    /// A file with the servers' write token. SKETCHD_TOKEN can hold the token itself
    #[arg(long, env = "SKETCHD_TOKEN_FILE", value_name = "FILE", help_heading = "Servers")]
    token_file: Option<PathBuf>,

    /// PEM certificates to trust for HTTPS, in place of the public authorities
    #[arg(long, env = "SKETCHD_CA_CERT", value_name = "FILE", help_heading = "Servers")]
    ca_cert: Option<PathBuf>,

    /// The disk space for batches that wait. Past it, the oldest are dropped [default: 1 GiB]
    #[arg(long, env = "SKETCHD_MAX_SPOOL", value_name = "SIZE", value_parser = parse_size, help_heading = "Servers")]
    max_spool: Option<bytesize::ByteSize>,
}

fn parse_size(text: &str) -> Result<bytesize::ByteSize, &'static str> {
    text.parse().map_err(|_| "expected a size, such as 500MB or 2GiB")
}

impl AgentFlags {
    /// `settings`, overwritten by the flags that were given.
    pub fn over(&self, mut settings: AgentSettings) -> AgentSettings {
        set(&mut settings.servers, &Some(self.server.clone()).filter(|urls| !urls.is_empty()));
        set(&mut settings.token_file, &self.token_file.clone().map(Some));
        set(&mut settings.ca_cert, &self.ca_cert.clone().map(Some));
        set(&mut settings.max_spool, &self.max_spool);
        settings
    }
}

fn set<T: Clone>(setting: &mut T, given: &Option<T>) {
    if let Some(value) = given {
        setting.clone_from(value);
    }
}
