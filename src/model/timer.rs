//! The aggregate of a timer: a sketch with exact totals beside it.

use super::Totals;
use crate::base::codec::{DecodeError, Reader};
use crate::sketch::{Coding, Sketch, SketchSpec};

/// Which totals follow the sketch in the stored form.
const TOTALS_IN_SKETCH: u8 = 0;
const TOTALS_ONCE: u8 = 1;
const TOTALS_BOTH: u8 = 2;

/// A distribution of values.
#[derive(Clone, Debug)]
pub struct Timer {
    /// Quantiles, ranks and the exact extremes, weighted by sample rate. The box keeps every window cheap to move.
    pub sketch: Box<Sketch>,
    /// Totals in which each value counts `1 / rate` times. Queries use these.
    pub weighted: Totals,
    /// Totals in which each value counts once, as in statsd's `sum`, `mean` and `std`.
    pub unweighted: Totals,
}

impl Timer {
    /// An empty timer.
    pub fn new(spec: SketchSpec, seed: u64) -> Self {
        Self {
            sketch: Box::new(Sketch::new(spec, seed)),
            weighted: Totals::default(),
            unweighted: Totals::default(),
        }
    }

    /// Adds finite values that each stand for `weight` events.
    pub fn extend(&mut self, values: &[f64], weight: f64) {
        if weight == 1.0 {
            self.sketch.extend(values);
        } else {
            self.sketch.extend_weighted(values, weight);
        }
        let totals = Totals::of(values);
        self.unweighted.merge(&totals);
        self.weighted.merge(&totals.scaled(weight));
    }

    pub(super) fn merge(&mut self, other: &Self) {
        self.sketch.merge(&other.sketch);
        self.weighted.merge(&other.weighted);
        self.unweighted.merge(&other.unweighted);
    }

    /// Appends a byte that says what follows, the sketch, then whichever totals the sketch cannot give back.
    pub(super) fn encode(&self, coding: Coding, out: &mut Vec<u8>) {
        let holds_every_value = self.sketch.exact_count().is_some_and(|(count, weight)| {
            let count = count as f64;
            count == self.unweighted.count && count * weight == self.weighted.count
        });
        let form = match (holds_every_value, self.weighted == self.unweighted) {
            (true, _) => TOTALS_IN_SKETCH,
            (false, true) => TOTALS_ONCE,
            (false, false) => TOTALS_BOTH,
        };
        out.push(form);
        self.sketch.encode_as(coding, out);
        if form != TOTALS_IN_SKETCH {
            self.weighted.encode(out);
        }
        if form == TOTALS_BOTH {
            self.unweighted.encode(out);
        }
    }

    /// As [`Sketch::read_plain`], for a timer whose totals follow from its values.
    #[inline]
    pub(super) fn read_plain(
        reader: &mut Reader<'_>,
        values: &mut Vec<f64>,
    ) -> Result<Option<f64>, DecodeError> {
        if reader.byte()? == TOTALS_IN_SKETCH {
            Sketch::read_plain(reader, values)
        } else {
            Ok(None)
        }
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let form = reader.byte()?;
        let sketch = Box::new(Sketch::decode(reader)?);
        let (weighted, unweighted) = match form {
            TOTALS_IN_SKETCH => {
                let (values, weight) =
                    sketch.exact_values().ok_or(DecodeError::Invalid("a timer has no totals"))?;
                let totals = Totals::of(&values);
                (totals.scaled(weight), totals)
            }
            TOTALS_ONCE => Totals::decode(reader).map(|totals| (totals, totals))?,
            TOTALS_BOTH => (Totals::decode(reader)?, Totals::decode(reader)?),
            _ => return Err(DecodeError::Invalid("unknown form of timer totals")),
        };
        Ok(Self { sketch, weighted, unweighted })
    }
}
