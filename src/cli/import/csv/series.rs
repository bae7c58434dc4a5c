//! Writes a row as a statsd line that cannot mean anything else, so that the server's rules apply to it.

use std::collections::HashSet;

use crate::base::Seconds;
use crate::cli::client::quoted;
use crate::format::statsd::{Parsed, identify, parse_packet, tags_length};
use crate::model::{Dialect, MetricType, SeriesBuilder, SeriesKey, Spelling};

const MAX_NOTES: usize = 10;

/// The type that a cell names, in words or as on the wire.
pub fn kind(cell: &str, default: MetricType) -> Result<MetricType, String> {
    match cell.to_ascii_lowercase().as_str() {
        "" => Ok(default),
        "timer" | "timing" | "histogram" | "distribution" | "ms" | "h" | "d" => {
            Ok(MetricType::Timer)
        }
        "counter" | "count" | "c" => Ok(MetricType::Counter),
        "gauge" | "g" => Ok(MetricType::Gauge),
        "set" | "s" => Ok(MetricType::Set),
        _ => Err(format!("the type {} is not timer, counter, gauge or set", quoted(cell))),
    }
}

pub fn value_line(
    series: &str,
    kind: MetricType,
    value: f64,
    time: Seconds,
) -> Result<String, String> {
    let sample = match kind {
        MetricType::Counter => format!("{value}|c"),
        // After a space, a minus sign is part of the value and not an order to subtract.
        MetricType::Gauge => format!(" {value}|g"),
        // Unlike `ms`, a distribution may be negative.
        MetricType::Timer | MetricType::Set => format!("{value}|d"),
    };
    line(series, &sample, time)
}

pub fn member_line(series: &str, member: &str, time: Seconds) -> Result<String, String> {
    if member.contains(['|', '\n']) {
        return Err("a set's member cannot hold `|` or a line break".to_owned());
    }
    line(series, &format!("{member}|s"), time)
}

fn line(series: &str, sample: &str, time: Seconds) -> Result<String, String> {
    let (name, tags) = split(series);
    let name = name.replace([':', '|', '\n'], "_");
    if name.starts_with("_e{") {
        return Err("a name cannot start with `_e{`, which marks an event".to_owned());
    }
    let write_tag = |(key, value): (&str, &str)| {
        let (key, value) = (key.replace([':', '|'], "_"), value.replace([',', '\n'], "_"));
        // A bar is part of a value unless what follows it reads as a field.
        let is_whole = tags_length(value.as_bytes()) == value.len();
        let value = if is_whole { value } else { value.replace('|', "_") };
        let key = key.replace([',', '\n'], "_");
        if value.is_empty() { key } else { format!("{key}={value}") }
    };
    let tags: Vec<_> = tags.map(write_tag).collect();
    Ok(format!("{name}:{sample}|T{time}|#{}", tags.join(",")))
}

/// The name and the tags of `name;key=value`.
fn split(series: &str) -> (&str, impl Iterator<Item = (&str, &str)>) {
    let (name, tags) = series.split_once(';').unwrap_or((series, ""));
    let tags = tags.split(';').map(str::trim).map(|tag| tag.split_once('=').unwrap_or((tag, "")));
    (name.trim_end(), tags)
}

/// Tells the user, a few times, that a series will not be found under the name that the file gives it.
#[derive(Default)]
pub struct Renamings {
    noted: HashSet<String>,
}

impl Renamings {
    pub fn note(&mut self, series: &str, line: &str) -> Option<String> {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "._-;=".contains(c);
        if series.chars().all(is_plain)
            || self.noted.len() == MAX_NOTES
            || self.noted.contains(series)
        {
            return None;
        }
        let dialect = Dialect::default();
        let parts = parse_packet(line.as_bytes(), &dialect);
        let Parsed::Sample(sample) = parts.first()? else {
            return None;
        };
        let mut builder = SeriesBuilder::default();
        let stored = identify(sample, &dialect, Spelling::AsSent, &mut builder).ok()?.to_key();
        let (name, tags) = split(series);
        if stored == SeriesKey::new(stored.as_ref().kind, name, tags) {
            return None;
        }
        self.noted.insert(series.to_owned());
        Some(format!(
            "as a statsd line, {} becomes {}",
            quoted(series),
            quoted(&stored.to_string())
        ))
    }
}
