//! The spool's files. Each batch is an archive, and its name says all else about it.
//!
//! `MADE-STREAM-NUMBER.sketchd` may go to any server. While a server may have it, the name also has
//! a hash of that server's URL, so that not even a crash lets it go to another.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use crate::base::Millis;
use crate::format::archive::{ArchiveReader, ArchiveWriter, Chunk, Record};
use crate::model::{Batch, BatchId};
use crate::store::{Directory, LOCK_FILE, StoreError, names};

/// A flush is cut into files of this many chunks, about 4 MiB.
const CHUNKS_IN_FILE: usize = 8;
/// The most that is read of a file. Only a window that keeps every value can come near it.
const MAX_FILE_BYTES: u64 = 512 << 20;
/// What a small file is taken to cost, so that their number is limited too.
const BLOCK_BYTES: u64 = 4096;
const EXTENSION: &str = "sketchd";
const DRAFT_EXTENSION: &str = "draft";
const GAUGES: &str = "gauges";
const UNREADABLE_GAUGES: &str = "gauges.unreadable";
const REJECTED_FOLDER: &str = "rejected";
/// Starts the name of a rejected batch that could not be moved to that folder.
const REJECTED_PREFIX: &str = "rejected-";

/// One file of the spool. They order by age, and within a session by number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SpoolFile {
    pub made: Millis,
    pub id: BatchId,
    /// The hash of the URL of the only server that it may go to.
    pub bound_to: Option<u64>,
    pub bytes: u64,
}

impl SpoolFile {
    fn name(&self) -> String {
        let server = self.bound_to.map(|hash| format!(".{hash:016x}")).unwrap_or_default();
        format!("{}-{}{server}.{EXTENSION}", self.made.0, self.id)
    }

    /// The spool file that `name` stands for, without its size.
    fn of_name(name: &str) -> Option<Self> {
        let mut parts = name.split('.');
        let (made, id) = parts.next()?.split_once('-')?;
        let file = Self {
            made: Millis(made.parse::<u64>().ok()?.try_into().ok()?),
            id: id.parse().ok()?,
            bound_to: u64::from_str_radix(parts.next()?, 16).ok(),
            bytes: 0,
        };
        (file.name() == name).then_some(file)
    }
}

/// Whether `error` is about one file's place on the disk, so that waiting is unlikely to help.
pub fn is_damage(error: &io::Error) -> bool {
    // File systems report a damaged structure as EUCLEAN, which only Linux has.
    #[cfg(linux_calls)]
    if Errno::from_io_error(error) == Some(Errno::UCLEAN) {
        return true;
    }
    matches!(Errno::from_io_error(error), Some(Errno::IO | Errno::BADMSG | Errno::ISDIR))
}

fn on_disk(length: u64) -> u64 {
    length.max(1).next_multiple_of(BLOCK_BYTES)
}

/// The spool's directory, which no other agent is using.
pub struct Files {
    path: PathBuf,
    /// Whether the spool has the marker file of [`names`].
    pub has_names_as_sent: bool,
    _lock: Directory,
}

impl Files {
    /// Creates the spool in `data_dir` if need be, and lists it in order.
    pub fn open(data_dir: &Path) -> Result<(Self, Vec<SpoolFile>), StoreError> {
        let path = data_dir.join("spool");
        let has_names_as_sent = names::mark_if_new(&path, &[&path.join(LOCK_FILE)])
            .map_err(|error| StoreError::directory(&path, error))?;
        let files = Self { _lock: Directory::lock(&path)?, has_names_as_sent, path };
        let spool_files = files.remove_drafts().and_then(|()| list(&files.path, ""));
        let spool_files = spool_files.map_err(|error| files.fault(&error))?;
        Ok((files, spool_files))
    }

    /// An error that names the directory.
    pub fn fault(&self, error: &io::Error) -> StoreError {
        StoreError::directory(&self.path, error)
    }

    /// Writes `batches` durably as spool files that `label` names, or leaves none of them.
    pub fn add(
        &self,
        batches: &[&Batch],
        mut label: impl FnMut() -> (Millis, BatchId),
    ) -> io::Result<Vec<SpoolFile>> {
        let (mut spool_files, mut chunks) = (Vec::new(), chunks(batches).peekable());
        let mut write = || {
            while chunks.peek().is_some() {
                let (made, id) = label();
                let mut file = SpoolFile { made, id, bound_to: None, bytes: 0 };
                let length = write_archive(&self.at(&file), chunks.by_ref().take(CHUNKS_IN_FILE))?;
                file.bytes = on_disk(length);
                spool_files.push(file);
            }
            if spool_files.is_empty() { Ok(()) } else { self.sync() }
        };
        match write() {
            Ok(()) => Ok(spool_files),
            Err(error) => {
                spool_files.iter().for_each(|file| self.remove(file));
                Err(error)
            }
        }
    }

    pub fn read(&self, file: &SpoolFile) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        File::open(self.at(file))?.take(MAX_FILE_BYTES).read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    /// Whether a file is gone while the spool itself is still there.
    pub fn has_lost(&self, file: &SpoolFile) -> bool {
        matches!(self.at(file).try_exists(), Ok(false)) && self.path.join(LOCK_FILE).exists()
    }

    /// Durably binds a spool file to a server, or frees it.
    pub fn bind(&self, file: &mut SpoolFile, server: Option<u64>) -> io::Result<()> {
        let bound = SpoolFile { bound_to: server, ..*file };
        fs::rename(self.at(file), self.at(&bound))?;
        *file = bound;
        self.sync()
    }

    /// Deletes a file, without a sync: if a crash brings it back, its server drops the duplicate.
    pub fn remove(&self, file: &SpoolFile) {
        match fs::remove_file(self.at(file)) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                log::error!("cannot delete {}: {error}", self.at(file).display());
            }
            _ => {}
        }
    }

    /// Moves a spool file to the folder of rejected ones or, failing that, renames it where it is. Under
    /// its own name it would be sent again after later ones, and be deleted as a duplicate.
    pub fn set_aside(&self, file: &SpoolFile) -> io::Result<PathBuf> {
        let move_to = |path: PathBuf| fs::rename(self.at(file), &path).map(|()| path);
        let folder = self.path.join(REJECTED_FOLDER);
        let path = fs::create_dir_all(&folder)
            .and_then(|()| move_to(folder.join(file.name())))
            .or_else(|_| move_to(self.path.join(REJECTED_PREFIX.to_owned() + &file.name())))?;
        if let Err(error) = self.sync() {
            log::warn!("cannot sync {}: {error}", self.path.display());
        }
        Ok(path)
    }

    /// Deletes the oldest rejected spool files, but not `spared`, until all fit `max_bytes`. Gives their paths.
    pub fn trim_rejected(&self, max_bytes: u64, spared: &Path) -> Vec<PathBuf> {
        let mut rejected = Vec::new();
        let folder = self.path.join(REJECTED_FOLDER);
        for (folder, prefix) in [(&folder, ""), (&self.path, REJECTED_PREFIX)] {
            // What cannot be listed stays.
            for file in list(folder, prefix).unwrap_or_default() {
                rejected.push((file, folder.join(prefix.to_owned() + &file.name())));
            }
        }
        rejected.sort_unstable();
        let mut bytes: u64 = rejected.iter().map(|(file, _)| file.bytes).sum();
        let mut deleted = Vec::new();
        for (file, path) in rejected {
            if bytes > max_bytes && path != spared {
                bytes -= file.bytes;
                match fs::remove_file(&path) {
                    Ok(()) => deleted.push(path),
                    Err(error) => log::error!("cannot delete {}: {error}", path.display()),
                }
            }
        }
        deleted
    }

    pub fn save_gauges(&self, gauges: &Batch) -> io::Result<()> {
        write_archive(&self.path.join(GAUGES), chunks(&[gauges])).map(drop)
    }

    /// Adds the saved values of gauges to `gauges`, as far as they can be read.
    pub fn load_gauges(&self, gauges: &mut Batch) -> anyhow::Result<()> {
        let path = self.path.join(GAUGES);
        if !path.try_exists()? {
            return Ok(());
        }
        let mut reader = ArchiveReader::new(File::open(path)?);
        while let Some(chunk) = reader.next_chunk()? {
            for record in chunk.records() {
                if let Record::Window(window) = record? {
                    let _ = gauges.push_encoded(window);
                }
            }
        }
        Ok(())
    }

    /// Keeps saved values that could not be read from being overwritten. Gives their new path.
    pub fn keep_unreadable_gauges(&self) -> io::Result<PathBuf> {
        let path = self.path.join(UNREADABLE_GAUGES);
        fs::rename(self.path.join(GAUGES), &path).map(|()| path)
    }

    /// Deletes the files that a crash left half written. No client was told that they were stored.
    fn remove_drafts(&self) -> io::Result<()> {
        for file in fs::read_dir(&self.path)? {
            let path = file?.path();
            let stem = path.file_stem().and_then(|stem| stem.to_str()).unwrap_or_default();
            let is_ours =
                stem == GAUGES || SpoolFile::of_name(&format!("{stem}.{EXTENSION}")).is_some();
            if is_ours && path.extension().is_some_and(|extension| extension == DRAFT_EXTENSION) {
                fs::remove_file(&path)?;
                log::warn!("deleted {}, which a crash left unfinished", path.display());
            }
        }
        Ok(())
    }

    fn at(&self, file: &SpoolFile) -> PathBuf {
        self.path.join(file.name())
    }

    fn sync(&self) -> io::Result<()> {
        File::open(&self.path)?.sync_all()
    }
}

/// The spool files in `folder` that have `prefix` before their names, in order.
fn list(folder: &Path, prefix: &str) -> io::Result<Vec<SpoolFile>> {
    let mut spool_files = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let name = entry.file_name();
        let name = name.to_str().and_then(|name| name.strip_prefix(prefix));
        if let Some(file) = name.and_then(SpoolFile::of_name) {
            spool_files.push(SpoolFile { bytes: on_disk(entry.metadata()?.len()), ..file });
        }
    }
    spool_files.sort_unstable();
    Ok(spool_files)
}

/// The windows and events of `batches`, in full chunks.
fn chunks<'a>(batches: &'a [&Batch]) -> impl Iterator<Item = Chunk> + 'a {
    let mut windows = batches.iter().flat_map(|batch| batch.windows());
    let mut events = batches.iter().flat_map(|batch| &batch.events);
    std::iter::from_fn(move || {
        let mut chunk = Chunk::default();
        while !chunk.is_full() {
            if let Some(window) = windows.next() {
                chunk.push_encoded(window);
            } else if let Some(event) = events.next() {
                chunk.push_event(event);
            } else {
                break;
            }
        }
        (!chunk.is_empty()).then_some(chunk)
    })
}

/// Writes an archive that appears whole or not at all, and gives its length.
fn write_archive(path: &Path, mut chunks: impl Iterator<Item = Chunk>) -> io::Result<u64> {
    let draft = path.with_extension(DRAFT_EXTENSION);
    let mut write = || {
        let mut file = File::create(&draft)?;
        let mut writer = ArchiveWriter::new(&mut file)?;
        chunks.try_for_each(|chunk| writer.write(&chunk))?;
        writer.finish(0)?;
        file.sync_all()?;
        let length = file.metadata()?.len();
        fs::rename(&draft, path).map(|()| length)
    };
    write().inspect_err(|_| drop(fs::remove_file(&draft)))
}
