//! Appends statsd lines: packets from a socket, and the bodies of acknowledged writes.

use memchr::{memchr, memchr_iter};

use super::WriteReport;
use super::packets::Packets;
use crate::db::{Db, WriteError};

/// Receivers wait for a write to append this much text at most.
const PIECE_BYTES: usize = 32 << 10;

pub fn receive(db: &Db, packet: &[u8]) {
    let mut packets = Packets::default();
    packets.push(db, packet);
    packets.append(db, || ());
}

/// Appends the lines of `text`, and waits for the disk.
pub fn write_lines(db: &Db, text: &[u8]) -> Result<WriteReport, WriteError> {
    let mut appender = db.acknowledged_appender(text.len())?;
    let (mut packets, mut report) = (Packets::default(), WriteReport::default());
    let (mut total, mut rest) = (0, text);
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
        packets.push(db, piece);
        let mut reject = |line, reason| report.reject(reason, || (number_of(line), line));
        total += loop {
            let records = packets.read(&appender);
            if let Ok(lines) = appender.append(piece.len(), records, &mut reject) {
                break lines;
            }
        };
        packets = packets.recycle();
    }
    drop(packets);
    report.accepted = total - report.rejected;
    appender.commit().map(|()| report)
}
