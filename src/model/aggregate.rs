//! What a series did in one window, in a form that merges and can be stored.

use super::totals::{read_finite, read_non_negative, storable};
use super::{MetricType, Set, Timer, Totals};
use crate::base::Micros;
use crate::base::codec::{DecodeError, Reader, put_number, put_signed_varint};
use crate::sketch::Coding;

/// The high four bits of a stored aggregate's first byte. The low four hold its type.
const FORMAT_VERSION: u8 = 1;

/// The increments of a counter.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counter {
    /// How many increments there were, scaled by sample rate.
    pub count: f64,
    /// Their total, scaled by sample rate.
    pub sum: f64,
}

impl Counter {
    /// Adds an increment. Multiplying by the weight, as statsd does, makes `7|c|@0.07` exactly 100.
    #[inline]
    pub fn add(&mut self, value: f64, weight: f64) {
        self.count += weight;
        self.sum += value * weight;
    }
}

/// The values that a gauge took.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Gauge {
    /// The latest value.
    pub last: f64,
    /// When it was set. The later of two gauges wins a merge.
    pub last_at: Micros,
    /// The smallest value.
    pub min: f64,
    /// The largest value.
    pub max: f64,
    /// The totals of all updates, each counted once however long it lasted.
    pub totals: Totals,
}

impl Gauge {
    /// One update.
    pub fn new(value: f64, at: Micros) -> Self {
        Self { last: value, last_at: at, min: value, max: value, totals: Totals::of(&[value]) }
    }

    /// Adds other updates. On a tie in time, `other` is the later.
    pub fn merge(&mut self, other: &Self) {
        if other.last_at >= self.last_at {
            (self.last, self.last_at) = (other.last, other.last_at);
        }
        self.min = self.min.min(other.min);
        self.max = self.max.max(other.max);
        self.totals.merge(&other.totals);
    }

    /// Appends the stored form. It is short for a gauge that was set once in the window, as most are.
    fn encode(&self, out: &mut Vec<u8>) {
        put_number(out, self.last);
        put_signed_varint(out, self.last_at.0);
        let repeated = *self != Self::new(self.last, self.last_at);
        out.push(repeated.into());
        if repeated {
            put_number(out, self.min);
            put_number(out, self.max);
            self.totals.encode(out);
        }
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let mut gauge = Self::new(read_finite(reader)?, Micros(reader.signed_varint()?));
        if reader.byte()? != 0 {
            (gauge.min, gauge.max) = (read_finite(reader)?, read_finite(reader)?);
            gauge.totals = Totals::decode(reader)?;
        }
        Ok(gauge)
    }
}

/// The aggregate of any type of series.
#[derive(Clone, Debug)]
pub enum Aggregate {
    /// A distribution.
    Timer(Timer),
    /// A total.
    Counter(Counter),
    /// A level.
    Gauge(Gauge),
    /// Distinct members.
    Set(Set),
}

impl Aggregate {
    /// The type of series that it summarises.
    pub fn kind(&self) -> MetricType {
        match self {
            Self::Timer(_) => MetricType::Timer,
            Self::Counter(_) => MetricType::Counter,
            Self::Gauge(_) => MetricType::Gauge,
            Self::Set(_) => MetricType::Set,
        }
    }

    /// How many values it stands for, scaled by sample rate.
    pub fn count(&self) -> f64 {
        match self {
            Self::Timer(timer) => timer.weighted.count,
            Self::Counter(counter) => counter.count,
            Self::Gauge(gauge) => gauge.totals.count,
            Self::Set(set) => set.count,
        }
    }

    /// Adds `other`. Types never mix: an aggregate of another type changes nothing.
    pub fn merge(&mut self, other: &Self) {
        match (self, other) {
            (Self::Timer(ours), Self::Timer(theirs)) => ours.merge(theirs),
            (Self::Gauge(ours), Self::Gauge(theirs)) => ours.merge(theirs),
            (Self::Set(ours), Self::Set(theirs)) => ours.merge(theirs),
            (Self::Counter(ours), Self::Counter(theirs)) => {
                ours.count = storable(ours.count + theirs.count);
                ours.sum = storable(ours.sum + theirs.sum);
            }
            _ => {}
        }
    }

    /// The memory that it holds beyond its own size.
    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Timer(timer) => timer.sketch.heap_bytes(),
            Self::Set(set) => set.heap_bytes(),
            Self::Counter(_) | Self::Gauge(_) => 0,
        }
    }

    /// Appends the stored form, which is self-delimiting.
    pub fn encode(&self, out: &mut Vec<u8>) {
        self.encode_as(Coding::Blocks, out);
    }

    /// As [`Aggregate::encode`], with a timer's values in `coding`.
    pub fn encode_as(&self, coding: Coding, out: &mut Vec<u8>) {
        out.push(FORMAT_VERSION << 4 | self.kind() as u8);
        match self {
            Self::Timer(timer) => timer.encode(coding, out),
            Self::Gauge(gauge) => gauge.encode(out),
            Self::Set(set) => set.encode(out),
            Self::Counter(counter) => {
                put_number(out, counter.count);
                put_number(out, counter.sum);
            }
        }
    }

    /// Whether `bytes` start as a stored timer does.
    #[inline]
    pub fn is_stored_timer(bytes: &[u8]) -> bool {
        bytes.first() == Some(&(FORMAT_VERSION << 4 | MetricType::Timer as u8))
    }

    /// Appends the values of a stored timer that holds nothing else, and gives their weight. `None` for any other aggregate.
    #[inline]
    pub fn read_plain_timer(
        reader: &mut Reader<'_>,
        values: &mut Vec<f64>,
    ) -> Result<Option<f64>, DecodeError> {
        if Self::is_stored_timer(reader.bytes(1)?) {
            Timer::read_plain(reader, values)
        } else {
            Ok(None)
        }
    }

    /// Reads what [`Aggregate::encode`] wrote, and leaves the reader just after it.
    pub fn decode(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let header = reader.byte()?;
        if header >> 4 != FORMAT_VERSION {
            return Err(DecodeError::Invalid("unknown format version"));
        }
        match MetricType::from_byte(header & 0xf) {
            Some(MetricType::Timer) => Timer::decode(reader).map(Self::Timer),
            Some(MetricType::Gauge) => Gauge::decode(reader).map(Self::Gauge),
            Some(MetricType::Set) => Set::decode(reader).map(Self::Set),
            Some(MetricType::Counter) => Ok(Self::Counter(Counter {
                count: read_non_negative(reader)?,
                sum: read_finite(reader)?,
            })),
            None => Err(DecodeError::Invalid("unknown metric type")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sketch::SketchSpec;

    fn round_trip(aggregate: &Aggregate) -> Aggregate {
        let mut bytes = Vec::new();
        aggregate.encode(&mut bytes);
        for length in 0..bytes.len() {
            assert!(Aggregate::decode(&mut Reader::new(&bytes[..length])).is_err(), "{length}");
        }
        let mut reader = Reader::new(&bytes);
        let decoded = Aggregate::decode(&mut reader).unwrap();
        assert!(reader.is_empty());
        decoded
    }

    #[test]
    fn a_timer_keeps_both_totals_in_every_form() {
        let many: Vec<f64> = (0..1000).map(f64::from).collect();
        let cases: [&[(&[f64], f64)]; 5] = [
            &[(&[10.0, 20.0], 1.0)],
            &[(&[10.0, 20.0], 10.0)],
            &[(&[10.0, 20.0], 10.0), (&[60.0], 1.0)],
            &[(&many, 1.0)],
            &[(&many, 2.5)],
        ];
        for case in cases {
            let mut timer = Timer::new(SketchSpec::default(), 1);
            case.iter().for_each(|&(values, weight)| timer.extend(values, weight));
            let Aggregate::Timer(back) = round_trip(&Aggregate::Timer(timer.clone())) else {
                panic!()
            };
            assert_eq!((back.weighted, back.unweighted), (timer.weighted, timer.unweighted));
        }
    }

    #[test]
    fn the_latest_gauge_wins_in_either_order() {
        let (early, late) = (Gauge::new(9.0, Micros(1)), Gauge::new(-2.5, Micros(2)));
        for (mut first, second) in [(early, late), (late, early)] {
            first.merge(&second);
            let Aggregate::Gauge(back) = round_trip(&Aggregate::Gauge(first)) else { panic!() };
            assert_eq!((back.last, back.min, back.max, back.totals.sum), (-2.5, -2.5, 9.0, 6.5));
        }
    }

    #[test]
    fn a_newer_format_is_refused() {
        assert!(Aggregate::decode(&mut Reader::new(&[0x21, 0, 0])).is_err());
    }
}
