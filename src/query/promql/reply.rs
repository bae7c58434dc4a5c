//! Writes an answer as the `data` of Prometheus's replies.

use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

use super::histogram::{Bucket, Histogram};
use super::series::{Series, Value, Vector};
use crate::base::Millis;
use crate::query::LazySeq;
use crate::query::format::Number;

/// What a query gives.
pub struct Answer {
    /// The time of each point. Never empty, but for a matrix.
    pub(super) times: Vec<Millis>,
    pub(super) output: Output,
}

pub enum Output {
    Scalar(f64),
    String(String),
    Vector(Vector),
    Matrix(Vector),
}

impl Serialize for Answer {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        fn typed<S: Serializer>(
            serializer: S,
            kind: &str,
            result: impl Serialize,
        ) -> Result<S::Ok, S::Error> {
            let mut map = serializer.serialize_map(None)?;
            map.serialize_entry("resultType", kind)?;
            map.serialize_entry("result", &result)?;
            map.end()
        }
        let times = &self.times[..];
        let lines = |vector, is_matrix| {
            LazySeq(move || {
                Vector::as_slice(vector).iter().map(move |series| Line { series, times, is_matrix })
            })
        };
        match &self.output {
            Output::Scalar(float) => {
                typed(serializer, "scalar", (seconds(times[0]), Float(*float)))
            }
            Output::String(text) => typed(serializer, "string", (seconds(times[0]), text)),
            Output::Vector(vector) => typed(serializer, "vector", lines(vector, false)),
            Output::Matrix(vector) => typed(serializer, "matrix", lines(vector, true)),
        }
    }
}

fn seconds(time: Millis) -> Number {
    Number(time.as_seconds_f64())
}

/// One series of a vector or a matrix.
struct Line<'a> {
    series: &'a Series,
    times: &'a [Millis],
    is_matrix: bool,
}

impl Serialize for Line<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("metric", &self.series.labels)?;
        for (is_float, one, many) in [(true, "value", "values"), (false, "histogram", "histograms")]
        {
            let points = || {
                self.times.iter().zip(&self.series.points).filter_map(move |(&time, point)| {
                    Some((
                        seconds(time),
                        point.as_ref().filter(|it| it.float().is_some() == is_float)?,
                    ))
                })
            };
            match points().next() {
                None => {}
                Some(_) if self.is_matrix => map.serialize_entry(many, &LazySeq(points))?,
                Some(point) => map.serialize_entry(one, &point)?,
            }
        }
        map.end()
    }
}

impl Serialize for Value {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Float(float) => Float(*float).serialize(serializer),
            Self::Histogram(histogram) => Histogram::serialize(histogram, serializer),
        }
    }
}

impl Serialize for Histogram {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let described = self.buckets().into_iter().map(|Bucket { lower, upper, count }| {
            // Which edges belong to the bucket: the upper, the lower, or both.
            let edges = if upper > 0.0 {
                0
            } else if lower < 0.0 {
                1
            } else {
                3
            };
            (edges, Float(lower), Float(upper), Float(count))
        });
        let buckets: Vec<_> = described.collect();
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("count", &Float(self.count()))?;
        map.serialize_entry("sum", &Float(self.sum()))?;
        if !buckets.is_empty() {
            map.serialize_entry("buckets", &buckets)?;
        }
        map.end()
    }
}

/// A float as a string, since JSON's numbers have no infinity and no NaN.
struct Float(f64);

impl Serialize for Float {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            f64::INFINITY => serializer.serialize_str("+Inf"),
            f64::NEG_INFINITY => serializer.serialize_str("-Inf"),
            float => serializer.serialize_str(ryu_js::Buffer::new().format(float)),
        }
    }
}
