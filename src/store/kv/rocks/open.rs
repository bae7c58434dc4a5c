//! Opens a database, after mending what is wrong with its files.

use std::path::Path;

use rocksdb::{DB, DBRecoveryMode, Options};

use super::files::{self, Files, log_name, table_name};
use super::rebuild::{self, Rebuild};
use super::salvage::InDoubt;
use super::survey::{Fault, Survey};
use super::table::Table;
use crate::store::{Damage, StoreError};

/// A running server's files may change under a reader, so a fault counts only if it shows this many times.
const READ_ONLY_ATTEMPTS: usize = 4;

/// Opens or creates the database in `path`.
pub fn for_writing(
    path: &Path,
    options: &Options,
    in_doubt: InDoubt,
    damage: &Damage,
) -> Result<DB, StoreError> {
    let rebuild = Rebuild::of(path);
    rebuild.settle()?;
    rebuild::settle_unmarked(path)?;
    let survey = Survey::take(path)?;
    report(&survey, damage);
    if !survey.faults.iter().any(Fault::needs_rebuild) {
        match mend_and_open(path, &survey, options.clone()) {
            Err(StoreError::Damaged(cause)) => damage.report(format_args!("{cause}")),
            opened => return opened,
        }
    }
    rebuild.copy(&Survey::take(path)?, options, in_doubt, &|_, _| true, damage)?;
    rebuild.swap()?;
    Ok(DB::open(options, path)?)
}

/// Logs all that `survey` found.
pub fn report(survey: &Survey, damage: &Damage) {
    for fault in &survey.faults {
        damage.report(format_args!("{fault}"));
    }
    for &log in &survey.short_logs {
        log::warn!("the write-ahead log {} ends inside a write, which is left out", log_name(log));
    }
}

fn mend_and_open(path: &Path, survey: &Survey, mut options: Options) -> Result<DB, StoreError> {
    // Creating a database deletes any tables that are there.
    options.create_if_missing(survey.files.data_bytes() == 0);
    for fault in &survey.faults {
        match *fault {
            Fault::Current(list) => {
                files::set_current(path, list)?;
                log::warn!("wrote CURRENT again, which loses nothing");
            }
            Fault::DamagedLog(log) => {
                files::keep(&path.join(log_name(log)), &files::lost_folder(path))?;
                options.set_wal_recovery_mode(DBRecoveryMode::SkipAnyCorruptedRecord);
            }
            _ => {}
        }
    }
    Ok(DB::open(&options, path)?)
}

/// Opens the database in `path` as it stands, and changes nothing.
pub fn for_reading(path: &Path, options: &Options, damage: &Damage) -> Result<DB, StoreError> {
    let attempt = || -> Result<(DB, Vec<Fault>), StoreError> {
        let faults = Survey::take(path)?.faults;
        if let Some(fault) = faults.iter().find(|&fault| *fault != Fault::NoLog) {
            return Err(StoreError::Damaged(fault.to_string()));
        }
        Ok((DB::open_for_read_only(options, path, false)?, faults))
    };
    for _ in 1..READ_ONLY_ATTEMPTS {
        if let Ok((db, faults)) = attempt()
            && faults.is_empty()
        {
            report_discarded(path, damage)?;
            return Ok(db);
        }
    }
    let (db, faults) = attempt()?;
    for fault in faults {
        damage.report(format_args!("{fault}"));
    }
    report_discarded(path, damage)?;
    Ok(db)
}

/// Reports the readable tables that version 0.1.0 moved out of the database when it repaired it.
fn report_discarded(path: &Path, damage: &Damage) -> Result<(), StoreError> {
    let folder = path.join(files::DISCARDED);
    for (number, bytes) in Files::read(&folder)?.tables {
        let table = folder.join(table_name(number));
        if Table::open(&table, bytes)?.is_some() {
            damage.report(format_args!(
                "an earlier repair set {} aside, and the store lacks its records",
                table.display()
            ));
        }
    }
    Ok(())
}
