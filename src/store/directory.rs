//! The data directory: its format version, its lock and its layout.

use std::fs::{self, File, TryLockError};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use super::StoreError;

const FORMAT_VERSION: u32 = 1;
const FORMAT_FILE: &str = "FORMAT";
const FORMAT_PREFIX: &str = "sketchd store format ";

/// A data directory that no other sketchd is using.
pub struct Directory {
    _lock: File,
}

impl Directory {
    /// Creates `path` if need be, locks it and checks its version.
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        let unusable = |reason: String| StoreError::Directory { path: path.to_owned(), reason };
        let lock = fs::create_dir_all(path)
            .and_then(|()| File::create(path.join("LOCK")))
            .map_err(|error| unusable(error.to_string()))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => unusable("it is locked by another sketchd".to_owned()),
            TryLockError::Error(error) => unusable(error.to_string()),
        })?;
        match fs::read(path.join(FORMAT_FILE)) {
            Ok(text) => check_version(&String::from_utf8_lossy(&text)).map_err(unusable)?,
            Err(error) if error.kind() == ErrorKind::NotFound => write_version(path)?,
            Err(error) => return Err(unusable(error.to_string())),
        }
        Ok(Self { _lock: lock })
    }
}

/// Where the engine keeps its files.
pub fn engine_path(directory: &Path) -> PathBuf {
    directory.join("db")
}

fn check_version(text: &str) -> Result<(), String> {
    match text.trim().strip_prefix(FORMAT_PREFIX).and_then(|version| version.parse::<u32>().ok()) {
        Some(FORMAT_VERSION) => Ok(()),
        Some(version) if version > FORMAT_VERSION => Err(format!(
            "it has format {version}, from a newer sketchd; this one reads format {FORMAT_VERSION}"
        )),
        _ => Err(format!("its {FORMAT_FILE} file is not sketchd's")),
    }
}

/// Marks `directory` as a store. The file is renamed into place, so a crash cannot leave half of it.
pub fn write_version(directory: &Path) -> Result<(), StoreError> {
    let draft = directory.join("FORMAT.new");
    let write = || {
        let mut file = File::create(&draft)?;
        writeln!(file, "{FORMAT_PREFIX}{FORMAT_VERSION}")?;
        file.sync_all()?;
        fs::rename(&draft, directory.join(FORMAT_FILE))
    };
    write().map_err(|error| StoreError::Directory {
        path: directory.to_owned(),
        reason: error.to_string(),
    })
}
