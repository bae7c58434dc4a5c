//! Compares a database's files with its list of tables, before RocksDB opens it.
//!
//! RocksDB does not notice a lost log or a list that lacks its end, and deletes every table that is not listed.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::changes::TABLE_DRAFT;
use super::files::{Files, list_name, log_name, table_name};
use super::log_file::{LogFile, first_sequence};
use super::table::Table;
use super::table_list::{TableList, Unusable};

/// What is wrong with a database's files.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Fault {
    /// Holds the number of a valid list.
    #[error("CURRENT does not name the list of tables, {}", list_name(*.0))]
    Current(u64),
    #[error("the list of tables (MANIFEST) is missing or unreadable")]
    NoList,
    #[error("the list of tables (MANIFEST) has lost its end, and lacks {}", table_name(*.0))]
    ShortList(u64),
    #[error("the table {} is missing, with the records in it", table_name(*.0))]
    NoTable(u64),
    #[error("the table {} has changed its size", table_name(*.0))]
    ResizedTable(u64),
    #[error("the write-ahead log is missing, with any writes that were not in a table yet")]
    NoLog,
    #[error("part of the write-ahead log {} is unreadable, with the writes in it", log_name(*.0))]
    DamagedLog(u64),
}

impl Fault {
    /// Whether only a new database can mend it.
    pub fn needs_rebuild(&self) -> bool {
        !matches!(self, Self::Current(_) | Self::NoLog | Self::DamagedLog(_))
    }
}

/// A database's files, and what is wrong with them.
pub struct Survey {
    pub files: Files,
    /// The list of tables, if it can be trusted.
    pub list: Option<TableList>,
    /// The logs that may hold changes that no table has.
    pub logs: Vec<u64>,
    /// Those of them that end inside a write.
    pub short_logs: Vec<u64>,
    pub faults: Vec<Fault>,
}

impl Survey {
    /// Looks at `db`, and changes nothing.
    pub fn take(db: &Path) -> io::Result<Self> {
        let mut survey = Self {
            files: Files::read(db)?,
            list: None,
            logs: Vec::new(),
            short_logs: Vec::new(),
            faults: Vec::new(),
        };
        let Some((number, list)) = survey.find_list(db)? else {
            survey.read_logs(db, 0)?;
            return Ok(survey);
        };
        let logged_from = survey.read_logs(db, list.oldest_log)?;
        let faults = table_faults(&list, &survey.files);
        let has_lost_table = faults.iter().any(|fault| matches!(fault, Fault::NoTable(_)));
        // The oldest log is the one that the last flush named, or the one that was begun just before the list.
        // Any other shows a flush that the list lacks.
        let has_lost_flush =
            survey.logs.first().is_some_and(|&log| log != list.oldest_log && log > number);
        for (&table, &bytes) in &survey.files.tables {
            if list.live.contains_key(&table) || list.removed.contains(&table) {
                continue;
            }
            // A crash also leaves unlisted tables: unfinished ones, or copies of what other files hold.
            let path = db.join(table_name(table));
            let Some(unlisted) = Table::open(&path, bytes)? else { continue };
            let is_only_copy = match unlisted.ingested_at {
                Some(_) => table > number && !is_same_file(&path, &db.join(TABLE_DRAFT)),
                None => has_change_between(&unlisted, list.last_sequence, logged_from)?,
            };
            if is_only_copy || has_lost_table || has_lost_flush {
                survey.faults.push(Fault::ShortList(table));
                return Ok(survey);
            }
        }
        survey.faults.extend(faults);
        // The list names no log before the first flush, but RocksDB writes its options only once it has one.
        let is_options =
            |file: fs::DirEntry| file.file_name().to_string_lossy().starts_with("OPTIONS");
        let has_had_log = list.oldest_log > 0 || fs::read_dir(db)?.flatten().any(is_options);
        // A backup has no log and no IDENTITY until it is first served.
        if survey.logs.is_empty() && has_had_log && db.join("IDENTITY").exists() {
            survey.faults.push(Fault::NoLog);
        }
        survey.list = Some(list);
        Ok(survey)
    }

    /// The list that `CURRENT` names, or else the newest valid one, with its number.
    fn find_list(&mut self, db: &Path) -> io::Result<Option<(u64, TableList)>> {
        let current = match fs::read(db.join("CURRENT")) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            current => Some(current?),
        };
        let mut numbers: Vec<u64> = self.files.lists.keys().rev().copied().collect();
        let is_named = |number: &u64| current == Some(format!("{}\n", list_name(*number)).into());
        if numbers.iter().any(is_named) {
            numbers.retain(is_named);
        }
        for number in numbers {
            match TableList::parse(&fs::read(db.join(list_name(number)))?) {
                Ok(list) => {
                    if !is_named(&number) {
                        self.faults.push(Fault::Current(number));
                    }
                    return Ok(Some((number, list)));
                }
                Err(Unusable::Unknown) if is_named(&number) => return Ok(None),
                Err(_) => {}
            }
        }
        if current.is_some() || self.files.data_bytes() > 0 {
            self.faults.push(Fault::NoList);
        }
        Ok(None)
    }

    /// Checks the logs from `oldest` on. Gives their first sequence number, or the highest possible.
    fn read_logs(&mut self, db: &Path, oldest: u64) -> io::Result<u64> {
        let mut first = None;
        for (&number, _) in self.files.logs.range(oldest..) {
            let log = LogFile::parse(&fs::read(db.join(log_name(number)))?);
            first = first.or(log.records.first().and_then(|record| first_sequence(record)));
            self.logs.push(number);
            if log.is_damaged {
                self.faults.push(Fault::DamagedLog(number));
            } else if log.is_cut_short {
                self.short_logs.push(number);
            }
        }
        Ok(first.unwrap_or(u64::MAX))
    }
}

fn table_faults(list: &TableList, files: &Files) -> Vec<Fault> {
    let mut faults = Vec::new();
    for (&number, listed) in &list.live {
        match files.tables.get(&number) {
            None => faults.push(Fault::NoTable(number)),
            Some(&bytes) if bytes != listed.bytes => faults.push(Fault::ResizedTable(number)),
            Some(_) => {}
        }
    }
    faults
}

fn has_change_between(table: &Table, after: u64, before: u64) -> io::Result<bool> {
    for &block in &table.blocks {
        let changes = table.changes(block)?.unwrap_or_default();
        if changes.iter().any(|change| after < change.sequence && change.sequence < before) {
            return Ok(true);
        }
    }
    Ok(false)
}

fn is_same_file(a: &Path, b: &Path) -> bool {
    matches!((fs::metadata(a), fs::metadata(b)), (Ok(a), Ok(b)) if a.ino() == b.ino())
}
