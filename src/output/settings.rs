//! The `[backends]` table of the config file.

use std::num::NonZeroU32;
use std::str::FromStr;
use std::time::Duration;

use bytesize::ByteSize;
use serde::Deserialize;

use crate::format::graphite::{
    GraphiteProtocol, Histogram, Namespace, Percentile, Reporting, TimerPlan,
};
use crate::model::{MetricType, NodeName};

/// What is reported at each flush, and to whom. `config/sketchd.toml` explains each setting.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub percentiles: Vec<Percentile>,
    pub histograms: Vec<Histogram>,
    pub timer_statistics: Vec<String>,
    pub delete_idle: Vec<MetricType>,
    pub gauge_flushes: NonZeroU32,
    pub max_series: usize,
    pub namespace: Namespace,
    pub graphite: GraphiteSettings,
    pub repeater: RepeaterSettings,
    pub console: Console,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            percentiles: vec![Percentile::DEFAULT],
            histograms: Vec::new(),
            timer_statistics: Vec::new(),
            delete_idle: Vec::new(),
            gauge_flushes: NonZeroU32::MIN,
            max_series: 2_000_000,
            namespace: Namespace::default(),
            graphite: GraphiteSettings::default(),
            repeater: RepeaterSettings::default(),
            console: Console::Off,
        }
    }
}

impl Settings {
    /// In how many flushes a series is reported, counting the one that it was last sent in.
    /// `None` is for ever: as zeros, or for a gauge as its last value.
    pub fn lifetime_flushes(&self, kind: MetricType) -> Option<u32> {
        let flushes = if kind == MetricType::Gauge { self.gauge_flushes.get() } else { 1 };
        self.delete_idle.contains(&kind).then_some(flushes)
    }

    pub fn timer_plan(&self) -> TimerPlan {
        TimerPlan::new(&self.percentiles, &self.histograms, &self.timer_statistics)
    }

    /// What the Graphite API needs in order to show what the Graphite backend would send.
    pub fn reporting(&self) -> Reporting {
        Reporting {
            namespace: self.namespace.clone(),
            timers: self.timer_plan(),
            lifetime_flushes: MetricType::ALL.map(|kind| self.lifetime_flushes(kind)),
        }
    }
}

/// The `[backends.graphite]` table.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct GraphiteSettings {
    pub address: Destination,
    pub protocol: GraphiteProtocol,
    pub max_queued: ByteSize,
    pub node: Option<NodeName>,
    #[serde(with = "humantime_serde")]
    pub grace: Duration,
    #[serde(with = "humantime_serde")]
    pub resend_within: Duration,
}

impl Default for GraphiteSettings {
    fn default() -> Self {
        Self {
            address: Destination::default(),
            protocol: GraphiteProtocol::Text,
            max_queued: ByteSize::mib(256),
            node: None,
            grace: Duration::from_secs(5),
            resend_within: Duration::from_secs(6 * 3600),
        }
    }
}

/// The `[backends.repeater]` table.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RepeaterSettings {
    pub addresses: Vec<Destination>,
    pub protocol: RepeaterProtocol,
    pub max_datagram: Option<usize>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RepeaterProtocol {
    /// Datagrams, to a host's IPv4 address if it has one.
    #[default]
    Udp,
    /// Datagrams, to a host's IPv6 address if it has one.
    Udp6,
    /// Lines on a lasting connection.
    Tcp,
}

/// Whether each flush is printed on standard output.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Console {
    Off,
    /// As statsd prints it.
    Plain,
    /// As statsd prints it with `prettyprint`: in colour, and with histograms spelled out.
    Pretty,
}

/// `HOST:PORT` or `off`. The host is looked up at each connection, so it need not exist yet.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Destination(Option<String>);

impl Destination {
    /// `HOST:PORT`, unless it is off.
    pub fn get(&self) -> Option<&str> {
        self.0.as_deref()
    }
}

impl FromStr for Destination {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_host = |host: &str| {
            !host.is_empty() && !host.contains(|c: char| c == '/' || c.is_whitespace())
        };
        match text.rsplit_once(':') {
            None if text.eq_ignore_ascii_case("off") => Ok(Self(None)),
            Some((host, port)) if is_host(host) && matches!(port.parse(), Ok(1..=u16::MAX)) => {
                Ok(Self(Some(text.to_owned())))
            }
            _ => Err(format!("{text:?} is not HOST:PORT, as in 127.0.0.1:2003, or off")),
        }
    }
}

crate::base::deserialize_from_str!(Destination);
