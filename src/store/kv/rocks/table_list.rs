//! Reads RocksDB's `MANIFEST` file, called the list of tables here to tell it from the store's manifest.

use std::collections::{BTreeMap, BTreeSet};

use super::log_file::LogFile;
use crate::base::codec::Reader;

const COMPARATOR: u64 = 1;
const OLDEST_LOG: u64 = 2;
const NEXT_FILE: u64 = 3;
const LAST_SEQUENCE: u64 = 4;
const REMOVED_TABLE: u64 = 6;
const PREVIOUS_LOG: u64 = 9;
const OLDEST_LOG_TO_KEEP: u64 = 10;
const ADDED_TABLE: u64 = 103;
const LAST_COLUMN_FAMILY: u64 = 203;
/// A tag with this bit is followed by a length, and may be skipped.
const SKIPPABLE: u64 = 1 << 13;
/// Ends the optional fields of an added table.
const END_OF_TABLE: u64 = 1;

/// What the list says about a live table.
#[derive(Clone, Copy, PartialEq)]
pub struct Listed {
    /// The size of its file.
    pub bytes: u64,
    /// The sequence number of all its changes, if they share one, as those of an ingested table do.
    pub shared_sequence: Option<u64>,
}

/// The state that a list's edits add up to.
#[derive(Default, PartialEq)]
pub struct TableList {
    /// The live tables, by number.
    pub live: BTreeMap<u64, Listed>,
    /// The tables that were live earlier, whose files may not be deleted yet.
    pub removed: BTreeSet<u64>,
    /// The logs numbered below this are in tables.
    pub oldest_log: u64,
    /// The latest sequence number at the last edit.
    pub last_sequence: u64,
    /// False until the edit that follows a new list's opening snapshot of the tables.
    is_complete: bool,
}

/// Why a list cannot be used.
pub enum Unusable {
    /// It fails a checksum, or ends too early.
    Damaged,
    /// It is valid, but has a field that this reader does not know.
    Unknown,
}

impl TableList {
    /// Replays the edits in a file's bytes.
    pub fn parse(bytes: &[u8]) -> Result<Self, Unusable> {
        let (log, mut list) = (LogFile::parse(bytes), Self::default());
        if log.is_damaged {
            return Err(Unusable::Damaged);
        }
        for edit in &log.records {
            list.apply(&mut Reader::new(edit)).ok_or(Unusable::Unknown)?;
        }
        if list.is_complete { Ok(list) } else { Err(Unusable::Damaged) }
    }

    /// An edit removes before it adds, so a table that only changes level stays live.
    fn apply(&mut self, edit: &mut Reader<'_>) -> Option<()> {
        while !edit.is_empty() {
            match edit.varint().ok()? {
                OLDEST_LOG => self.oldest_log = self.oldest_log.max(edit.varint().ok()?),
                LAST_SEQUENCE => self.last_sequence = self.last_sequence.max(edit.varint().ok()?),
                NEXT_FILE => self.is_complete = edit.varint().is_ok(),
                PREVIOUS_LOG | OLDEST_LOG_TO_KEEP | LAST_COLUMN_FAMILY => _ = edit.varint().ok()?,
                REMOVED_TABLE => {
                    let (_level, number) = (edit.varint().ok()?, edit.varint().ok()?);
                    self.live.remove(&number);
                    self.removed.insert(number);
                }
                ADDED_TABLE => self.add_table(edit)?,
                tag if tag == COMPARATOR || tag & SKIPPABLE != 0 => _ = edit.prefixed().ok()?,
                _ => return None,
            }
        }
        Some(())
    }

    fn add_table(&mut self, edit: &mut Reader<'_>) -> Option<()> {
        let (_level, number, bytes) =
            (edit.varint().ok()?, edit.varint().ok()?, edit.varint().ok()?);
        let (_first_key, _last_key) = (edit.prefixed().ok()?, edit.prefixed().ok()?);
        let (earliest, latest) = (edit.varint().ok()?, edit.varint().ok()?);
        while edit.varint().ok()? != END_OF_TABLE {
            edit.prefixed().ok()?;
        }
        let shared_sequence = (earliest == latest).then_some(latest);
        self.live.insert(number, Listed { bytes, shared_sequence });
        Some(())
    }
}
