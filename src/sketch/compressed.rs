//! What a sketch keeps in place of its values once they are too many.

use super::bounds::Envelope;
use super::coins::Coins;
use super::ddsketch::DdSketch;
use super::iq::Iq;
use super::kll::Kll;
use super::levels::Compactors;
use super::moments::Moments;
use super::raw_values::{MIN_WEIGHT, RawValues};
use super::req::Req;
use super::spec::Kind;
use super::tdigest::TDigest;
use super::view::Estimate;
use crate::base::codec::{DecodeError, Reader, put_number};

/// The exact minimum and maximum.
pub type Range = (f64, f64);

/// What every kind of summary does. None is asked anything before it has taken in a value.
pub trait Algorithm {
    /// Adds a batch that is not empty, and may reorder it.
    fn absorb(&mut self, batch: &mut RawValues, coins: &mut Coins);

    fn total_weight(&self) -> f64;

    /// The quantile for a `q` between 0 and 1.
    fn quantile(&self, q: f64, range: Range) -> Estimate;

    /// Whether that quantile is over a `threshold` within the range.
    fn quantile_exceeds(&self, q: f64, threshold: f64, range: Range) -> bool {
        self.quantile(q, range).value > threshold
    }

    /// The share of the weight strictly below a `value` within the range.
    fn share_below(&self, value: f64, range: Range) -> f64;

    /// What holds the true share strictly below `value`, if the kind promises anything.
    fn share_bounds(&self, _value: f64, _range: Range) -> Option<(f64, f64)> {
        None
    }

    /// The same bounds for all values at once.
    fn envelope(&self, _range: Range) -> Option<Envelope> {
        None
    }

    /// Ascending values with the positive weights that they stand for.
    fn points(&self, range: Range) -> Vec<(f64, f64)>;

    fn is_exact(&self) -> bool {
        false
    }

    fn heap_bytes(&self) -> usize;

    fn encode(&self, out: &mut Vec<u8>, range: Range);
}

#[derive(Debug, Clone)]
pub struct Compressed {
    pub range: Range,
    body: Body,
}

#[derive(Debug, Clone)]
enum Body {
    Kll(Compactors<Kll>),
    Req(Compactors<Req>),
    DdSketch(DdSketch),
    TDigest(TDigest),
    Moments(Moments),
    Iq(Iq),
}

macro_rules! as_algorithm {
    ($body:expr) => {
        match $body {
            Body::Kll(body) => body,
            Body::Req(body) => body,
            Body::DdSketch(body) => body,
            Body::TDigest(body) => body,
            Body::Moments(body) => body,
            Body::Iq(body) => body,
        }
    };
}

impl Compressed {
    pub fn new(kind: Kind) -> Box<Self> {
        let body = match kind {
            Kind::Kll(kll) => Body::Kll(Compactors::new(kll)),
            Kind::Exact { .. } => Body::Kll(Compactors::new(Kll::DEFAULT)),
            Kind::Req(req) => Body::Req(Compactors::new(req)),
            Kind::DdSketch { alpha, bins } => Body::DdSketch(DdSketch::new(alpha, bins)),
            Kind::TDigest { compression } => Body::TDigest(TDigest::new(compression)),
            Kind::Moments { k } => Body::Moments(Moments::new(k)),
            Kind::Iq { levels } => Body::Iq(Iq::new(levels)),
        };
        Box::new(Self { range: (f64::INFINITY, f64::NEG_INFINITY), body })
    }

    pub fn algorithm(&self) -> &dyn Algorithm {
        as_algorithm!(&self.body)
    }

    fn algorithm_mut(&mut self) -> &mut dyn Algorithm {
        as_algorithm!(&mut self.body)
    }

    fn widen(&mut self, (min, max): Range) {
        self.range = (self.range.0.min(min), self.range.1.max(max));
    }

    pub fn absorb(&mut self, batch: &mut RawValues, coins: &mut Coins) {
        let Some((min, max)) = batch.range() else {
            return;
        };
        self.widen((min, max));
        coins.stir(min.to_bits() ^ max.to_bits().rotate_left(32));
        self.algorithm_mut().absorb(batch, coins);
    }

    /// Adds a summary of this kind that is no coarser, or any summary if this is KLL. Returns how
    /// far that may have moved its values, as a share of them.
    pub fn merge(&mut self, other: &Self, coins: &mut Coins) -> f64 {
        self.widen(other.range);
        match (&mut self.body, &other.body) {
            (Body::Kll(ours), Body::Kll(theirs)) => ours.merge(&theirs.ladder, coins),
            (Body::Kll(ours), Body::Req(theirs)) => ours.merge(&theirs.ladder, coins),
            (Body::Req(ours), Body::Req(theirs)) => ours.merge(&theirs.ladder, coins),
            (Body::DdSketch(ours), Body::DdSketch(theirs)) => ours.merge(theirs),
            (Body::TDigest(ours), Body::TDigest(theirs)) => ours.merge(theirs, coins),
            (Body::Moments(ours), Body::Moments(theirs)) => ours.merge(theirs),
            (Body::Iq(ours), Body::Iq(theirs)) => ours.merge(theirs),
            (_, theirs) => {
                self.absorb(&mut RawValues::from_points(&other.points()), coins);
                return match theirs {
                    Body::DdSketch(theirs) => theirs.value_error(),
                    _ => f64::INFINITY,
                };
            }
        }
        0.0
    }

    pub fn points(&self) -> Vec<(f64, f64)> {
        self.algorithm().points(self.range)
    }

    /// The share of the weight strictly below `value`.
    pub fn share_below(&self, value: f64) -> f64 {
        match self.range {
            (_, max) if value > max => 1.0,
            (min, _) if value > min => self.algorithm().share_below(value, self.range).min(1.0),
            _ => 0.0,
        }
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        put_number(out, self.range.0);
        put_number(out, self.range.1);
        self.algorithm().encode(out, self.range);
    }

    pub fn decode(kind: Kind, reader: &mut Reader) -> Result<Box<Self>, DecodeError> {
        let min = reader.number_in(f64::MIN, f64::MAX)? + 0.0;
        let range = (min, reader.number_in(min, f64::MAX)? + 0.0);
        let body = match kind {
            Kind::Kll(kll) => Body::Kll(Compactors::decode(kll, reader, range)?),
            Kind::Req(req) => Body::Req(Compactors::decode(req, reader, range)?),
            Kind::DdSketch { alpha, bins } => {
                Body::DdSketch(DdSketch::decode(alpha, bins, reader)?)
            }
            Kind::TDigest { compression } => {
                Body::TDigest(TDigest::decode(compression, reader, range)?)
            }
            Kind::Moments { k } => Body::Moments(Moments::decode(k, reader, range)?),
            Kind::Iq { levels } => Body::Iq(Iq::decode(levels, reader, range)?),
            Kind::Exact { .. } => {
                return Err(DecodeError::Invalid("an exact sketch has a summary"));
            }
        };
        Ok(Box::new(Self { range, body }))
    }
}

/// Sums of weights stop here, far below where anything computed from them could overflow.
const MAX_SUM: f64 = 1e60;

#[inline(always)]
pub fn saturate(weight: f64) -> f64 {
    if weight < MAX_SUM { weight } else { MAX_SUM }
}

/// Reads a sum of weights.
#[inline]
pub fn read_weight(reader: &mut Reader) -> Result<f64, DecodeError> {
    reader.number_in(MIN_WEIGHT, MAX_SUM)
}

/// How far `value` is along the way from `low` to `high`, from 0 to 1; 1 if they are equal.
pub fn share_of_way(low: f64, high: f64, value: f64) -> f64 {
    // Halves cannot overflow.
    let share = (value / 2.0 - low / 2.0) / (high / 2.0 - low / 2.0);
    if share < 1.0 { share.max(0.0) } else { 1.0 }
}

/// The value at the share `way` from `low` to `high`.
pub fn between(low: f64, high: f64, way: f64) -> f64 {
    let half = (high / 2.0 - low / 2.0) * way;
    if way < 1.0 { (low + half + half).min(high) } else { high }
}

/// Points for a summary that is a continuous distribution, closer together in the tails.
pub fn sample_points(algorithm: &impl Algorithm, range: Range) -> Vec<(f64, f64)> {
    const POINTS: usize = 512;
    let edge =
        |index: usize| (1.0 - (std::f64::consts::PI * index as f64 / POINTS as f64).cos()) / 2.0;
    let mut value = range.0;
    let point = |index: usize| {
        let (from, to) = (edge(index), edge(index + 1));
        value = algorithm.quantile((from + to) / 2.0, range).value.max(value);
        (value, (to - from) * algorithm.total_weight())
    };
    (0..POINTS).map(point).collect()
}
