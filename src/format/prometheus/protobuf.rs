//! Writes a scrape as length-delimited `io.prometheus.client.MetricFamily` messages.
//!
//! Only this format carries native histograms. The field numbers are those of Prometheus's `metrics.proto`.

use std::io::{self, Write};

use prost::Message;

use super::native::{NativeBuckets, ZERO_THRESHOLD};
use super::page::{FamilyType, LabelText, PageWriter, Reading, cumulative};

#[derive(Message)]
struct Family {
    #[prost(string, optional, tag = "1")]
    name: Option<String>,
    #[prost(string, optional, tag = "2")]
    help: Option<String>,
    #[prost(int32, optional, tag = "3")]
    kind: Option<i32>,
    #[prost(message, optional, tag = "4")]
    series: Option<Series>,
}

#[derive(Message)]
struct Series {
    #[prost(message, repeated, tag = "1")]
    labels: Vec<Label>,
    #[prost(message, optional, tag = "2")]
    gauge: Option<Number>,
    #[prost(message, optional, tag = "3")]
    counter: Option<Number>,
    #[prost(message, optional, tag = "4")]
    summary: Option<Summary>,
    #[prost(message, optional, tag = "7")]
    histogram: Option<Histogram>,
}

#[derive(Message)]
struct Label {
    #[prost(string, required, tag = "1")]
    key: String,
    #[prost(string, required, tag = "2")]
    value: String,
}

#[derive(Message)]
struct Number {
    #[prost(double, required, tag = "1")]
    value: f64,
}

#[derive(Message)]
struct Summary {
    #[prost(uint64, required, tag = "1")]
    count: u64,
    #[prost(double, required, tag = "2")]
    sum: f64,
    #[prost(message, repeated, tag = "3")]
    quantiles: Vec<Quantile>,
}

#[derive(Message)]
struct Quantile {
    #[prost(double, required, tag = "1")]
    quantile: f64,
    #[prost(double, required, tag = "2")]
    value: f64,
}

#[derive(Message)]
struct Histogram {
    #[prost(uint64, required, tag = "1")]
    count: u64,
    #[prost(double, required, tag = "2")]
    sum: f64,
    #[prost(message, repeated, tag = "3")]
    buckets: Vec<Bucket>,
    #[prost(sint32, optional, tag = "5")]
    schema: Option<i32>,
    #[prost(double, optional, tag = "6")]
    zero_threshold: Option<f64>,
    #[prost(uint64, optional, tag = "7")]
    zero_count: Option<u64>,
    #[prost(message, repeated, tag = "9")]
    negative_spans: Vec<Span>,
    #[prost(sint64, repeated, packed = "false", tag = "10")]
    negative_deltas: Vec<i64>,
    #[prost(message, repeated, tag = "12")]
    positive_spans: Vec<Span>,
    #[prost(sint64, repeated, packed = "false", tag = "13")]
    positive_deltas: Vec<i64>,
}

#[derive(Message)]
struct Bucket {
    #[prost(uint64, required, tag = "1")]
    cumulative_count: u64,
    #[prost(double, required, tag = "2")]
    upper_bound: f64,
}

/// Consecutive native buckets.
#[derive(Message)]
struct Span {
    /// The index of the first span's first bucket. For a later span, the gap since the one before.
    #[prost(sint32, required, tag = "1")]
    offset: i32,
    #[prost(uint32, required, tag = "2")]
    length: u32,
}

pub struct ProtobufWriter<W> {
    out: W,
    kind: FamilyType,
    /// The family in progress. Encoded messages merge when they are joined, so it grows a series at a time.
    family: Vec<u8>,
}

impl<W: Write> ProtobufWriter<W> {
    pub fn new(out: W) -> Self {
        Self { out, kind: FamilyType::Counter, family: Vec::new() }
    }
}

impl<W: Write> PageWriter for ProtobufWriter<W> {
    fn family(&mut self, name: &str, help: &str, kind: FamilyType) -> io::Result<()> {
        self.finish()?;
        self.kind = kind;
        let code = match kind {
            FamilyType::Counter => 0,
            FamilyType::Gauge => 1,
            FamilyType::Summary => 2,
            FamilyType::Histogram => 4,
        };
        let (name, help) = (Some(name.into()), Some(help.into()));
        Ok(Family { name, help, kind: Some(code), series: None }.encode(&mut self.family)?)
    }

    fn series(&mut self, labels: &LabelText, reading: Reading<'_>) -> io::Result<()> {
        let labels = labels.pairs().map(|(key, value)| Label { key: key.into(), value }).collect();
        let mut series = Series { labels, ..Series::default() };
        match reading {
            Reading::Number(value) if self.kind == FamilyType::Gauge => {
                series.gauge = Some(Number { value });
            }
            Reading::Number(value) => series.counter = Some(Number { value }),
            Reading::Summary { count, sum, quantiles, values } => {
                let pairs = quantiles.iter().zip(values);
                let quantiles = pairs.map(|(&quantile, &value)| Quantile { quantile, value });
                series.summary = Some(Summary { count, sum, quantiles: quantiles.collect() });
            }
            Reading::Histogram { count, sum, bounds, counts, native } => {
                let buckets = (bounds.iter().zip(cumulative(counts)))
                    .map(|(&upper_bound, cumulative_count)| Bucket {
                        cumulative_count,
                        upper_bound,
                    })
                    .collect();
                let native = native.map(native_histogram).unwrap_or_default();
                series.histogram = Some(Histogram { count, sum, buckets, ..native });
            }
        }
        Ok(Family { series: Some(series), ..Family::default() }.encode(&mut self.family)?)
    }

    fn finish(&mut self) -> io::Result<()> {
        if !self.family.is_empty() {
            let mut length = Vec::new();
            prost::encode_length_delimiter(self.family.len(), &mut length)?;
            self.out.write_all(&length)?;
            self.out.write_all(&self.family)?;
            self.family.clear();
        }
        Ok(())
    }
}

fn native_histogram(native: &NativeBuckets) -> Histogram {
    let (negative_spans, negative_deltas) = spans_and_deltas(&native.negative);
    let (positive_spans, positive_deltas) = spans_and_deltas(&native.positive);
    Histogram {
        schema: Some(native.schema),
        zero_threshold: Some(ZERO_THRESHOLD),
        zero_count: Some(native.zero_count),
        negative_spans,
        negative_deltas,
        positive_spans,
        positive_deltas,
        ..Histogram::default()
    }
}

/// Where the buckets are, and each one's count less that of the one before.
fn spans_and_deltas(buckets: &[(i32, u64)]) -> (Vec<Span>, Vec<i64>) {
    let (mut spans, mut deltas) = (Vec::<Span>::new(), Vec::with_capacity(buckets.len()));
    let (mut next_index, mut previous_count) = (0, 0);
    for &(index, count) in buckets {
        match spans.last_mut() {
            Some(span) if index == next_index => span.length += 1,
            _ => spans.push(Span { offset: index - next_index, length: 1 }),
        }
        deltas.push(count as i64 - previous_count);
        (next_index, previous_count) = (index + 1, count as i64);
    }
    (spans, deltas)
}
