//! What a sketch keeps in place of its values once they are too many.

use super::algorithm::{Algorithm, Range};
use super::coins::Coins;
use super::ddsketch::DdSketch;
use super::iq::Iq;
use super::kll::Kll;
use super::levels::Compactors;
use super::moments::Moments;
use super::raw_values::RawValues;
use super::req::Req;
use super::runs::Coding;
use super::spec::Kind;
use super::tdigest::TDigest;
use crate::base::codec::{DecodeError, Reader, put_number};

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

    pub fn of_kll(compactors: Compactors<Kll>, range: Range) -> Box<Self> {
        Box::new(Self { range, body: Body::Kll(compactors) })
    }

    pub fn algorithm(&self) -> &dyn Algorithm {
        as_algorithm!(&self.body)
    }

    fn widen(&mut self, (min, max): Range) {
        self.range = (self.range.0.min(min), self.range.1.max(max));
    }

    pub fn absorb(&mut self, raw: &mut RawValues, coins: &mut Coins) {
        let Some((min, max)) = raw.range() else {
            return;
        };
        self.widen((min, max));
        coins.stir(min.to_bits() ^ max.to_bits().rotate_left(32));
        let algorithm: &mut dyn Algorithm = as_algorithm!(&mut self.body);
        algorithm.absorb(raw, coins);
    }

    /// Adds `other`, which must be of this kind and no coarser, unless this is KLL. Returns how
    /// far that may have moved its values, as a fraction of them.
    pub fn merge(&mut self, other: &Self, coins: &mut Coins) -> f64 {
        self.widen(other.range);
        match (&mut self.body, &other.body) {
            (Body::Kll(ours), Body::Kll(theirs)) => ours.merge(&theirs.levels, coins),
            (Body::Kll(ours), Body::Req(theirs)) => ours.merge(&theirs.levels, coins),
            (Body::Req(ours), Body::Req(theirs)) => ours.merge(&theirs.levels, coins),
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

    /// The fraction of the weight strictly below `value`.
    pub fn fraction_below(&self, value: f64) -> f64 {
        match self.range {
            (_, max) if value > max => 1.0,
            (min, _) if value > min => self.algorithm().fraction_below(value, self.range).min(1.0),
            _ => 0.0,
        }
    }

    pub fn encode(&self, out: &mut Vec<u8>, coding: Coding) {
        put_number(out, self.range.0);
        put_number(out, self.range.1);
        self.algorithm().encode(out, self.range, coding);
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
