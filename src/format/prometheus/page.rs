//! What a scrape holds, whichever format it is written in.

use std::io;

use super::metric::ObserverType;

/// The type of all the series with one name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FamilyType {
    Counter,
    Gauge,
    Summary,
    Histogram,
}

impl FamilyType {
    pub const ALL: [Self; 4] = [Self::Counter, Self::Gauge, Self::Summary, Self::Histogram];

    pub fn name(self) -> &'static str {
        ["counter", "gauge", "summary", "histogram"][self as usize]
    }

    /// What follows the family's name in the names that it takes up.
    pub fn suffixes(self) -> &'static [&'static str] {
        match self {
            Self::Counter | Self::Gauge => &[""],
            Self::Summary => &["", "_sum", "_count"],
            Self::Histogram => &["", "_sum", "_count", "_bucket"],
        }
    }
}

impl From<ObserverType> for FamilyType {
    fn from(observer_type: ObserverType) -> Self {
        match observer_type {
            ObserverType::Summary => Self::Summary,
            ObserverType::Histogram => Self::Histogram,
        }
    }
}

/// Labels as the text format has them between braces: `key="value",other="value"`.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct LabelText(Box<str>);

impl LabelText {
    /// Takes valid and distinct keys.
    pub fn new(labels: &[(impl AsRef<str>, impl AsRef<str>)]) -> Self {
        let mut text = String::new();
        for (key, value) in labels {
            text.extend([if text.is_empty() { "" } else { "," }, key.as_ref(), "=\""]);
            for c in value.as_ref().chars() {
                match c {
                    '\n' => text.push_str("\\n"),
                    '\\' | '"' => text.extend(['\\', c]),
                    _ => text.push(c),
                }
            }
            text.push('"');
        }
        Self(text.into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The keys and values that it was made from.
    pub fn pairs(&self) -> impl Iterator<Item = (&str, String)> {
        let mut rest = self.as_str();
        std::iter::from_fn(move || {
            let (key, quoted) = rest.split_once('=')?;
            let (mut value, mut unread) = (String::new(), &quoted[1..]);
            loop {
                let (plain, marked) = unread.split_at(unread.find(['"', '\\'])?);
                value.push_str(plain);
                match marked.as_bytes() {
                    [b'\\', b'n', ..] => value.push('\n'),
                    [b'\\', escaped, ..] => value.push(char::from(*escaped)),
                    _ => {
                        rest = marked.get(2..).unwrap_or_default();
                        return Some((key, value));
                    }
                }
                unread = &marked[2..];
            }
        })
    }
}

/// The present value of one series.
#[derive(Clone, Copy, Debug)]
pub enum Reading<'a> {
    /// A counter or a gauge.
    Number(f64),
    Summary {
        count: u64,
        sum: f64,
        quantiles: &'a [f64],
        /// One for each quantile.
        values: &'a [f64],
    },
    Histogram {
        count: u64,
        sum: f64,
        bounds: &'a [f64],
        /// For each bound, the values at or below it that are above the one before.
        counts: &'a [u64],
        native: Option<&'a super::native::NativeBuckets>,
    },
}

/// Writes a scrape in one format.
pub trait PageWriter {
    /// Starts a family, which at least one series must follow.
    fn family(&mut self, name: &str, help: &str, kind: FamilyType) -> io::Result<()>;

    fn series(&mut self, labels: &LabelText, reading: Reading<'_>) -> io::Result<()>;

    /// Writes out what it still holds.
    fn finish(&mut self) -> io::Result<()>;
}

/// The running totals of `counts`.
pub(super) fn cumulative(counts: &[u64]) -> impl Iterator<Item = u64> {
    counts.iter().scan(0, |total, count| {
        *total += count;
        Some(*total)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_value_comes_back_from_its_text() {
        let labels = [("a", "\\n\n\"é\",b=\""), ("b", "\\"), ("c", "x")];
        let text = LabelText::new(&labels);
        assert_eq!(text.as_str(), r#"a="\\n\n\"é\",b=\"",b="\\",c="x""#);
        assert!(text.pairs().eq(labels.map(|(key, value)| (key, value.to_owned()))));
    }
}
