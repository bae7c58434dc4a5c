//! A series and its type, as a cell or a heading writes them.

use crate::model::MetricType;

/// A type, which for a timer says whether its values are milliseconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Timing,
    Distribution,
    Counter,
    Gauge,
    Set,
}

impl Kind {
    /// The type that a cell names, in words or as on the wire.
    pub fn named(cell: &str) -> Option<Self> {
        Some(match cell.to_ascii_lowercase().as_str() {
            "timer" | "timing" | "ms" => Self::Timing,
            "histogram" | "distribution" | "h" | "d" => Self::Distribution,
            "counter" | "count" | "c" => Self::Counter,
            "gauge" | "g" => Self::Gauge,
            "set" | "s" => Self::Set,
            _ => return None,
        })
    }

    pub fn is_timer(self) -> bool {
        matches!(self, Self::Timing | Self::Distribution)
    }
}

impl From<MetricType> for Kind {
    fn from(kind: MetricType) -> Self {
        match kind {
            MetricType::Timer => Self::Timing,
            MetricType::Counter => Self::Counter,
            MetricType::Gauge => Self::Gauge,
            MetricType::Set => Self::Set,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Series<'a> {
    pub name: &'a str,
    pub tags: Vec<(&'a str, &'a str)>,
}

impl<'a> Series<'a> {
    /// Reads `name;key=value`, or one of Grafana's legends: `name{key="value"}` or `name {key: value}`.
    pub fn parse(text: &'a str) -> Self {
        Self::parse_legend(text).unwrap_or_else(|| {
            let (name, tags) = text.split_once(';').unwrap_or((text, ""));
            let tags = tags.split(';').map(str::trim).filter(|tag| !tag.is_empty());
            let tags = tags.map(|tag| tag.split_once('=').unwrap_or((tag, ""))).collect();
            Self { name: name.trim_end(), tags }
        })
    }

    fn parse_legend(text: &'a str) -> Option<Self> {
        let (name, mut rest) = text.strip_suffix('}')?.split_once('{')?;
        let mut series = Self { name: name.trim_end(), tags: Vec::new() };
        while !rest.is_empty() {
            let (key, after) = rest.split_once("=\"").or(rest.split_once(": "))?;
            let value;
            (value, rest) = match rest[key.len()..].starts_with('=') {
                true => after.split_once("\",").or(after.strip_suffix('"').map(|it| (it, "")))?,
                false => after.split_once(", ").unwrap_or((after, "")),
            };
            match key.trim() {
                "__name__" => series.name = value,
                key => series.tags.push((key, value)),
            }
        }
        Some(series)
    }
}

impl std::fmt::Display for Series<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.name)?;
        self.tags.iter().try_for_each(|(key, value)| write!(f, ";{key}={value}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn legends_give_their_labels() {
        for (text, series) in [
            ("a ; k=v;", "a;k=v"),
            (r#"a{k="x;y", le="0.5"}"#, "a;k=x;y;le=0.5"),
            (r#"{__name__="up",job="a,b"}"#, "up;job=a,b"),
            ("cpu.idle {host: a, dc: eu}", "cpu.idle;host=a;dc=eu"),
            ("GET /users/{id}", "GET /users/{id}"),
        ] {
            assert_eq!(Series::parse(text).to_string(), series);
        }
    }
}
