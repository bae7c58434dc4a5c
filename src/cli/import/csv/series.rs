//! Writes a row as a statsd line that cannot mean anything else, so that the server's rules apply to it.

use std::collections::HashSet;

use crate::cli::client::quoted;
use crate::model::{MetricType, SeriesKey};
use crate::statsd::{Dialect, Namer, Parsed, parse_packet};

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

pub fn value_line(series: &str, kind: MetricType, value: f64, time: i64) -> Result<String, String> {
    let sample = match kind {
        MetricType::Counter => format!("{value}|c"),
        // After a space, a minus sign is part of the value and not an order to subtract.
        MetricType::Gauge => format!(" {value}|g"),
        // Unlike `ms`, a distribution may be negative.
        MetricType::Timer | MetricType::Set => format!("{value}|d"),
    };
    line(series, &sample, time)
}

pub fn member_line(series: &str, member: &str, time: i64) -> Result<String, String> {
    if member.contains(['|', '\n']) {
        return Err("a set's member cannot hold `|` or a line break".to_owned());
    }
    line(series, &format!("{member}|s"), time)
}

fn line(series: &str, sample: &str, time: i64) -> Result<String, String> {
    let series = series.replace([':', '|', '\n'], "_");
    let (name, tags) = series.split_once(';').unwrap_or((&series, ""));
    if name.starts_with("_e{") {
        return Err("a name cannot start with `_e{`, which marks an event".to_owned());
    }
    let tags: Vec<_> = tags.split(';').map(|tag| tag.trim().replace(',', "_")).collect();
    Ok(format!("{}:{sample}|T{time}|#{}", name.trim_end(), tags.join(",")))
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
        let items = parse_packet(line.as_bytes(), &dialect);
        let Parsed::Sample(sample) = &items.first()?.parsed else {
            return None;
        };
        let stored: SeriesKey = Namer::default().identify(sample, &dialect).ok()?.to_key();
        self.noted.insert(series.to_owned());
        Some(format!(
            "by the default rules for names (ingest.dialect), {} becomes \"{stored}\"",
            quoted(series)
        ))
    }
}
