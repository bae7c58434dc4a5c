//! The `statsd_exporter_*` metrics, which dashboards and alerts about the exporter itself use.

use std::io;

use super::mapping_file::Reloads;
use crate::db::LineCounts;
use crate::format::prometheus::{FamilyType, LabelText, PageWriter, Reading};
use crate::model::MetricType;

const PREFIX: &str = "statsd_exporter_";

/// What other parts of the daemon have counted.
#[derive(Clone, Copy, Default)]
pub struct Figures {
    pub lines: LineCounts,
    pub reloads: Reloads,
    pub udp_packets: u64,
    pub udp_packet_drops: u64,
    pub unixgram_packets: u64,
    pub tcp_connections: u64,
}

/// What has become of the values that reached the exposition, which statsd_exporter calls events.
#[derive(Default)]
pub struct EventCounts {
    /// By [`MetricType`].
    pub exposed: [u64; 4],
    pub conflicts: [u64; 4],
    pub mapped: u64,
    pub unmapped: u64,
    pub dropped: u64,
    pub empty_name: u64,
    pub sets: u64,
    pub negative: u64,
    pub too_many_series: u64,
    pub queue_full: u64,
}

struct OwnFamily {
    /// Without [`PREFIX`].
    name: &'static str,
    kind: FamilyType,
    help: &'static str,
    /// The key of its one label, or nothing.
    key: &'static str,
    /// Each series' value of that label, and its number.
    series: Vec<(&'static str, u64)>,
}

#[rustfmt::skip]
fn families(figures: &Figures, events: &EventCounts, rules: usize, exposed: [u64; 4]) -> Vec<OwnFamily> {
    let labelled = |name, help, key, series: &[_]| {
        OwnFamily { name, kind: FamilyType::Counter, help, key, series: series.to_vec() }
    };
    let plain = |name, help, number| labelled(name, help, "", &[("", number)]);
    let gauge = |family| OwnFamily { kind: FamilyType::Gauge, ..family };
    let by_type = |counts: [u64; 4]| {
        [("counter", MetricType::Counter), ("gauge", MetricType::Gauge), ("observer", MetricType::Timer)]
            .map(|(name, kind)| (name, counts[kind as usize]))
    };
    let Figures { lines, reloads, .. } = figures;
    let samples = events.mapped + events.unmapped + events.dropped + events.empty_name + events.sets
        + events.queue_full + lines.values_rejected;
    vec![
        gauge(labelled("build_info", "Always 1. The version is sketchd's.", "version", &[(env!("CARGO_PKG_VERSION"), 1)])),
        labelled("config_reloads_total", "Reloads of the mapping file.", "outcome", &[("failure", reloads.failed), ("success", reloads.succeeded)]),
        labelled("events_actions_total", "Values that a rule matched.", "action", &[("drop", events.dropped), ("map", events.mapped)]),
        labelled("events_conflict_total", "Values left out because another metric has their name.", "type", &by_type(events.conflicts)),
        labelled("events_error_total", "Values left out for other reasons.", "reason", &[
            ("empty_metric_name", events.empty_name),
            ("illegal_negative_counter", events.negative),
            ("queue_full", events.queue_full),
            ("too_many_series", events.too_many_series),
        ]),
        labelled("events_total", "Values that were added to a series.", "type", &by_type(events.exposed)),
        plain("events_unmapped_total", "Values that no rule matched.", events.unmapped),
        plain("lines_total", "Lines received.", lines.lines_received),
        gauge(plain("loaded_mappings", "Rules in the mapping.", rules as u64)),
        gauge(labelled("metrics_total", "Exposed metric names.", "type", &FamilyType::ALL.map(|kind| (kind.name(), exposed[kind as usize])))),
        labelled("sample_errors_total", "Lines that were rejected, and members of sets.", "reason", &[
            ("illegal_event", events.sets),
            ("malformed_line", lines.lines_rejected - lines.lines_over_limit),
            ("over_limit", lines.lines_over_limit),
        ]),
        plain("samples_total", "Values received, good or bad.", samples),
        plain("tcp_connections_total", "Stream connections accepted.", figures.tcp_connections),
        plain("udp_packet_drops_total", "Datagrams that the kernel dropped because a socket's buffer was full.", figures.udp_packet_drops),
        plain("udp_packets_total", "Datagrams received over UDP.", figures.udp_packets),
        plain("unixgram_packets_total", "Datagrams received over unix sockets.", figures.unixgram_packets),
    ]
}

/// Whether one of these metrics has `name`, which no user's may then have.
pub fn has_name(name: &str) -> bool {
    name.strip_prefix(PREFIX).is_some_and(|name| {
        let all = families(&Figures::default(), &EventCounts::default(), 0, [0; 4]);
        all.iter().any(|family| family.name == name)
    })
}

/// `rules` is the size of the mapping, and `exposed` the number of users' families of each type.
pub fn write(
    page: &mut dyn PageWriter,
    figures: &Figures,
    events: &EventCounts,
    rules: usize,
    exposed: [u64; 4],
) -> io::Result<()> {
    for OwnFamily { name, kind, help, key, series } in families(figures, events, rules, exposed) {
        page.family(&[PREFIX, name].concat(), help, kind)?;
        for (value, number) in series {
            let label = (!key.is_empty()).then_some((key, value));
            page.series(&LabelText::new(label.as_slice()), Reading::Number(number as f64))?;
        }
    }
    Ok(())
}
