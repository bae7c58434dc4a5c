//! The data directory: its format version, its lock and its layout.

use std::fs::{self, File, TryLockError};
use std::io::{ErrorKind, Write};
use std::ops::RangeInclusive;
use std::os::unix::fs::{MetadataExt, lchown};
use std::path::{Path, PathBuf};

use super::StoreError;

/// Of the keys and values, in a directory or a bucket.
pub const FORMAT_VERSION: u32 = 2;
/// The formats that this release reads.
pub const READABLE_VERSIONS: RangeInclusive<u32> = 1..=FORMAT_VERSION;
/// The folder that holds what repairs could not use.
pub const LOST: &str = "lost";
/// The folder in which the database is rebuilt.
pub const REBUILD: &str = "db.rebuild";
const KV_FOLDER: &str = "db";
/// The file that one process at a time holds.
pub const LOCK_FILE: &str = "LOCK";
/// The file that gives the version.
pub const FORMAT_FILE: &str = "FORMAT";
const FORMAT_PREFIX: &str = "sketchd store format ";

/// A data directory that no other sketchd is using.
pub struct Directory {
    _lock: File,
    /// Set while root works on another user's store: its path, and that user's id and group.
    borrowed: Option<(PathBuf, u32, u32)>,
}

impl Directory {
    /// Creates `path` if need be, and locks it.
    pub fn lock(path: &Path) -> Result<Self, StoreError> {
        let lock = fs::create_dir_all(path)
            .and_then(|()| File::options().create(true).append(true).open(path.join(LOCK_FILE)))
            .map_err(|error| StoreError::directory(path, error))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => {
                StoreError::directory(path, "it is locked by another sketchd")
            }
            TryLockError::Error(error) => StoreError::directory(path, error),
        })?;
        Ok(Self { _lock: lock, borrowed: None })
    }

    /// Locks `path` for writing, and marks it as a store of the present format, which earlier releases refuse.
    pub(super) fn open(path: &Path) -> Result<Self, StoreError> {
        let mut directory = Self::lock(path)?;
        if rustix::process::geteuid().is_root() {
            let owners = [kv_path(path), path.to_owned()].into_iter().flat_map(fs::metadata);
            directory.borrowed = owners
                .map(|owner| (path.to_owned(), owner.uid(), owner.gid()))
                .find(|&(_, user, _)| user != 0);
        }
        let version = read_version(path)?;
        if version != Some(FORMAT_VERSION) {
            write_version(path)?;
        }
        if let Some(earlier) = version.filter(|&version| version < FORMAT_VERSION) {
            log::warn!(
                "the store goes from format {earlier} to {FORMAT_VERSION}: earlier releases can no longer open it"
            );
        }
        Ok(directory)
    }
}

impl Drop for Directory {
    /// Gives the files that root made to the store's owner, who could not open them otherwise.
    fn drop(&mut self) {
        let Some((path, user, group)) = &self.borrowed else { return };
        for name in [LOCK_FILE, FORMAT_FILE, super::names::FILE, KV_FOLDER, REBUILD, LOST] {
            let path = path.join(name);
            if let Err(error) = give_away(&path, *user, *group) {
                log::error!("cannot give {} to user {user}: {error}", path.display());
            }
        }
    }
}

/// Changes the owner of all that root owns in `path`. Symbolic links are not followed.
fn give_away(path: &Path, user: u32, group: u32) -> std::io::Result<()> {
    let metadata = match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        metadata => metadata?,
    };
    if metadata.is_dir() {
        for entry in fs::read_dir(path)? {
            give_away(&entry?.path(), user, group)?;
        }
    }
    if metadata.uid() == 0 { lchown(path, Some(user), Some(group)) } else { Ok(()) }
}

/// An error unless `path` is a store that this release can read.
pub fn require_store(path: &Path) -> Result<(), StoreError> {
    if read_version(path)?.is_some() {
        Ok(())
    } else {
        Err(StoreError::directory(path, "it is not a sketchd store"))
    }
}

/// The format of `path`, if it is marked as a store. An error if it is one that this release cannot read.
fn read_version(path: &Path) -> Result<Option<u32>, StoreError> {
    let checked = match fs::read(path.join(FORMAT_FILE)) {
        Ok(text) => check_version(&String::from_utf8_lossy(&text)).map(Some),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error.to_string()),
    };
    checked.map_err(|reason| StoreError::directory(path, reason))
}

/// Where the engine keeps its files.
pub fn kv_path(directory: &Path) -> PathBuf {
    directory.join(KV_FOLDER)
}

fn check_version(text: &str) -> Result<u32, String> {
    match text.trim().strip_prefix(FORMAT_PREFIX).and_then(|version| version.parse::<u32>().ok()) {
        Some(version) if READABLE_VERSIONS.contains(&version) => Ok(version),
        Some(version) if version > FORMAT_VERSION => Err(format!(
            "it has format {version}, from a newer sketchd; this one reads formats up to {FORMAT_VERSION}"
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
        fs::rename(&draft, directory.join(FORMAT_FILE))?;
        File::open(directory)?.sync_all()
    };
    write().map_err(|error| StoreError::directory(directory, error))
}
