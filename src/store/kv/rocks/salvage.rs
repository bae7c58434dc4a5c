//! Reads every valid change in a database's files, and gives the value that each key ends up with.
//!
//! RocksDB's own `RepairDB` is not used. It discards ingested tables and any table with one bad block,
//! and counts a merge operand twice if a crash left it in two files.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};
use std::path::Path;
use std::{fs, io, vec};

use super::files::{list_name, log_name, table_name};
use super::format::{Change, DELETE, DELETE_RANGE, MERGE, PUT};
use super::log_file::{self, LogFile};
use super::order::Order;
use super::survey::{Fault, Survey};
use super::table::{Extent, Table};
use crate::store::keys::MANIFESTS;
use crate::store::windows::record;
use crate::store::{Damage, StoreError};

/// What to do when the list of tables is lost, and a table may be a copy that a compaction made of others.
#[derive(Clone, Copy, PartialEq)]
pub enum InDoubt {
    /// Fail, and change nothing.
    Refuse,
    /// Use them all, although some values may then count twice.
    KeepAll,
}

/// The changes of one table, or of all logs, in order of key.
struct Source {
    name: String,
    table: Option<Table>,
    blocks: vec::IntoIter<Extent>,
    changes: vec::IntoIter<Change>,
    /// Replaces the sequence number of every change.
    sequence: Option<u64>,
    /// Whether `sequence` was inferred, so that another file may have the same by chance.
    is_inferred: bool,
}

/// The next change of a source. The greatest has the lowest key, and is the latest change to it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Head {
    key: Reverse<Vec<u8>>,
    sequence: u64,
    source: usize,
    tag: u8,
    value: Vec<u8>,
}

/// A merge of all sources.
pub struct Salvage<'a> {
    /// In order of file number, with the logs last.
    sources: Vec<Source>,
    heads: BinaryHeap<Head>,
    /// The range deletions that start after the current key, the last first.
    ranges_ahead: Vec<Change>,
    ranges_begun: Vec<Change>,
    /// `None` if the list of tables says which are live.
    in_doubt: Option<InDoubt>,
    damage: &'a Damage,
    /// The names of the files that could not be used in full.
    pub unsound_files: BTreeSet<String>,
}

impl<'a> Salvage<'a> {
    /// Opens the files that `survey` found in `db`.
    pub fn open(
        db: &Path,
        survey: &Survey,
        in_doubt: InDoubt,
        damage: &'a Damage,
    ) -> Result<Self, StoreError> {
        let mut salvage = Self {
            sources: Vec::new(),
            heads: BinaryHeap::new(),
            ranges_ahead: Vec::new(),
            ranges_begun: Vec::new(),
            in_doubt: survey.list.is_none().then_some(in_doubt),
            damage,
            unsound_files: BTreeSet::new(),
        };
        let tables = salvage.open_tables(db, survey)?;
        let order = survey.list.is_none().then(|| Order::of(&tables)).transpose()?;
        for (number, table) in tables {
            let listed = survey.list.as_ref().and_then(|list| list.live.get(&number));
            let (sequence, is_inferred) = match (&order, table.ingested_at) {
                (None, _) => (listed.and_then(|listed| listed.shared_sequence), false),
                (Some(order), Some(0)) => (Some(order.infer_sequence(number)), true),
                (Some(_), sequence) => (sequence, false),
            };
            salvage.add_table(table_name(number), table, sequence, is_inferred)?;
        }
        salvage.add_logs(db, survey, order.as_ref().map_or(0, Order::latest))?;
        if survey.list.is_none() {
            salvage.unsound_files.extend(survey.files.lists.keys().map(|&list| list_name(list)));
        }
        salvage.ranges_ahead.sort_by(|a, b| b.key.cmp(&a.key));
        for source in 0..salvage.sources.len() {
            salvage.advance(source)?;
        }
        Ok(salvage)
    }

    fn open_tables(&mut self, db: &Path, survey: &Survey) -> io::Result<BTreeMap<u64, Table>> {
        let mut tables = BTreeMap::new();
        for (&number, &file_bytes) in &survey.files.tables {
            let bytes = match survey.list.as_ref().map(|list| list.live.get(&number)) {
                None => file_bytes,
                Some(Some(listed)) => listed.bytes,
                Some(None) => continue,
            };
            let name = table_name(number);
            match Table::open(&db.join(&name), bytes)? {
                Some(table) => _ = tables.insert(number, table),
                None => self.report(name, "has no readable index, so its records are lost"),
            }
        }
        Ok(tables)
    }

    fn add_table(
        &mut self,
        name: String,
        table: Table,
        sequence: Option<u64>,
        is_inferred: bool,
    ) -> io::Result<()> {
        let ranges = table.range_deletions.map(|block| table.changes(block)).transpose()?;
        if table.is_damaged || matches!(ranges, Some(None)) {
            self.report(name.clone(), "has an unreadable block that holds no records");
        }
        self.ranges_ahead.extend(ranges.flatten().unwrap_or_default());
        let (blocks, changes) = (table.blocks.clone().into_iter(), Vec::new().into_iter());
        self.sources.push(Source {
            name,
            table: Some(table),
            blocks,
            changes,
            sequence,
            is_inferred,
        });
        Ok(())
    }

    /// Adds the logged changes with sequence numbers above `flushed`.
    fn add_logs(&mut self, db: &Path, survey: &Survey, flushed: u64) -> io::Result<()> {
        let mut changes = Vec::new();
        for &number in &survey.logs {
            let name = log_name(number);
            for record in LogFile::parse(&fs::read(db.join(&name))?).records {
                let logged = log_file::changes(&record).ok_or_else(|| unknown_change(&name))?;
                changes.extend(logged.into_iter().filter(|change| change.sequence > flushed));
            }
            if survey.faults.contains(&Fault::DamagedLog(number)) {
                self.unsound_files.insert(name);
            }
        }
        self.ranges_ahead.extend(changes.extract_if(.., |change| change.tag == DELETE_RANGE));
        changes.sort_by(|a, b| a.key.cmp(&b.key).then(b.sequence.cmp(&a.sequence)));
        self.sources.push(Source {
            name: "the write-ahead log".to_owned(),
            table: None,
            blocks: Vec::new().into_iter(),
            changes: changes.into_iter(),
            sequence: None,
            is_inferred: false,
        });
        Ok(())
    }

    fn report(&mut self, name: String, what: &str) {
        self.damage.report(format_args!("the table {name} {what}"));
        self.unsound_files.insert(name);
    }

    /// Puts the next valid change of a source among the heads.
    fn advance(&mut self, index: usize) -> io::Result<()> {
        loop {
            let source = &mut self.sources[index];
            if let Some(Change { key, sequence, tag, value }) = source.changes.next() {
                if ![DELETE, PUT, MERGE].contains(&tag) {
                    return Err(unknown_change(&source.name));
                }
                let sequence = source.sequence.unwrap_or(sequence);
                self.heads.push(Head { key: Reverse(key), sequence, source: index, tag, value });
                return Ok(());
            }
            let (Some(table), Some(block)) = (&source.table, source.blocks.next()) else {
                return Ok(());
            };
            if let Some(changes) = table.changes(block)? {
                source.changes = changes.into_iter();
            } else {
                let name = source.name.clone();
                self.report(name, "has an unreadable block, whose records are lost");
            }
        }
    }

    /// The next key that has a value, as one `PUT` with the sequence number of its latest change.
    pub fn next_record(&mut self) -> Result<Option<Change>, StoreError> {
        while let Some(head) = self.heads.peek() {
            let key = head.key.0.clone();
            let mut versions = self.take_versions(&key)?;
            let deleted_at = self.deleted_at(&key);
            versions.retain(|(_, change)| change.sequence >= deleted_at);
            if let Some(base) = versions.iter().position(|(_, change)| change.tag != MERGE) {
                versions.truncate(base + usize::from(versions[base].1.tag == PUT));
            }
            if let Some((_, latest)) = versions.first() {
                let values = versions.iter().rev().map(|(_, change)| &change.value[..]);
                let value = record::merge(values, self.damage);
                return Ok(Some(Change { key, sequence: latest.sequence, tag: PUT, value }));
            }
        }
        Ok(None)
    }

    /// The changes to `key`, the latest first, each with its source.
    fn take_versions(&mut self, key: &[u8]) -> Result<Vec<(usize, Change)>, StoreError> {
        let mut versions: Vec<(usize, Change)> = Vec::new();
        while self.heads.peek().is_some_and(|head| head.key.0 == key)
            && let Some(Head { key: Reverse(key), sequence, source, tag, value }) = self.heads.pop()
        {
            self.advance(source)?;
            let change = Change { key, sequence, tag, value };
            let is_repeat = self.in_doubt.is_some() && self.repeats(source, &change, &versions)?;
            if !is_repeat {
                versions.push((source, change));
            }
        }
        Ok(versions)
    }

    /// Whether `change` is one of the `later` ones again, as when a crash left a compaction's input and output.
    fn repeats(
        &mut self,
        source: usize,
        change: &Change,
        later: &[(usize, Change)],
    ) -> Result<bool, StoreError> {
        for (other, seen) in later {
            let is_inferred = self.sources[source].is_inferred || self.sources[*other].is_inferred;
            let is_same = seen.sequence == change.sequence && !is_inferred;
            // A compaction into the last level sets sequence numbers to 0, so its copy shows by its value.
            let is_compacted = change.sequence == 0
                && source > *other
                && MANIFESTS.contains(&&change.key[..])
                && seen.value == change.value;
            if is_same || is_compacted {
                self.doubt([source, *other])?;
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn doubt(&mut self, sources: [usize; 2]) -> Result<(), StoreError> {
        let [a, b] = sources.map(|source| self.sources[source].name.clone());
        let doubt =
            format!("the list of tables is lost, and {a} and {b} hold some of the same data");
        if self.in_doubt == Some(InDoubt::Refuse) {
            return Err(StoreError::Damaged(format!(
                "{doubt}. Restore a backup, or run `sketchd check --repair`, after which some values may count twice"
            )));
        }
        if !(self.unsound_files.contains(&a) && self.unsound_files.contains(&b)) {
            log::warn!("{doubt}: some of their values may now count twice");
            self.unsound_files.extend([a, b]);
        }
        Ok(())
    }

    /// The sequence number of the latest range deletion that covers `key`, or 0. Keys must come in order.
    fn deleted_at(&mut self, key: &[u8]) -> u64 {
        while let Some(range) = self.ranges_ahead.pop_if(|range| *range.key <= *key) {
            self.ranges_begun.push(range);
        }
        self.ranges_begun.retain(|range| *key < *range.value);
        self.ranges_begun.iter().map(|range| range.sequence).max().unwrap_or(0)
    }
}

fn unknown_change(file: &str) -> io::Error {
    io::Error::other(format!("{file} holds a kind of change that sketchd never writes"))
}
