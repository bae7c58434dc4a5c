//! The spool's files. Each batch is an archive, and its name says all else about it.
//!
//! `MADE-STREAM-NUMBER.sketchd` may go to any server. While a server may have it, the name also has
//! a hash of that server's URL, so that not even a crash lets it go to another.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use crate::model::archive::{ArchiveReader, ArchiveWriter, Chunk, Record};
use crate::model::{Batch, BatchId};
use crate::store::{Directory, StoreError, names};

/// A flush is cut into batches of this many chunks, about 4 MiB.
const CHUNKS_IN_BATCH: usize = 8;
/// More is not read: only a window that keeps every value can come near it.
const MAX_BATCH_BYTES: u64 = 512 << 20;
/// What a small file is taken to cost, so that their number is limited too.
const BLOCK_BYTES: u64 = 4096;
const EXTENSION: &str = "sketchd";
const DRAFT_EXTENSION: &str = "draft";
const GAUGES: &str = "gauges";

/// One file of the spool. They order by age, and within a stream by number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Parcel {
    /// In epoch milliseconds.
    pub made: i64,
    pub id: BatchId,
    /// The hash of the URL of the only server that it may go to.
    pub bound_to: Option<u64>,
    /// What it takes on the disk.
    pub bytes: u64,
}

impl Parcel {
    fn name(&self) -> String {
        let server = self.bound_to.map(|hash| format!(".{hash:016x}")).unwrap_or_default();
        format!("{}-{}{server}.{EXTENSION}", self.made, self.id)
    }

    fn of_file(file: &fs::DirEntry) -> Option<Self> {
        let name = file.file_name().into_string().ok()?;
        let mut parts = name.split('.');
        let (made, id) = parts.next()?.split_once('-')?;
        let parcel = Self {
            made: made.parse::<u64>().ok()?.try_into().ok()?,
            id: id.parse().ok()?,
            bound_to: u64::from_str_radix(parts.next()?, 16).ok(),
            bytes: on_disk(file.metadata().ok()?.len()),
        };
        (parcel.name() == name).then_some(parcel)
    }
}

fn on_disk(length: u64) -> u64 {
    length.max(1).next_multiple_of(BLOCK_BYTES)
}

/// The spool's directory, which no other agent is using.
pub struct Files {
    path: PathBuf,
    /// Whether it has the mark of [`names`].
    pub has_names_as_sent: bool,
    _lock: Directory,
}

impl Files {
    /// Creates the spool in `data_dir` if need be, and lists it in order.
    pub fn open(data_dir: &Path) -> Result<(Self, Vec<Parcel>), StoreError> {
        let path = data_dir.join("spool");
        let has_names_as_sent =
            names::mark_if_new(&path, &[&path.join("LOCK")]).map_err(|error| {
                StoreError::Directory { path: path.clone(), reason: error.to_string() }
            })?;
        let files = Self { _lock: Directory::lock(&path)?, has_names_as_sent, path };
        let parcels = list(&files.path).map_err(|error| files.fault(&error))?;
        Ok((files, parcels))
    }

    /// An error that names the directory.
    pub fn fault(&self, error: &io::Error) -> StoreError {
        StoreError::Directory { path: self.path.clone(), reason: error.to_string() }
    }

    /// Writes `batches` durably as parcels that `label` names, or leaves none of them.
    pub fn add(
        &self,
        batches: &[&Batch],
        mut label: impl FnMut() -> (i64, BatchId),
    ) -> io::Result<Vec<Parcel>> {
        let (mut parcels, mut chunks) = (Vec::new(), chunks(batches).peekable());
        let mut write = || {
            while chunks.peek().is_some() {
                let (made, id) = label();
                let mut parcel = Parcel { made, id, bound_to: None, bytes: 0 };
                let length =
                    write_archive(&self.at(&parcel), chunks.by_ref().take(CHUNKS_IN_BATCH))?;
                parcel.bytes = on_disk(length);
                parcels.push(parcel);
            }
            if parcels.is_empty() { Ok(()) } else { self.sync() }
        };
        match write() {
            Ok(()) => Ok(parcels),
            Err(error) => {
                parcels.iter().for_each(|parcel| self.remove(parcel));
                Err(error)
            }
        }
    }

    /// The archive of a parcel.
    pub fn read(&self, parcel: &Parcel) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        File::open(self.at(parcel))?.take(MAX_BATCH_BYTES).read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    /// Durably binds a parcel to a server, or frees it.
    pub fn bind(&self, parcel: &mut Parcel, server: Option<u64>) -> io::Result<()> {
        let bound = Parcel { bound_to: server, ..*parcel };
        fs::rename(self.at(parcel), self.at(&bound))?;
        *parcel = bound;
        self.sync()
    }

    /// If a crash brings the file back, its server has it already.
    pub fn remove(&self, parcel: &Parcel) {
        match fs::remove_file(self.at(parcel)) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                log::error!("cannot delete {}: {error}", self.at(parcel).display());
            }
            _ => {}
        }
    }

    /// Moves a parcel to the folder of rejected ones, whose oldest go when it passes `max_bytes`.
    pub fn set_aside(&self, parcel: &Parcel, max_bytes: u64) -> io::Result<PathBuf> {
        let folder = self.path.join("rejected");
        fs::create_dir_all(&folder)?;
        let mut room = max_bytes.saturating_sub(parcel.bytes);
        for older in list(&folder)?.iter().rev() {
            match room.checked_sub(older.bytes) {
                Some(left) => room = left,
                None => fs::remove_file(folder.join(older.name()))?,
            }
        }
        let path = folder.join(parcel.name());
        fs::rename(self.at(parcel), &path).map(|()| path)
    }

    /// Replaces the saved values of gauges.
    pub fn save_gauges(&self, gauges: &Batch) -> io::Result<()> {
        write_archive(&self.path.join(GAUGES), chunks(&[gauges])).map(drop)
    }

    /// Adds the saved values of gauges to `gauges`, as far as they can be read.
    pub fn load_gauges(&self, gauges: &mut Batch) -> anyhow::Result<()> {
        let path = self.path.join(GAUGES);
        if !path.exists() {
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

    fn at(&self, parcel: &Parcel) -> PathBuf {
        self.path.join(parcel.name())
    }

    fn sync(&self) -> io::Result<()> {
        File::open(&self.path)?.sync_all()
    }
}

/// The parcels in `folder`, in order. Drafts that a crash left are deleted.
fn list(folder: &Path) -> io::Result<Vec<Parcel>> {
    let mut parcels = Vec::new();
    for file in fs::read_dir(folder)? {
        let file = file?;
        parcels.extend(Parcel::of_file(&file));
        if file.path().extension().is_some_and(|extension| extension == DRAFT_EXTENSION) {
            fs::remove_file(file.path())?;
        }
    }
    parcels.sort_unstable();
    Ok(parcels)
}

/// The windows and events of `batches`, in full chunks.
fn chunks<'a>(batches: &'a [&Batch]) -> impl Iterator<Item = Chunk> + 'a {
    let mut windows = batches.iter().flat_map(|batch| batch.windows());
    let mut events = batches.iter().flat_map(|batch| &batch.events);
    std::iter::from_fn(move || {
        let mut chunk = Chunk::default();
        while !chunk.is_full() {
            match windows.next() {
                Some(window) => chunk.push_encoded(window),
                None if events.next().map(|event| chunk.push_event(event)).is_some() => {}
                None => break,
            }
        }
        (!chunk.is_empty()).then_some(chunk)
    })
}

/// The file appears whole or not at all. Gives its length.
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
