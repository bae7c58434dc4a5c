//! The quantiles of a summary's recent values.

use std::collections::VecDeque;

use crate::base::Micros;
use crate::base::codec::Reader;
use crate::format::prometheus::MetricOptions;
use crate::sketch::{Sketch, SketchSpec};

/// The values of the last `max_age`, which are forgotten an age bucket at a time.
pub struct RecentValues {
    /// The values of every age bucket, so that a scrape merges nothing.
    all: Sketch,
    /// The values of the open age bucket.
    open: Sketch,
    open_until: Micros,
    /// The end and the encoded sketch of each closed age bucket that has values, oldest first.
    closed: VecDeque<(Micros, Box<[u8]>)>,
    bucket_length: Micros,
    /// How long after its end an age bucket is forgotten.
    kept_for: Micros,
    seed: u64,
}

impl RecentValues {
    /// `seed` must be evenly spread.
    pub fn new(options: &MetricOptions, seed: u64, now: Micros) -> Self {
        let length = Micros::from(options.max_age / options.age_buckets).0.max(1);
        let kept_for = length.saturating_mul(i64::from(options.age_buckets) - 1);
        // Series that start together must not all close their age buckets in the same moment.
        let head_start = if kept_for > 0 { (seed % length as u64) as i64 } else { 0 };
        Self {
            all: new_sketch(seed),
            open: new_sketch(seed),
            open_until: now + Micros(length - head_start),
            closed: VecDeque::new(),
            bucket_length: Micros(length),
            kept_for: Micros(kept_for),
            seed,
        }
    }

    /// Adds to the open age bucket.
    pub fn extend(&mut self, values: &[f64], weight: f64) {
        self.all.extend_weighted(values, weight);
        self.open.extend_weighted(values, weight);
    }

    /// Closes and forgets the age buckets that are due. Gives the time when the open one ends.
    pub fn advance(&mut self, now: Micros) -> Micros {
        if now < self.open_until {
            return self.open_until;
        }
        if !self.open.is_empty() {
            let mut bytes = Vec::new();
            std::mem::replace(&mut self.open, new_sketch(self.seed)).encode(&mut bytes);
            self.closed.push_back((self.open_until, bytes.into()));
        }
        let passed = (now - self.open_until).align_down(self.bucket_length);
        self.open_until = self.open_until + passed + self.bucket_length;

        let forgotten = self.closed.partition_point(|(end, _)| *end + self.kept_for <= now);
        if forgotten > 0 {
            self.closed.drain(..forgotten);
            self.all = new_sketch(self.seed);
            for (_, bytes) in &self.closed {
                if let Ok(sketch) = Sketch::decode(&mut Reader::new(bytes)) {
                    self.all.merge(&sketch);
                }
            }
        }
        self.open_until
    }

    /// Appends the value of each quantile, which is NaN if there is no recent value.
    pub fn quantiles(&mut self, quantiles: &[f64], out: &mut Vec<f64>) {
        out.extend(quantiles.iter().map(|&q| self.all.quantile_in_place(q).unwrap_or(f64::NAN)));
    }
}

fn new_sketch(seed: u64) -> Sketch {
    Sketch::new(SketchSpec::default(), seed)
}
