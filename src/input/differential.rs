//! Holds the fast path and the framer to the whole grammar, for the tests and the fuzzers.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::listen::framing::{Framed, Framer};
use super::{receive, write_lines};
use crate::base::{Clock, Seconds};
use crate::db::{Db, Flush, FlushListener, LineCounts, Settings, WriteTarget};
use crate::format::statsd::{self, MAX_LINE_BYTES, Parsed};
use crate::model::{Aggregate, Batch, Dialect, Retention, Sample, SeriesKey, Value};

/// Every window that a database has flushed, by series and start.
#[derive(Default)]
struct Flushed(Mutex<BTreeMap<(SeriesKey, Seconds), Aggregate>>);

impl FlushListener for Flushed {
    fn packet(&self, _: &[u8]) {}

    fn batch(&self, batch: &Arc<Batch>) {
        for window in batch.windows() {
            let aggregate = window.decode().expect("a flushed window decodes").aggregate;
            let mut flushed = self.0.lock();
            let entry = flushed.entry((window.series.to_key(), window.span.from));
            entry.and_modify(|earlier| earlier.merge(&aggregate)).or_insert(aggregate);
        }
    }

    fn flush(&self, _: Flush) {}
}

/// A window's count, a statistic that must be exact, and one that rounding may move.
type Digest = BTreeMap<(SeriesKey, Seconds), [f64; 3]>;

/// What a new database makes of `packets`, and how many lines took the fast path.
fn digest(packets: &[&[u8]], append: fn(&Db, &[u8])) -> (LineCounts, Digest, u64) {
    let (flushed, clock) = (Arc::new(Flushed::default()), Clock::manual(1_767_571_200));
    let (settings, retention) = (Settings::default(), Retention::default());
    let db = Db::start(&settings, &retention, WriteTarget::Nothing, Some(flushed.clone()), clock);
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
        windows.map(|(key, it)| (key, digest_of(it))).collect(),
        db.status().fast_path.hits,
    )
}

/// Checks that `packets` mean the same from a socket as in a write, which never takes the fast path.
/// Each is sent twice, so that its fingerprints are cached. Gives how many lines took the fast path.
pub fn check_fast_path(packets: &[&[u8]]) -> u64 {
    let twice: Vec<_> = packets.iter().flat_map(|&packet| [packet, packet]).collect();
    let (counts, windows, hits) = digest(&twice, receive);
    let write = |db: &Db, packet: &[u8]| drop(write_lines(db, packet).expect("a write is taken"));
    let (expected_counts, expected, expected_hits) = digest(&twice, write);
    assert_eq!((counts, expected_hits), (expected_counts, 0));
    assert!(windows.keys().eq(expected.keys()));
    let slack = rounding_of_sums(packets);
    for ((key, &[count, figure, sum]), theirs) in windows.iter().zip(expected.values()) {
        let counts_agree = (count - theirs[0]).abs() <= 1e-12 * count;
        let sums_agree = (sum - theirs[2]).abs() <= slack;
        assert!(counts_agree && figure == theirs[1] && sums_agree, "{key:?}: {sum} and {theirs:?}");
    }
    hits
}

/// How far two sums of the values in `packets` may differ, since the paths add them in different orders.
fn rounding_of_sums(packets: &[&[u8]]) -> f64 {
    let (mut total, mut count) = (0.0, 0.0);
    for part in packets.iter().flat_map(|packet| statsd::parse_packet(packet, &Dialect::default()))
    {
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
