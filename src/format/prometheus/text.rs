//! Writes a scrape in Prometheus's text format, version 0.0.4.

use std::io::{self, Write};

use super::go_syntax::push_float;
use super::page::{FamilyType, LabelText, PageWriter, Reading, cumulative};

/// Text is passed on in pieces of about this size, which stay in the cache for a compressor.
const PIECE_BYTES: usize = 64 << 10;

pub struct TextWriter<W> {
    out: W,
    text: String,
    /// The name of the family in progress.
    name: String,
    /// The text of each `le` or `quantile` in the last series. The next mostly has the same.
    numbers: Vec<(f64, String)>,
}

impl<W: Write> TextWriter<W> {
    pub fn new(out: W) -> Self {
        Self { out, text: String::new(), name: String::new(), numbers: Vec::new() }
    }

    fn line(&mut self, suffix: &str, labels: &str, value: f64) {
        let text = &mut self.text;
        text.extend([self.name.as_str(), suffix]);
        if !labels.is_empty() {
            text.extend(["{", labels, "}"]);
        }
        text.push(' ');
        push_float(text, value);
        text.push('\n');
    }

    /// Appends a line for each number and value of `rows`. The number goes in a last label, `key`.
    fn lines(
        &mut self,
        suffix: &str,
        (labels, key): (&str, &str),
        rows: impl Iterator<Item = (f64, f64)>,
    ) {
        let Self { text, name, numbers, .. } = self;
        let comma = if labels.is_empty() { "" } else { "," };
        let start = [name, suffix, "{", labels, comma, key, "=\""].concat();
        for (position, (number, value)) in rows.enumerate() {
            if numbers.get(position).is_none_or(|known| known.0 != number) {
                let mut written = String::new();
                push_float(&mut written, number);
                numbers.truncate(position);
                numbers.push((number, written + "\"} "));
            }
            text.extend([&*start, &numbers[position].1]);
            push_float(text, value);
            text.push('\n');
        }
    }

    fn totals(&mut self, labels: &str, sum: f64, count: u64) {
        self.line("_sum", labels, sum);
        self.line("_count", labels, count as f64);
    }
}

impl<W: Write> PageWriter for TextWriter<W> {
    fn family(&mut self, name: &str, help: &str, kind: FamilyType) -> io::Result<()> {
        name.clone_into(&mut self.name);
        let help = help.replace('\\', "\\\\").replace('\n', "\\n");
        self.text.extend(["# HELP ", name, " ", &help, "\n# TYPE ", name, " ", kind.name(), "\n"]);
        Ok(())
    }

    fn series(&mut self, labels: &LabelText, reading: Reading<'_>) -> io::Result<()> {
        let labels = labels.as_str();
        match reading {
            Reading::Number(value) => self.line("", labels, value),
            Reading::Summary { count, sum, quantiles, values } => {
                let rows = quantiles.iter().copied().zip(values.iter().copied());
                self.lines("", (labels, "quantile"), rows);
                self.totals(labels, sum, count);
            }
            Reading::Histogram { count, sum, bounds, counts, .. } => {
                let buckets = bounds.iter().copied().zip(cumulative(counts));
                let buckets = buckets.chain([(f64::INFINITY, count)]);
                self.lines("_bucket", (labels, "le"), buckets.map(|it| (it.0, it.1 as f64)));
                self.totals(labels, sum, count);
            }
        }
        if self.text.len() >= PIECE_BYTES { self.finish() } else { Ok(()) }
    }

    fn finish(&mut self) -> io::Result<()> {
        self.out.write_all(self.text.as_bytes())?;
        self.text.clear();
        Ok(())
    }
}
