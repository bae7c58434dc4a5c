//! Turns packets of statsd lines into records, reading no more of each line than it must.
//!
//! 1. The scan gives each line a number and an exact fingerprint. For most lines that is all.
//! 2. A line with other values has those read. If it is not known yet, its loose fingerprint is tried.
//! 3. A line that is still not known goes through the whole grammar, and the head remembers it.

use crate::base::Seconds;
use crate::db::{Appender, Db, Entry, Fingerprints, NotAppended, Records, Rejection, recycle};
use crate::format::statsd::{self, Outline, Parsed, ScannedLines};
use crate::model::{Dialect, Fingerprint};

/// Packets that have been split into lines, with the buffers that reading them needs.
pub struct Packets<'a> {
    scanned: ScannedLines,
    /// Each packet, and how many lines there are up to its end.
    packets: Vec<(&'a [u8], usize)>,
    /// The lines that the scan did not complete: their positions, what is known of them, and what to look up next.
    positions: Vec<usize>,
    incomplete: Vec<Incomplete<'a>>,
    again: Vec<(usize, Option<Fingerprint>)>,
    records: Records<'a>,
}

/// A line that needs more than the scan.
struct Incomplete<'a> {
    position: usize,
    text: &'a [u8],
    outline: Option<Outline<'a>>,
    fingerprints: Fingerprints,
    /// The timestamp that the loose fingerprint leaves out.
    time: Option<Seconds>,
}

impl Default for Packets<'_> {
    fn default() -> Self {
        let (scanned, packets, positions, incomplete, again) = Default::default();
        Self { scanned, packets, positions, incomplete, again, records: new_records() }
    }
}

pub(super) fn new_records<'a>() -> Records<'a> {
    Records::new(|sample, dialect, spelling, builder| {
        statsd::identify(sample, dialect, spelling, builder).map_err(statsd::Fault::message)
    })
}

pub(super) fn entry_of(parsed: Parsed<'_>) -> Entry<'_> {
    match parsed {
        Parsed::Sample(sample) => Entry::Sample(sample),
        Parsed::Event(event) => Entry::Event(event),
        Parsed::Fault(fault) => Entry::Fault(Rejection::Malformed(fault.message())),
    }
}

impl<'a> Packets<'a> {
    /// Scans the lines of `packet`, which must be under 4 GiB.
    pub fn push(&mut self, db: &Db, packet: &'a [u8]) {
        db.live_appender().repeat(packet);
        self.scanned.push(packet);
        self.packets.push((packet, self.scanned.len()));
    }

    /// Appends every line to the open memtable, and gives the buffers back empty.
    ///
    /// Only the step that fixes the lines' order runs while what `wait_for_turn` gives is held.
    pub fn append<'b, Turn>(
        mut self,
        db: &Db,
        wait_for_turn: impl FnOnce() -> Turn,
    ) -> Packets<'b> {
        let appender = db.live_appender();
        self.read(&appender);
        let turn = wait_for_turn();
        let queued = loop {
            match appender.append(self.packets.len() as u64, &self.records) {
                Ok(queued) => break Some(queued),
                Err(NotAppended::Outdated) => _ = self.read(&appender),
                Err(NotAppended::Overloaded) => break None,
            }
        };
        drop(turn);
        match queued {
            Some(queued) => queued.apply(),
            None => {
                let lines = self.packets.iter().flat_map(|(packet, _)| statsd::lines(packet));
                lines.for_each(|line| appender.refuse(line, Rejection::OutOfMemory));
            }
        }
        self.recycle()
    }

    /// The record of each line, as the fast path knows them now.
    pub fn read<Mode>(&mut self, appender: &Appender<'_, Mode>) -> &Records<'a> {
        let Self { scanned, packets, positions, incomplete, again, records } = self;
        let (lines, numbers) = scanned.lines_and_numbers();
        let dialect = appender.look_up(lines, numbers, records, positions);
        let mut packet = 0;
        for position in positions.drain(..) {
            while position >= packets[packet].1 {
                packet += 1;
            }
            let line = &lines[position];
            // The scan gives no blank lines.
            let text = statsd::first_line(&packets[packet].0[line.start as usize..]).unwrap_or(b"");
            let outline = Outline::of(text, &dialect);
            let is_as_scanned = outline.is_some_and(|outline| outline.is_as_scanned(&dialect));
            let (mut loose, mut time) = (None, None);
            if !is_as_scanned || records.known(position).is_none() {
                if let Some(found) = outline.and_then(|outline| outline.loose_fingerprint()) {
                    (loose, time) = (Some(found.0), found.1);
                }
                again.push((position, loose));
            }
            let exact = line.exact().filter(|_| is_as_scanned && time.is_none());
            let fingerprints = Fingerprints { exact, loose };
            incomplete.push(Incomplete { position, text, outline, fingerprints, time });
        }
        if !again.is_empty() {
            appender.look_up_again(again, records);
            again.clear();
        }
        for line in incomplete.drain(..) {
            let is_known = line.read_values(&dialect, records);
            let fingerprints = if is_known { None } else { line.parse(&dialect, records) };
            let is_packed = records.unfinished().len() > 1 && dialect.packed_values;
            if is_packed && statsd::may_have_colon_in_name(line.text) {
                records.note_colon_in_name(line.text);
            }
            records.finish(line.position, line.text, fingerprints);
        }
        records
    }

    /// Forgets the packets, and keeps the buffers.
    pub fn recycle<'b>(self) -> Packets<'b> {
        let Self { mut scanned, packets, positions, incomplete, again, records } = self;
        scanned.clear();
        let (packets, incomplete) = (recycle(packets), recycle(incomplete));
        Packets { scanned, packets, positions, incomplete, again, records: records.recycle() }
    }
}

impl<'a> Incomplete<'a> {
    /// Adds the values of a line that the fast path knows. False, with none added, if it does not or any is bad.
    #[inline]
    fn read_values(&self, dialect: &Dialect, records: &mut Records<'a>) -> bool {
        let Some((outline, (kind, unit))) = self.outline.zip(records.known(self.position)) else {
            return false;
        };
        for text in outline.values(kind) {
            let Ok(value) = statsd::read_value(text, kind, unit, dialect) else {
                records.discard_unfinished();
                return false;
            };
            records.push(Entry::Value(value, self.time));
        }
        true
    }

    /// Adds what the grammar makes of the line. Gives its fingerprints if its outline has told the whole of it.
    fn parse(&self, dialect: &Dialect, records: &mut Records<'a>) -> Option<Fingerprints> {
        let (mut kind, mut is_as_outlined) = (None, true);
        statsd::parse_line(self.text, dialect, |parsed| {
            match &parsed {
                Parsed::Sample(sample) if sample.time == self.time => {
                    kind = Some(sample.value.kind())
                }
                _ => is_as_outlined = false,
            }
            records.push(entry_of(parsed));
        });
        let is_one_segment = self.outline?.values(kind?).count() == records.unfinished().len();
        (is_as_outlined && is_one_segment).then_some(self.fingerprints)
    }
}
