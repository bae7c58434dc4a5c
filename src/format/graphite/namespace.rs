//! The Graphite paths that statsd generates.

use serde::Deserialize;

use crate::model::{Sanitizer, SeriesRef, sanitize_name};

/// The `[backends.namespace]` table. `config/sketchd.toml` explains each setting.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Namespace {
    pub legacy: bool,
    pub global_prefix: String,
    pub counter_prefix: String,
    pub timer_prefix: String,
    pub gauge_prefix: String,
    pub set_prefix: String,
    pub global_suffix: Option<String>,
    pub self_prefix: String,
    pub counter_totals: bool,
    pub sanitize: Option<bool>,
}

impl Default for Namespace {
    fn default() -> Self {
        Self {
            legacy: true,
            global_prefix: "stats".into(),
            counter_prefix: "counters".into(),
            timer_prefix: "timers".into(),
            gauge_prefix: "gauges".into(),
            set_prefix: "sets".into(),
            global_suffix: None,
            self_prefix: "statsd".into(),
            counter_totals: true,
            sanitize: None,
        }
    }
}

/// Which field of a series a path holds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Leaf<'a> {
    CounterRate,
    /// A counter's total, which is sent only with `counter_totals`.
    CounterTotal,
    /// The timer statistic of this name.
    Timer(&'a str),
    Gauge,
    /// The number of a set's members.
    SetSize,
    /// One of the server's own metrics, under `self_prefix`.
    Own(&'a str),
}

impl Namespace {
    /// Whether series are shown as statsd spells them.
    pub fn sanitizes(&self) -> bool {
        self.sanitize.unwrap_or(true)
    }

    /// The series that `series` is shown as, together with any other that gives the same. `None` if it is not shown.
    pub fn shown<'a>(
        &self,
        series: SeriesRef<'a>,
        sanitizer: &'a mut Sanitizer,
    ) -> Option<SeriesRef<'a>> {
        if self.sanitizes() { sanitizer.series(series) } else { Some(series) }
    }

    /// Appends the path: the prefix, the key's name, the ending, then the key's tags.
    pub fn push_path(&self, key: &GraphiteKey, leaf: Leaf<'_>, out: &mut String) {
        self.push_prefix(leaf, out);
        out.push_str(&key.name);
        self.push_ending(leaf, out);
        out.push_str(&key.tags);
    }

    /// Appends what precedes a series' name: nothing, or text that ends in a dot.
    pub fn push_prefix(&self, leaf: Leaf<'_>, out: &mut String) {
        let (legacy, own) = match leaf {
            Leaf::CounterRate => ("stats.", &*self.counter_prefix),
            Leaf::CounterTotal => ("stats_counts.", &*self.counter_prefix),
            Leaf::Timer(_) => ("stats.timers.", &*self.timer_prefix),
            Leaf::Gauge => ("stats.gauges.", &*self.gauge_prefix),
            Leaf::SetSize => ("stats.sets.", &*self.set_prefix),
            Leaf::Own("numStats") => ("", ""),
            Leaf::Own(_) => ("stats.", ""),
        };
        if self.legacy {
            return out.push_str(legacy);
        }
        for part in [&*self.global_prefix, own].into_iter().filter(|part| !part.is_empty()) {
            out.extend([part, "."]);
        }
    }

    /// Appends what follows a series' name: nothing, or text that starts with a dot.
    pub fn push_ending(&self, leaf: Leaf<'_>, out: &mut String) {
        let field = match leaf {
            Leaf::CounterRate => (!self.legacy).then_some("rate"),
            Leaf::CounterTotal => (!self.legacy).then_some("count"),
            Leaf::Timer(name) | Leaf::Own(name) => Some(name),
            Leaf::Gauge => None,
            Leaf::SetSize => Some("count"),
        };
        for part in field.into_iter().chain(self.global_suffix.as_deref()) {
            out.extend([".", part]);
        }
    }

    /// Refuses a part that would break the lines that it is in.
    pub fn check(&self) -> Result<(), String> {
        let prefixes = [
            &self.global_prefix,
            &self.counter_prefix,
            &self.timer_prefix,
            &self.gauge_prefix,
            &self.set_prefix,
            &self.self_prefix,
        ];
        let mut parts = prefixes.into_iter().chain(&self.global_suffix);
        parts.find(|part| part.contains(breaks_line)).map_or(Ok(()), |part| {
            Err(format!("{part:?} cannot be part of a Graphite path, which holds no spaces"))
        })
    }
}

/// A series' name and tags, made safe for a Graphite line. Its buffers can be reused.
#[derive(Clone, Debug, Default)]
pub struct GraphiteKey {
    /// The name, sanitised as statsd does on the way out even when `keyNameSanitize` is off.
    pub name: String,
    /// Empty, or `;key=value` for each tag.
    pub tags: String,
}

impl GraphiteKey {
    pub fn set(&mut self, series: SeriesRef<'_>) {
        self.name.clear();
        self.tags.clear();
        // To statsd, whatever follows a semicolon is a tag.
        let mut pieces = series.name().split(';');
        self.name.push_str(&sanitize_name(pieces.next().unwrap_or_default()));
        for tag in pieces.chain(series.tag_texts()) {
            self.tags.push(';');
            self.tags.extend(tag.chars().map(|c| if breaks_tag(c) { '_' } else { c }));
        }
    }
}

/// Whether `c` cannot stand in a Graphite tag. A series' text holds a control character as its picture.
fn breaks_tag(c: char) -> bool {
    breaks_line(c) || c == ';' || ('␀'..='␡').contains(&c)
}

fn breaks_line(c: char) -> bool {
    c.is_whitespace() || c.is_control()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{MetricType, SeriesKey};

    fn path(namespace: &Namespace, name: &str, tags: &[(&str, &str)], leaf: Leaf<'_>) -> String {
        let (mut key, mut path) = (GraphiteKey::default(), String::new());
        key.set(SeriesKey::new(MetricType::Counter, name, tags.iter().copied()).as_ref());
        namespace.push_path(&key, leaf, &mut path);
        path
    }

    #[test]
    fn tags_follow_the_suffix() {
        let namespace =
            Namespace { legacy: false, global_suffix: Some("h1".into()), ..Namespace::default() };
        assert_eq!(
            path(&namespace, "c", &[("k", "v")], Leaf::CounterRate),
            "stats.counters.c.rate.h1;k=v"
        );
    }

    #[test]
    fn raw_text_cannot_break_a_line() {
        assert_eq!(
            path(&Namespace::default(), "a é/b;x y", &[("k", "é\u{2028}1 2")], Leaf::SetSize),
            "stats.sets.a_-b.count;x_y;k=é_1_2"
        );
        assert!(Namespace { set_prefix: "a b".into(), ..Namespace::default() }.check().is_err());
    }
}
