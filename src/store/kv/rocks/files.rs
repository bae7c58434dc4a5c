//! The files of a RocksDB directory, and the folder in which damaged ones are kept.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use crate::store::directory::LOST;

/// The folder inside a database to which RocksDB's own repair moves files.
pub const DISCARDED: &str = "lost";

/// The sizes of a directory's numbered files, by number.
#[derive(Default)]
pub struct Files {
    /// Sorted tables, `*.sst`.
    pub tables: BTreeMap<u64, u64>,
    /// Write-ahead logs, `*.log`.
    pub logs: BTreeMap<u64, u64>,
    /// Lists of the live tables, `MANIFEST-*`.
    pub lists: BTreeMap<u64, u64>,
}

impl Files {
    /// Lists `db`. A directory that does not exist is empty.
    pub fn read(db: &Path) -> io::Result<Self> {
        let mut files = Self::default();
        let entries = match fs::read_dir(db) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(files),
            entries => entries?,
        };
        for entry in entries {
            let entry = entry?;
            let name = entry.file_name().to_string_lossy().into_owned();
            let (sizes, number) = if let Some(number) = name.strip_suffix(".sst") {
                (&mut files.tables, number)
            } else if let Some(number) = name.strip_suffix(".log") {
                (&mut files.logs, number)
            } else if let Some(number) = name.strip_prefix("MANIFEST-") {
                (&mut files.lists, number)
            } else {
                continue;
            };
            let Ok(number) = number.parse() else { continue };
            match fs::metadata(entry.path()) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                metadata => _ = sizes.insert(number, metadata?.len()),
            }
        }
        Ok(files)
    }

    /// The size of the tables and logs.
    pub fn data_bytes(&self) -> u64 {
        self.tables.values().chain(self.logs.values()).sum()
    }
}

/// The file name of a table.
pub fn table_name(number: u64) -> String {
    format!("{number:06}.sst")
}

/// The file name of a write-ahead log.
pub fn log_name(number: u64) -> String {
    format!("{number:06}.log")
}

/// The file name of a list of tables.
pub fn list_name(number: u64) -> String {
    format!("MANIFEST-{number:06}")
}

/// Whether the engine gives one of its own files this name.
pub fn is_engine_file(name: &str) -> bool {
    let is_number = |text: &str| text.parse::<u64>().is_ok();
    let name = name.strip_suffix(".dbtmp").unwrap_or(name);
    ["CURRENT", "IDENTITY", "LOCK", "LOG", super::changes::TABLE_DRAFT].contains(&name)
        || is_number(name)
        || [".sst", ".log"].iter().any(|end| name.strip_suffix(end).is_some_and(is_number))
        || ["MANIFEST-", "OPTIONS-", "LOG.old."]
            .iter()
            .any(|start| name.strip_prefix(start).is_some_and(is_number))
}

/// Makes `CURRENT` name the list with this number.
pub fn set_current(db: &Path, list: u64) -> io::Result<()> {
    let draft = db.join(format!("{list:06}.dbtmp"));
    let mut file = File::create(&draft)?;
    writeln!(file, "{}", list_name(list))?;
    file.sync_all()?;
    fs::rename(draft, db.join("CURRENT"))
}

/// The space that is left on the file system of `path`, or 0 if that is unknown.
pub fn free_bytes(path: &Path) -> u64 {
    rustix::fs::statvfs(path).map_or(0, |disk| disk.f_bavail.saturating_mul(disk.f_frsize))
}

/// A new name under `lost/`, beside `db`, for what one repair cannot use. Nothing there is ever deleted.
pub fn lost_folder(db: &Path) -> PathBuf {
    db.with_file_name(LOST).join(jiff::Timestamp::now().strftime("%Y%m%dT%H%M%S%.6fZ").to_string())
}

/// Gives `file` a second name in `folder`, so that its bytes outlive the repair.
pub fn keep(file: &Path, folder: &Path) -> io::Result<()> {
    let kept = folder.join(file.file_name().unwrap_or_default());
    fs::create_dir_all(folder)?;
    fs::hard_link(file, &kept).or_else(|_| fs::copy(file, &kept).map(drop))?;
    log::warn!("kept {} as {}", file.display(), kept.display());
    Ok(())
}
