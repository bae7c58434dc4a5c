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
}

impl<W: Write> TextWriter<W> {
    pub fn new(out: W) -> Self {
        Self { out, text: String::new(), name: String::new() }
    }

    /// Appends one line. `last` is the label `le` or `quantile`.
    fn line(&mut self, suffix: &str, labels: &str, last: Option<(&str, f64)>, value: f64) {
        let text = &mut self.text;
        text.extend([self.name.as_str(), suffix]);
        if let Some((key, number)) = last {
            text.extend(["{", labels, if labels.is_empty() { "" } else { "," }, key, "=\""]);
            push_float(text, number);
            text.push_str("\"}");
        } else if !labels.is_empty() {
            text.extend(["{", labels, "}"]);
        }
        text.push(' ');
        push_float(text, value);
        text.push('\n');
    }

    fn totals(&mut self, labels: &str, sum: f64, count: u64) {
        self.line("_sum", labels, None, sum);
        self.line("_count", labels, None, count as f64);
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
            Reading::Number(value) => self.line("", labels, None, value),
            Reading::Summary { count, sum, quantiles, values } => {
                for (&quantile, &value) in quantiles.iter().zip(values) {
                    self.line("", labels, Some(("quantile", quantile)), value);
                }
                self.totals(labels, sum, count);
            }
            Reading::Histogram { count, sum, bounds, counts, .. } => {
                let buckets = bounds.iter().copied().zip(cumulative(counts));
                for (bound, total) in buckets.chain([(f64::INFINITY, count)]) {
                    self.line("_bucket", labels, Some(("le", bound)), total as f64);
                }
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
