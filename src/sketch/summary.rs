//! What a sketch keeps in place of its values once they are too many.

use super::batch::Batch;
use super::codec::{DecodeError, Reader, put_number};
use super::coins::Coins;
use super::ladder::Ladder;
use super::spec::Kind;
use super::view::Estimate;

#[derive(Debug, Clone)]
pub struct Summary {
    /// The exact minimum and maximum.
    pub range: (f64, f64),
    pub ladder: Ladder,
}

impl Summary {
    pub fn new() -> Self {
        Self {
            range: (f64::INFINITY, f64::NEG_INFINITY),
            ladder: Ladder::new(),
        }
    }

    fn widen(&mut self, (min, max): (f64, f64)) {
        self.range = (self.range.0.min(min), self.range.1.max(max));
    }

    pub fn absorb(&mut self, Kind::Kll(kll): Kind, batch: &mut Batch, coins: &mut Coins) {
        batch.sort();
        let Some(range) = batch.range() else { return };
        self.widen(range);
        coins.stir(range.0.to_bits() ^ range.1.to_bits().rotate_left(32));
        kll.absorb(&mut self.ladder, batch, coins);
    }

    pub fn merge(&mut self, Kind::Kll(kll): Kind, other: &Self, coins: &mut Coins) {
        self.widen(other.range);
        self.ladder.merge(&other.ladder, coins);
        kll.compress(&mut self.ladder, coins);
    }

    pub fn quantile(&self, Kind::Kll(kll): Kind, q: f64) -> Estimate {
        self.ladder.quantile(q, kll.tail.into(), self.range)
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        put_number(out, self.range.0);
        put_number(out, self.range.1);
        self.ladder.encode(out);
    }

    pub fn decode(reader: &mut Reader) -> Result<Self, DecodeError> {
        let min = reader.number_in(f64::MIN, f64::MAX)?;
        let range = (min, reader.number_in(min, f64::MAX)?);
        Ok(Self {
            range,
            ladder: Ladder::decode(reader, range)?,
        })
    }
}
