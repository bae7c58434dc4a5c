//! Holds the fast path and the framer to the whole grammar, for the tests and the fuzzers.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::listen::framing::{Framed, Framer};
use super::packets::{entry_of, new_records};
use super::{receive, write_lines};
use crate::base::{Clock, Seconds};
use crate::db::{Db, Flush, FlushListener, LineCounts, Records, Settings, WriteTarget};
use crate::format::statsd::{self, MAX_LINE_BYTES, Parsed, ScannedLine};
use crate::model::{Aggregate, Batch, Fingerprint, Retention, Sample, SeriesKey, Unit, Value};

const NOW: Seconds = 1_767_571_200;

/// Every window that a database has flushed, by series and start.
#[derive(Default)]
struct Flushed(Mutex<BTreeMap<(SeriesKey, Seconds), (Aggregate, Unit)>>);

impl FlushListener for Flushed {
    fn packet(&self, _: &[u8]) {}

    fn batch(&self, batch: &Arc<Batch>) {
        for window in batch.windows() {
            let aggregate = window.decode().expect("a flushed window decodes").aggregate;
            let mut flushed = self.0.lock();
            let entry = flushed.entry((window.series.to_key(), window.span.from));
            let entry = entry.and_modify(|earlier| earlier.0.merge(&aggregate));
            // A batch has one unit for a series: that of its current window, if it has one.
            let unit = if window.span.from == NOW { window.unit } else { Unit::default() };
            entry.or_insert((aggregate, unit)).1 = unit;
        }
    }

    fn flush(&self, _: Flush) {}
}

/// A window's count, a statistic that must be exact, one that rounding may move, and its unit.
type Digest = BTreeMap<(SeriesKey, Seconds), ([f64; 3], Unit)>;

/// What a new database makes of `packets`, and how many lines took the fast path.
fn digest(
    packets: &[&[u8]],
    settings: &Settings,
    append: fn(&Db, &[u8]),
) -> (LineCounts, Digest, u64) {
    let (flushed, clock) = (Arc::new(Flushed::default()), Clock::manual(NOW));
    let retention = Retention::default();
    let db = Db::start(settings, &retention, WriteTarget::Nothing, Some(flushed.clone()), clock);
    let db = db.expect("a database with no store starts");
    for packet in packets {
        append(&db, packet);
    }
    db.stop().expect("a database with no store stops");
    let digest_of = |aggregate: Aggregate| match &aggregate {
        Aggregate::Timer(it) => {
            [aggregate.count(), it.sketch.max().unwrap_or(0.0), it.weighted.sum]
        }
        Aggregate::Counter(it) => [it.count, 0.0, it.sum],
        Aggregate::Gauge(it) => [aggregate.count(), it.last, it.max],
        Aggregate::Set(it) => [aggregate.count(), it.unique(), 0.0],
    };
    let windows = std::mem::take(&mut *flushed.0.lock()).into_iter();
    (
        db.counts(),
        windows.map(|(key, (it, unit))| (key, (digest_of(it), unit))).collect(),
        db.status().fast_path.hits,
    )
}

/// Appends a packet by the whole grammar alone.
pub fn parse_and_append<'a>(db: &Db, packet: &'a [u8], mut records: Records<'a>) {
    let appender = db.live_appender();
    let lines = Vec::from_iter(statsd::lines(packet));
    let unscanned =
        vec![ScannedLine { fingerprint: Fingerprint::default(), start: 0 }; lines.len()];
    let numbers = vec![f64::NAN; lines.len()];
    let dialect = appender.look_up(&unscanned, &numbers, &mut records, &mut Vec::new());
    for (position, line) in lines.into_iter().enumerate() {
        statsd::parse_line(line, &dialect, |parsed| records.push(entry_of(parsed)));
        records.finish(position, line, None);
    }
    appender.append(1, &records).expect("nothing else changes the head").apply();
}

/// Checks that `packets` mean the same from a socket, and in writes, as they do to the whole grammar.
/// Each is sent twice, so that its fingerprints are cached. Gives how many lines took the fast path.
pub fn check_fast_path(packets: &[&[u8]]) -> u64 {
    check_fast_path_with(packets, &Settings::default())
}

/// As [`check_fast_path`], with other rules, limits or dialect.
pub fn check_fast_path_with(packets: &[&[u8]], settings: &Settings) -> u64 {
    let twice: Vec<_> = packets.iter().flat_map(|&packet| [packet, packet]).collect();
    let parse = |db: &Db, packet: &[u8]| parse_and_append(db, packet, new_records());
    let (expected_counts, expected, expected_hits) = digest(&twice, settings, parse);
    assert_eq!(expected_hits, 0);
    let slack = rounding_of_sums(packets, settings);
    let write = |db: &Db, packet: &[u8]| drop(write_lines(db, packet).expect("a write is taken"));
    let [hits, _] = [receive, write].map(|append| {
        let (counts, windows, hits) = digest(&twice, settings, append);
        assert_eq!(counts, expected_counts);
        assert!(windows.keys().eq(expected.keys()));
        for ((key, ours), theirs) in windows.iter().zip(expected.values()) {
            let ([count, figure, sum], [their_count, their_figure, their_sum]) = (ours.0, theirs.0);
            let totals_agree =
                (count - their_count).abs() <= 1e-12 * count && (sum - their_sum).abs() <= slack;
            let agree = totals_agree && (figure, ours.1) == (their_figure, theirs.1);
            assert!(agree, "{key:?}: {ours:?} and {theirs:?}");
        }
        hits
    });
    hits
}

/// How far two sums of the values in `packets` may differ, since writes add them in other groups.
fn rounding_of_sums(packets: &[&[u8]], settings: &Settings) -> f64 {
    let (mut total, mut count) = (0.0, 0.0);
    for part in packets.iter().flat_map(|packet| statsd::parse_packet(packet, &settings.dialect)) {
        let Parsed::Sample(Sample { value, weight, .. }) = part else { continue };
        if let Value::Timer(value) | Value::Counter(value) = value {
            (total, count) = (total + value.abs() * weight, count + 1.0);
        }
    }
    4.0 * f64::EPSILON * count * total
}

/// Checks that the framer gives the same lines whether `stream` comes whole or in reads of `read_bytes`,
/// and that in a stream of lines those are the lines that the grammar finds.
pub fn check_framer(stream: &[u8], read_bytes: usize) {
    let fits = |line: &&[u8]| line.len() <= MAX_LINE_BYTES;
    let lines_from = |read_bytes: usize| {
        let (mut framer, mut lines) = (Framer::default(), Vec::new());
        let mut emit = |framed: Framed<'_>| {
            lines
                .extend(statsd::lines(framed.unwrap_or_default()).filter(fits).map(<[u8]>::to_vec));
        };
        for read in stream.chunks(read_bytes.max(1)) {
            framer.feed(read, &mut emit);
        }
        framer.finish(&mut emit);
        lines
    };
    let lines = lines_from(read_bytes);
    assert_eq!(lines, lines_from(stream.len()));
    if stream.get(3).is_some_and(|&byte| byte != 0) {
        let ended = &stream[..memchr::memrchr(b'\n', stream).map_or(0, |last| last + 1)];
        assert!(statsd::lines(ended).filter(fits).eq(lines.iter().map(Vec::as_slice)));
    }
}
