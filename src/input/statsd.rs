//! Appends statsd lines: packets from a socket, and the bodies of acknowledged writes.

use memchr::{memchr, memchr_iter};

use super::WriteReport;
use crate::db::{Appender, Db, Entry, Records, Rejection, WriteError};
use crate::format::statsd::{self, Parsed, ScannedLines};
use crate::model::{Dialect, Fingerprint};

/// Receivers wait for a write to append this much text at most.
const PIECE_BYTES: usize = 32 << 10;

/// Packets that have been split into lines. Threads can scan side by side, and then append in turn.
pub struct ScannedPackets<'a> {
    scanned: ScannedLines,
    /// Each packet, and how many lines there are up to its end.
    packets: Vec<(&'a [u8], usize)>,
    /// The positions of the lines that the fast path did not take, and those lines parsed.
    missed: Vec<usize>,
    records: Records<'a>,
}

impl Default for ScannedPackets<'_> {
    fn default() -> Self {
        let (scanned, packets, missed) = Default::default();
        Self { scanned, packets, missed, records: new_records() }
    }
}

impl<'a> ScannedPackets<'a> {
    /// Reduces each line of `packet` to its value and a fingerprint of the rest.
    pub fn scan(&mut self, db: &Db, packet: &'a [u8]) {
        db.live_appender().repeat(packet);
        self.scanned.push(packet);
        self.packets.push((packet, self.scanned.lines.len()));
    }

    /// Appends every line, and gives the buffers back empty. Only lines with a new fingerprint are parsed.
    pub fn append<'b>(self, db: &Db) -> ScannedPackets<'b> {
        let Self { mut scanned, packets, mut missed, mut records } = self;
        let (appender, ScannedLines { lines, values }) = (db.live_appender(), &scanned);
        appender.append_cached(packets.len() as u64, lines, values, &mut missed);
        if !missed.is_empty() {
            let (dialect, mut packet) = (appender.dialect(), 0);
            for position in missed.drain(..) {
                while position >= packets[packet].1 {
                    packet += 1;
                }
                let rest = &packets[packet].0[lines[position].start as usize..];
                let fingerprint = (!values[position].is_nan()).then(|| lines[position].fingerprint);
                if let Some(line) = statsd::first_line(rest) {
                    parse(line, fingerprint, &dialect, &appender, &mut records);
                }
            }
            appender.append(&records);
        }
        scanned.clear();
        let packets = Vec::with_capacity(packets.len());
        ScannedPackets { scanned, packets, missed, records: records.recycle() }
    }
}

pub fn receive(db: &Db, packet: &[u8]) {
    let mut packets = ScannedPackets::default();
    packets.scan(db, packet);
    packets.append(db);
}

/// Appends the lines of `text`, and waits for the disk.
pub fn write_lines(db: &Db, text: &[u8]) -> Result<WriteReport, WriteError> {
    let mut appender = db.acknowledged_appender(text.len())?;
    let (dialect, mut report) = (appender.dialect(), WriteReport::default());
    let (mut records, mut total, mut rest) = (new_records(), 0, text);
    // Rejections come in order, so each line feed is counted once.
    let (mut counted_to, mut number) = (0, 1);
    let mut number_of = |line: &[u8]| {
        let offset = line.as_ptr().addr() - text.as_ptr().addr();
        number += memchr_iter(b'\n', &text[counted_to..offset]).count();
        counted_to = offset;
        number
    };
    while !rest.is_empty() {
        let line_end = rest.get(PIECE_BYTES..).and_then(|tail| memchr(b'\n', tail));
        let piece;
        (piece, rest) = rest.split_at(line_end.map_or(rest.len(), |at| PIECE_BYTES + at + 1));
        appender.repeat(piece);
        for line in statsd::lines(piece) {
            parse(line, None, &dialect, &appender, &mut records);
        }
        let reject = |line, reason| report.reject(reason, || (number_of(line), line));
        total += appender.append(&records, reject);
        records = records.recycle();
    }
    drop(records);
    report.accepted = total - report.rejected;
    appender.commit().map(|()| report)
}

fn new_records<'a>() -> Records<'a> {
    Records::new(|sample, dialect, spelling, builder| {
        statsd::identify(sample, dialect, spelling, builder).map_err(statsd::Fault::message)
    })
}

#[inline]
fn parse<'a, Mode>(
    line: &'a [u8],
    fingerprint: Option<Fingerprint>,
    dialect: &Dialect,
    appender: &Appender<'_, Mode>,
    records: &mut Records<'a>,
) {
    statsd::parse_line(line, dialect, |parsed| {
        records.push(match parsed {
            Parsed::Sample(sample) => Entry::Sample(sample),
            Parsed::Event(event) => Entry::Event(event),
            Parsed::Fault(fault) => Entry::Fault(Rejection::Malformed(fault.message())),
        });
    });
    let values = records.finish_record(line, fingerprint);
    if values > 1 && dialect.packed_values && statsd::may_have_colon_in_name(line) {
        appender.note_colon_in_name(line);
    }
}
