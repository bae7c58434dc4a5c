//! A run: consecutive windows of one series, in columns. `docs/formats/store.md` describes its bytes.

use super::column::{Hint, put_floats, put_integers, read_floats, read_integers, skip_zeros};
use super::gauge_hints::GaugeColumns;
use crate::base::codec::{DecodeError, Reader, ensure, put_varint};
use crate::base::{Micros, Seconds, TimeRange};
use crate::model::{Aggregate, Counter, Gauge, LARGEST_TOTAL, Totals, Window};
use crate::sketch::kernels::vectorised;
use crate::sketch::{Coding, REACH};

/// The most windows in a run.
pub const MAX_WINDOWS: usize = 360;
/// The longest start that the encoded aggregates of a run may share.
const MAX_SHARED_BYTES: usize = 16;

/// In place of [`Form::Gauges`], the first byte of a run whose totals are guessed from its extremes.
const CENTRED_GAUGES: u8 = 0x23;

/// Holds the start of any window that a key can name.
const EVERY_START: TimeRange = TimeRange { from: 0, to: Seconds::MAX };

/// A run's first byte, which says what columns it has.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Form {
    /// Timers and sets, as their stored aggregates.
    #[default]
    Encoded = 0x20,
    Counters = 0x21,
    Gauges = 0x22,
}

/// One window on its way into a run.
#[derive(Clone, Debug, PartialEq)]
pub struct Row {
    /// The start of its key, which is a multiple of the tier's length.
    pub start: Seconds,
    /// The time that its data covers.
    pub span: TimeRange,
    pub body: Body,
}

/// An aggregate. Sketches are encoded, so that merging parts only copies their bytes.
#[derive(Clone, Debug, PartialEq)]
pub enum Body {
    Counter(Counter),
    Gauge(Gauge),
    Encoded(Vec<u8>),
}

impl Body {
    pub fn of(aggregate: &Aggregate) -> Self {
        match aggregate {
            Aggregate::Counter(counter) => Self::Counter(*counter),
            Aggregate::Gauge(gauge) => Self::Gauge(*gauge),
            Aggregate::Timer(_) | Aggregate::Set(_) => {
                let mut encoded = Vec::with_capacity(64);
                aggregate.encode_as(Coding::Rice, &mut encoded);
                Self::Encoded(encoded)
            }
        }
    }

    pub fn form(&self) -> Form {
        match self {
            Self::Counter(_) => Form::Counters,
            Self::Gauge(_) => Form::Gauges,
            Self::Encoded(_) => Form::Encoded,
        }
    }

    pub fn aggregate(&self) -> Result<Aggregate, DecodeError> {
        match self {
            Self::Counter(counter) => Ok(Aggregate::Counter(*counter)),
            Self::Gauge(gauge) => Ok(Aggregate::Gauge(*gauge)),
            Self::Encoded(bytes) => decode_aggregate((bytes, bytes.len())),
        }
    }
}

/// Decodes the first `length` of `bytes`.
fn decode_aggregate((bytes, length): (&[u8], usize)) -> Result<Aggregate, DecodeError> {
    let mut reader = Reader::new(bytes);
    let aggregate = Aggregate::decode(&mut reader)?;
    ensure(reader.remaining() + length == bytes.len(), "an aggregate has the wrong length")
        .map(|()| aggregate)
}

/// Appends a run of up to [`MAX_WINDOWS`] rows of one form, in order of start, from a tier of `length`.
pub fn encode(rows: &[Row], length: Seconds, out: &mut Vec<u8>) {
    debug_assert!((1..=MAX_WINDOWS).contains(&rows.len()));
    debug_assert!(rows.is_sorted_by(|a, b| a.start < b.start && a.body.form() == b.body.form()));
    let (form, header) = (rows[0].body.form(), out.len());
    out.push(form as u8);
    put_varint(out, rows.len() as u64);
    put_varint(out, length as u64);
    let gaps = rows.array_windows().map(|[a, b]| (b.start - a.start) / length - 1);
    put_integers(out, &Vec::from_iter(gaps));
    put_integers(out, &Vec::from_iter(rows.iter().map(|row| row.span.from - row.start)));
    put_integers(out, &Vec::from_iter(rows.iter().map(|row| row.span.to - row.start - length)));
    let (mut counters, mut gauges, mut encoded) = (Vec::new(), Vec::new(), Vec::new());
    for row in rows {
        match &row.body {
            Body::Counter(counter) => counters.push(counter),
            Body::Gauge(gauge) => gauges.push((gauge, row.span)),
            Body::Encoded(bytes) => encoded.push(&bytes[..]),
        }
    }
    match form {
        Form::Counters => put_counters(&counters, out),
        Form::Gauges => {
            if put_gauges(&gauges, out) {
                out[header] = CENTRED_GAUGES;
            }
        }
        Form::Encoded => put_encoded(&encoded, out),
    }
}

fn near(guesses: &[f64]) -> impl ExactSizeIterator<Item = Hint> + Clone {
    guesses.iter().copied().map(Hint::near)
}

fn all_near(guess: f64, count: usize) -> impl ExactSizeIterator<Item = Hint> + Clone {
    (0..count).map(move |_| Hint::near(guess))
}

/// A gauge's time is stored as its distance from the end of its window, which rollups keep small.
fn end_in_micros(end: Seconds) -> i64 {
    end.wrapping_mul(Micros::from_seconds(1).0)
}

fn put_counters(counters: &[&Counter], out: &mut Vec<u8>) {
    let (counts, sums): (Vec<_>, Vec<_>) = counters.iter().map(|it| (it.count, it.sum)).unzip();
    put_floats(out, &counts, all_near(1.0, counts.len()));
    put_floats(out, &sums, near(&counts));
}

/// Says whether centred guesses were the better ones.
fn put_gauges(gauges: &[(&Gauge, TimeRange)], out: &mut Vec<u8>) -> bool {
    let column = |field: fn(&Gauge) -> f64| Vec::from_iter(gauges.iter().map(|it| field(it.0)));
    let (lasts, counts) = (column(|it| it.last), column(|it| it.totals.count));
    let ages = gauges.iter().map(|(it, span)| end_in_micros(span.to).wrapping_sub(it.last_at.0));
    put_integers(out, &Vec::from_iter(ages));
    put_floats(out, &lasts, all_near(0.0, lasts.len()));
    let (mins, maxes) = (column(|it| it.min), column(|it| it.max));
    put_floats(out, &mins, near(&lasts));
    put_floats(out, &maxes, near(&lasts));
    put_floats(out, &counts, all_near(1.0, counts.len()));
    let totals = |is_centred| {
        let columns =
            GaugeColumns { lasts: &lasts, mins: &mins, maxes: &maxes, counts: &counts, is_centred };
        let mut bytes = Vec::new();
        put_floats(&mut bytes, &column(|it| it.totals.sum), columns.sum_hints());
        put_floats(
            &mut bytes,
            &column(|it| it.totals.squared_deviation),
            columns.deviation_hints(),
        );
        bytes
    };
    let resting = totals(false);
    let centred = (mins != maxes).then(|| totals(true)).filter(|it| it.len() < resting.len());
    out.extend_from_slice(centred.as_ref().unwrap_or(&resting));
    centred.is_some()
}

fn put_encoded(aggregates: &[&[u8]], out: &mut Vec<u8>) {
    let mut shared = &aggregates[0][..aggregates[0].len().min(MAX_SHARED_BYTES)];
    for aggregate in aggregates {
        shared = &shared[..shared.iter().zip(*aggregate).take_while(|(a, b)| a == b).count()];
    }
    put_varint(out, shared.len() as u64);
    out.extend_from_slice(shared);
    let rests = aggregates.iter().map(|aggregate| &aggregate[shared.len()..]);
    put_integers(out, &Vec::from_iter(rests.clone().map(|rest| rest.len() as i64)));
    rests.for_each(|rest| out.extend_from_slice(rest));
}

/// A decoded run. Its buffers are used again for the next.
#[derive(Default)]
pub struct Run {
    pub form: Form,
    /// The start of each window's key, ascending.
    pub starts: Vec<Seconds>,
    /// The start and the end of each window's data.
    pub froms: Vec<Seconds>,
    pub tos: Vec<Seconds>,
    /// Of counters and gauges.
    pub counts: Vec<f64>,
    pub sums: Vec<f64>,
    /// Of gauges.
    ages: Vec<i64>,
    lasts: Vec<f64>,
    mins: Vec<f64>,
    maxes: Vec<f64>,
    squared_deviations: Vec<f64>,
    /// The encoded aggregates, and where each ends.
    encoded: Vec<u8>,
    ends: Vec<usize>,
    scratch: Vec<i64>,
}

impl Run {
    /// Reads the run whose last window has the key `last_start`. After an error it is empty.
    ///
    /// Only its windows in `wanted` may be asked for. Encoded aggregates are checked when they are.
    pub fn decode(
        &mut self,
        value: &[u8],
        last_start: Seconds,
        wanted: TimeRange,
    ) -> Result<(), DecodeError> {
        let read = vectorised(
            #[inline(always)]
            || self.read(&mut Reader::new(value), last_start, wanted),
        );
        read.inspect_err(|_| self.starts.clear())
    }

    #[inline(always)]
    fn read(
        &mut self,
        reader: &mut Reader<'_>,
        last_start: Seconds,
        wanted: TimeRange,
    ) -> Result<(), DecodeError> {
        let header = reader.byte()?;
        let is_centred = header == CENTRED_GAUGES;
        let header = if is_centred { Form::Gauges as u8 } else { header };
        let form = [Form::Encoded, Form::Counters, Form::Gauges].into_iter();
        let form = { form }.find(|&form| form as u8 == header);
        self.form = form.ok_or(DecodeError::Invalid("a run has an unknown form"))?;
        let count = self.read_times(reader, last_start)?;
        match self.form {
            Form::Counters => self.read_counters(reader, count)?,
            Form::Gauges => self.read_gauges(reader, count, is_centred)?,
            Form::Encoded => self.read_encoded(reader, count, wanted)?,
        }
        ensure(reader.is_empty(), "bytes follow a run")
    }

    #[inline(always)]
    fn read_times(&mut self, reader: &mut Reader<'_>, last: Seconds) -> Result<usize, DecodeError> {
        const MALFORMED: &str = "a run's times are malformed";
        let (count, length) = (reader.count(MAX_WINDOWS)?, reader.count(u32::MAX as usize)? as i64);
        ensure(count > 0 && length > 0 && (0..1 << 40).contains(&last), MALFORMED)?;
        // Most runs have no gaps, and each window's data covers it.
        if skip_zeros(reader, 3) {
            let Self { starts, froms, tos, .. } = self;
            let first = last - (count as i64 - 1) * length;
            starts.resize(count, 0);
            tos.resize(count, 0);
            let mut next = first;
            for (start, to) in starts.iter_mut().zip(tos) {
                (*start, *to, next) = (next, next + length, next + length);
            }
            froms.clone_from(starts);
            return ensure(first >= 0, MALFORMED).map(|()| count);
        }
        // These bounds keep the sums below from overflowing.
        read_integers(reader, count - 1, &mut self.starts)?;
        ensure(self.starts.iter().fold(0, |all, gap| all | gap) >> 16 == 0, MALFORMED)?;
        let mut start = last;
        for gap in self.starts.iter_mut().rev() {
            start -= (*gap + 1) * length;
            *gap = start;
        }
        self.starts.push(last);
        read_integers(reader, count, &mut self.froms)?;
        read_integers(reader, count, &mut self.tos)?;
        let mut sizes = start;
        for ((from, to), start) in self.froms.iter_mut().zip(&mut self.tos).zip(&self.starts) {
            sizes |= *from;
            (*from, *to) = (from.wrapping_add(*start), to.wrapping_add(start + length));
            sizes |= *to | to.wrapping_sub(*from).wrapping_sub(1);
        }
        ensure(sizes >> 42 == 0, MALFORMED).map(|()| count)
    }

    #[inline(always)]
    fn read_counters(&mut self, reader: &mut Reader<'_>, count: usize) -> Result<(), DecodeError> {
        let Self { counts, sums, scratch, .. } = self;
        read_floats(reader, all_near(1.0, count), scratch, counts)?;
        read_floats(reader, near(counts), scratch, sums)?;
        check_totals([counts], [sums])
    }

    fn read_gauges(
        &mut self,
        reader: &mut Reader<'_>,
        count: usize,
        is_centred: bool,
    ) -> Result<(), DecodeError> {
        let Self { ages, lasts, mins, maxes, counts, sums, squared_deviations, scratch, .. } = self;
        read_integers(reader, count, ages)?;
        read_floats(reader, all_near(0.0, count), scratch, lasts)?;
        read_floats(reader, near(lasts), scratch, mins)?;
        read_floats(reader, near(lasts), scratch, maxes)?;
        read_floats(reader, all_near(1.0, count), scratch, counts)?;
        let columns = GaugeColumns { lasts, mins, maxes, counts, is_centred };
        read_floats(reader, columns.sum_hints(), scratch, sums)?;
        read_floats(reader, columns.deviation_hints(), scratch, squared_deviations)?;
        check_totals([counts, squared_deviations], [lasts, mins, maxes, sums])
    }

    fn read_encoded(
        &mut self,
        reader: &mut Reader<'_>,
        count: usize,
        wanted: TimeRange,
    ) -> Result<(), DecodeError> {
        let shared = reader.count(MAX_SHARED_BYTES)?;
        let shared = reader.bytes(shared)?;
        read_integers(reader, count, &mut self.scratch)?;
        self.encoded.clear();
        self.encoded.reserve(count * shared.len() + reader.remaining() + REACH);
        self.ends.clear();
        let wanted = self.positions(wanted);
        for (position, &length) in self.scratch.iter().enumerate() {
            let rest = reader.bytes(length as usize)?;
            if wanted.contains(&position) {
                self.encoded.extend_from_slice(shared);
                self.encoded.extend_from_slice(rest);
            }
            self.ends.push(self.encoded.len());
        }
        // The decoders load ahead.
        self.encoded.extend_from_slice(&[0; REACH]);
        Ok(())
    }

    /// The positions of the windows whose keys start in `range`.
    pub fn positions(&self, range: TimeRange) -> std::ops::Range<usize> {
        let position = |time| self.starts.partition_point(|&start| start < time);
        position(range.from)..position(range.to.max(range.from))
    }

    /// The bytes from the start of an encoded aggregate to the end of the run, and how many are its own.
    ///
    /// Decoders load ahead, and are faster where there is something to load.
    pub fn encoded_from(&self, position: usize) -> (&[u8], usize) {
        let start = position.checked_sub(1).map_or(0, |before| self.ends[before]);
        (&self.encoded[start..], self.ends[position] - start)
    }

    pub fn window(&self, position: usize) -> Result<Window, DecodeError> {
        let aggregate = match self.form {
            Form::Counters => Aggregate::Counter(self.counter(position)),
            Form::Gauges => Aggregate::Gauge(self.gauge(position)),
            Form::Encoded => decode_aggregate(self.encoded_from(position))?,
        };
        Ok(Window { start: self.froms[position], end: self.tos[position], aggregate })
    }

    pub fn row(&self, position: usize) -> Row {
        let body = match self.form {
            Form::Counters => Body::Counter(self.counter(position)),
            Form::Gauges => Body::Gauge(self.gauge(position)),
            Form::Encoded => Body::Encoded(self.encoded(position).to_vec()),
        };
        let span = TimeRange { from: self.froms[position], to: self.tos[position] };
        Row { start: self.starts[position], span, body }
    }

    fn encoded(&self, position: usize) -> &[u8] {
        let (bytes, length) = self.encoded_from(position);
        &bytes[..length]
    }

    fn counter(&self, position: usize) -> Counter {
        Counter { count: self.counts[position], sum: self.sums[position] }
    }

    fn gauge(&self, position: usize) -> Gauge {
        let Counter { count, sum } = self.counter(position);
        Gauge {
            last: self.lasts[position],
            last_at: Micros(end_in_micros(self.tos[position]).wrapping_sub(self.ages[position])),
            min: self.mins[position],
            max: self.maxes[position],
            totals: Totals { count, sum, squared_deviation: self.squared_deviations[position] },
        }
    }
}

/// Holds columns to the bounds that a stored aggregate has. The loops have no branch, so they are vectorised.
#[inline(always)]
fn check_totals<const N: usize, const M: usize>(
    unsigned: [&[f64]; N],
    signed: [&[f64]; M],
) -> Result<(), DecodeError> {
    let mut holds = true;
    for (columns, least) in [(&unsigned[..], 0.0), (&signed[..], -LARGEST_TOTAL)] {
        for &column in columns {
            for &total in column {
                holds &= (least <= total) & (total <= LARGEST_TOTAL);
            }
        }
    }
    ensure(holds, "a total is out of range")
}

/// Decodes all of a run, and gives how many windows it has.
pub fn verify(value: &[u8], last_start: Seconds) -> Result<usize, DecodeError> {
    let mut run = Run::default();
    run.decode(value, last_start, EVERY_START)?;
    (0..run.starts.len()).try_for_each(|position| run.window(position).map(drop))?;
    Ok(run.starts.len())
}

/// Decodes any bytes as a run. Whatever decodes must be written and read back unchanged.
#[cfg(any(test, fuzzing))]
pub fn fuzz(data: &[u8]) {
    const LAST_START: Seconds = 1_767_571_200;
    let (mut run, mut bytes) = (Run::default(), Vec::new());
    let _ = verify(data, LAST_START);
    if run.decode(data, LAST_START, EVERY_START).is_ok() {
        let rows = |run: &Run| Vec::from_iter((0..run.starts.len()).map(|it| run.row(it)));
        let mut header = Reader::new(&data[1..]);
        let length = header.varint().and_then(|_| header.varint()).expect("it was read before");
        let before = rows(&run);
        encode(&before, length as Seconds, &mut bytes);
        run.decode(&bytes, LAST_START, EVERY_START).expect("a run that was just written");
        assert_eq!(rows(&run), before);
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::model::Timer;
    use crate::sketch::SketchSpec;

    fn random_rows(random: &mut SmallRng, form: Form) -> Vec<Row> {
        let unit = [1.0, 0.01, 1e90, 1.0 / 3.0][random.random_range(0..4)];
        let (mut rows, mut start) = (Vec::new(), 1_767_571_200);
        for _ in 0..[1, 2, 40, MAX_WINDOWS][random.random_range(0..4)] {
            start += 60 * [1, 1, 1, 9][random.random_range(0..4)];
            let from = start + random.random_range(0..60);
            let span = TimeRange { from, to: from + random.random_range(1..4000) };
            let count = random.random_range(1..5);
            let values =
                Vec::from_iter((0..count).map(|_| f64::from(random.random_range(-99..999)) * unit));
            let body = match form {
                Form::Counters => {
                    Body::Counter(Counter { count: f64::from(count) / 0.07, sum: values[0] })
                }
                Form::Gauges => {
                    let mut gauge = Gauge::new(values[0], Micros(random.random()));
                    values[1..].iter().for_each(|&it| gauge.merge(&Gauge::new(it, Micros(from))));
                    Body::Gauge(gauge)
                }
                Form::Encoded => {
                    let mut timer = Timer::new(SketchSpec::default(), 1);
                    timer.extend(&values.repeat(random.random_range(1..9)), 1.0);
                    Body::of(&Aggregate::Timer(timer))
                }
            };
            rows.push(Row { start, span, body });
        }
        rows
    }

    #[test]
    fn rows_come_back_as_they_were_and_damage_never_panics() {
        let (mut random, mut run) = (SmallRng::seed_from_u64(1), Run::default());
        for form in [Form::Counters, Form::Gauges, Form::Encoded].repeat(40) {
            let (rows, mut bytes) = (random_rows(&mut random, form), Vec::new());
            let last = rows[rows.len() - 1].start;
            encode(&rows, 60, &mut bytes);
            run.decode(&bytes, last, EVERY_START).unwrap();
            assert_eq!(Vec::from_iter(run.positions(TimeRange::ALL).map(|it| run.row(it))), rows);
            assert_eq!(verify(&bytes, last), Ok(rows.len()));
            for _ in 0..20 {
                assert!(verify(&bytes[..random.random_range(0..bytes.len())], last).is_err());
                let mut damaged = bytes.clone();
                damaged[random.random_range(0..bytes.len().min(60))] = random.random();
                fuzz(&damaged);
            }
        }
    }
}
