//! Writes a value as a statsd line that cannot mean anything else, so that the server's rules apply to it.

use std::collections::HashSet;
use std::fmt::Write;

use crate::base::Seconds;
use crate::cli::client::quoted;
use crate::format::statsd::{Parsed, identify, parse_packet, tags_length};
use crate::format::table::series::{Kind, Series};
use crate::model::{Dialect, SeriesBuilder, SeriesKey, Spelling};

const MAX_NOTES: usize = 10;

/// The part of a line that holds a value and its type.
pub fn sample(kind: Kind, value: f64) -> String {
    match kind {
        Kind::Counter => format!("{value}|c"),
        // After a space, a minus sign is part of the value and not an order to subtract.
        Kind::Gauge => format!(" {value}|g"),
        Kind::Timing if value >= 0.0 => format!("{value}|ms"),
        // Unlike `ms`, a distribution may be negative.
        _ => format!("{value}|d"),
    }
}

pub fn member(member: &str) -> Result<String, String> {
    if member.contains(['|', '\n', '\r']) {
        return Err("a set's member cannot hold `|` or a line break".to_owned());
    }
    Ok(format!("{member}|s"))
}

/// A name as a line can carry it.
pub fn name(series: &Series<'_>) -> String {
    series.name.replace([':', '|', '\n', '\r'], "_")
}

/// Without a time, the line counts as now.
pub fn line(series: &Series<'_>, sample: &str, time: Option<Seconds>) -> Result<String, String> {
    if series.name.starts_with("_e{") {
        return Err("a name cannot start with `_e{`, which marks an event".to_owned());
    }
    let mut line = name(series);
    line.extend([":", sample]);
    if let Some(time) = time {
        let _ = write!(line, "|T{time}");
    }
    line.push_str("|#");
    for (position, (key, value)) in series.tags.iter().enumerate() {
        line.extend((position > 0).then_some(','));
        line.extend(key.chars().map(|c| if ":=|,\n\r".contains(c) { '_' } else { c }));
        line.extend((!value.is_empty()).then_some('='));
        // A bar is part of a value unless what follows it reads as a field.
        let unfit = if tags_length(value.as_bytes()) == value.len() { ",\n\r" } else { ",\n\r|" };
        line.extend(value.chars().map(|c| if unfit.contains(c) { '_' } else { c }));
    }
    Ok(line)
}

/// Tells the user, a few times, that a series will not be found under the name that the file gives it.
#[derive(Default)]
pub struct Renamings {
    noted: HashSet<String>,
}

impl Renamings {
    pub fn note(&mut self, series: &Series<'_>, line: &str) -> Option<String> {
        let is_plain =
            |text: &str| text.chars().all(|c| c.is_alphanumeric() || "._- /".contains(c));
        let is_carried =
            |text: &str| !text.contains(|c: char| c.is_control() || c == ',' || c == '|');
        let are_tags_carried = series.tags.iter().all(|(key, it)| is_plain(key) && is_carried(it));
        if (is_plain(series.name) && are_tags_carried) || self.noted.len() == MAX_NOTES {
            return None;
        }
        let dialect = Dialect::default();
        let parts = parse_packet(line.as_bytes(), &dialect);
        let Parsed::Sample(sample) = parts.first()? else {
            return None;
        };
        let mut builder = SeriesBuilder::default();
        let stored = identify(sample, &dialect, Spelling::AsSent, &mut builder).ok()?.to_key();
        let meant = SeriesKey::new(stored.as_ref().kind, series.name, series.tags.iter().copied());
        (stored != meant && self.noted.insert(series.to_string())).then(|| {
            let (before, after) = (quoted(&series.to_string()), quoted(&stored.to_string()));
            format!("as a statsd line, {before} becomes {after}")
        })
    }
}
