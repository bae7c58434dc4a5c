//! Copies what can be read of a database into a new one, which then takes its place.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use bytesize::ByteSize;
use rocksdb::{DB, Options};

use super::changes::{Changes, Operation};
use super::files::{self, Files};
use super::format::Change;
use super::salvage::{InDoubt, Salvage};
use super::survey::{Fault, Survey};
use crate::store::directory::REBUILD;
use crate::store::keys::MANIFESTS;
use crate::store::kv::{Durability, RecordTest};
use crate::store::{Damage, StoreError};

/// The copy is committed in pieces of this size.
const PIECE_BYTES: usize = 16 << 20;
/// A file of this name shows that sketchd made the folder that holds it, and may delete that.
const MARK: &str = "MADE-BY-SKETCHD";

/// The folder beside a database in which it is rebuilt.
pub struct Rebuild<'a> {
    db: &'a Path,
    folder: PathBuf,
    new: PathBuf,
    old: PathBuf,
}

impl<'a> Rebuild<'a> {
    /// The folder for `db`, which need not exist.
    pub fn of(db: &'a Path) -> Self {
        let folder = db.with_file_name(REBUILD);
        Self { db, new: folder.join("new"), old: folder.join("old"), folder }
    }

    /// An error unless the disk has room for the copy.
    pub fn check_room(&self) -> Result<(), StoreError> {
        let (needed, free) = (Files::read(self.db)?.data_bytes(), files::free_bytes(self.db));
        if free >= needed {
            return Ok(());
        }
        Err(StoreError::Damaged(format!(
            "rebuilding it needs room for a second copy, {}, and {} is free",
            ByteSize(needed),
            ByteSize(free)
        )))
    }

    /// Writes the new database. Whatever is left out of it is kept under `lost/`.
    pub fn copy(
        &self,
        survey: &Survey,
        options: &Options,
        in_doubt: InDoubt,
        is_valid: &RecordTest<'_>,
        damage: &Damage,
    ) -> Result<(), StoreError> {
        self.settle()?;
        self.check_room()?;
        log::warn!("rebuilding the store from every record that can be read");
        fs::create_dir(&self.folder).map_err(|error| StoreError::directory(&self.folder, error))?;
        File::create(self.folder.join(MARK))?;
        let lost = files::lost_folder(self.db);
        let copied = Salvage::open(self.db, survey, in_doubt, damage)
            .and_then(|salvage| self.fill(salvage, options, is_valid, &lost));
        if copied.is_err() {
            self.settle()?;
        }
        copied?;
        Ok(note_missing(&survey.faults, &lost)?)
    }

    fn fill(
        &self,
        mut salvage: Salvage<'_>,
        options: &Options,
        is_valid: &RecordTest<'_>,
        lost: &Path,
    ) -> Result<(), StoreError> {
        let mut options = options.clone();
        options.create_if_missing(true);
        let new = DB::open(&options, &self.new)?;
        let (mut changes, mut bytes, mut count) = (Changes::default(), 0, 0_u64);
        let mut manifests = Vec::new();
        while let Some(record) = salvage.next_record()? {
            if MANIFESTS.contains(&&record.key[..]) {
                manifests.push(record);
            } else if is_valid(&record.key, &record.value) {
                changes.push(Operation::Put, &record.key, &record.value);
                (bytes, count) = (bytes + record.key.len() + record.value.len(), count + 1);
            } else {
                keep_record(&record, lost)?;
            }
            if bytes >= PIECE_BYTES {
                std::mem::take(&mut changes).commit(&new, &options, Durability::Buffered)?;
                bytes = 0;
            }
        }
        // Where damage took one copy of the latest manifest, an earlier one shows through.
        if let Some(latest) = manifests.iter().max_by_key(|manifest| manifest.sequence) {
            for key in MANIFESTS {
                changes.push(Operation::Put, key, &latest.value);
            }
        } else if count > 0 {
            return Err(StoreError::Damaged(format!(
                "both copies of its manifest are lost, and its {count} records mean nothing without it. \
                Restore a backup, or move {} away to start empty",
                self.db.display()
            )));
        }
        changes.commit(&new, &options, Durability::Synced)?;
        new.flush()?;
        for name in &salvage.unsound_files {
            files::keep(&self.db.join(name), lost)?;
        }
        log::warn!("the rebuilt store has {count} records");
        Ok(())
    }

    /// Puts the new database in the place of the old one, which must be closed.
    pub fn swap(&self) -> Result<(), StoreError> {
        fs::rename(self.db, &self.old).map_err(|error| StoreError::directory(self.db, error))?;
        Ok(self.settle()?)
    }

    /// Completes a swap that has begun, or discards a copy that was never swapped in.
    pub fn settle(&self) -> io::Result<()> {
        if !self.folder.join(MARK).try_exists()? {
            // A crash can leave the folder empty and unmarked. With anything in it, this fails.
            let _ = fs::remove_dir(&self.folder);
            return Ok(());
        }
        if self.old.try_exists()? {
            if self.new.try_exists()? {
                fs::rename(&self.new, self.db)?;
            }
            // This also fails if the new database has been moved away, so that the old one stays.
            File::open(self.db)?;
            File::open(self.db.join(".."))?.sync_all()?;
            self.rescue_other_files()?;
            fs::remove_dir_all(&self.old)?;
            log::info!("deleted the files that the rebuilt store replaces");
        } else if self.new.try_exists()? {
            fs::remove_dir_all(&self.new)?;
            log::info!("deleted the unfinished copy {}", self.new.display());
        }
        fs::remove_file(self.folder.join(MARK))?;
        fs::remove_dir(&self.folder)
    }

    /// Moves out of the old database whatever the engine did not put there.
    fn rescue_other_files(&self) -> io::Result<()> {
        for entry in fs::read_dir(&self.old)? {
            let name = entry?.file_name();
            if name == files::DISCARDED {
                let lost = files::lost_folder(self.db);
                fs::create_dir_all(&lost)?;
                fs::rename(self.old.join(&name), &lost)?;
                log::warn!("moved what an earlier repair set aside to {}", lost.display());
            } else if !files::is_engine_file(&name.to_string_lossy()) {
                fs::rename(self.old.join(&name), self.db.join(&name))?;
            }
        }
        Ok(())
    }
}

/// Deals with `db.new` and `db.old`. Version 0.1.0 rebuilt under those names, but so may a person copy.
pub fn settle_unmarked(db: &Path) -> io::Result<()> {
    let [new, old] = ["new", "old"].map(|extension| db.with_extension(extension));
    if !db.try_exists()? && new.exists() && old.exists() {
        log::warn!("completing a rebuild that was cut short: {} is now the store", new.display());
        fs::rename(&new, db)?;
    }
    for other in [new, old].iter().filter(|other| other.exists()) {
        log::warn!("{} is not part of the store, and is left alone", other.display());
    }
    Ok(())
}

/// Names the tables that have vanished in the file `missing` in `lost`, so that the loss outlasts the log.
fn note_missing(faults: &[Fault], lost: &Path) -> io::Result<()> {
    let missing = faults.iter().filter(|fault| matches!(fault, Fault::NoTable(_)));
    let note: String = missing.map(|fault| format!("{fault}\n")).collect();
    if note.is_empty() {
        return Ok(());
    }
    fs::create_dir_all(lost)?;
    fs::write(lost.join("missing"), note)
}

/// Appends a record that does not decode to the file `records` in `lost`.
fn keep_record(record: &Change, lost: &Path) -> io::Result<()> {
    fs::create_dir_all(lost)?;
    let line = format!("{}\t{}\n", record.key.escape_ascii(), record.value.escape_ascii());
    File::options().create(true).append(true).open(lost.join("records"))?.write_all(line.as_bytes())
}
