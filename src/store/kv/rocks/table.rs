//! Reads one of RocksDB's block-based tables, in format 5, a block at a time.
//!
//! RocksDB itself reads only all tables at once, so that a damaged block hides the valid records that
//! other tables have in its range of keys.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::format::{Change, fixed, masked_crc};
use crate::base::codec::Reader;

const FOOTER_BYTES: u64 = 53;
const MAGIC: u64 = 0x88e2_41b7_85f4_cff7;
/// A compression type and a checksum follow each block.
const TRAILER_BYTES: u64 = 5;
const CRC32C: u8 = 1;
const XXH3: u8 = 4;
const UNCOMPRESSED: u8 = 0;
const LZ4: u8 = 4;
/// LZ4 cannot expand its input by more than this factor.
const LZ4_MAX_RATIO: u64 = 256;

/// Where a block is, without its trailer.
#[derive(Clone, Copy)]
pub struct Extent {
    offset: u64,
    bytes: u64,
}

/// A table whose index is valid. Its file is opened for each read, so any number can be in use at once.
pub struct Table {
    path: PathBuf,
    bytes: u64,
    checksum_type: u8,
    /// The blocks of changes, in order of key.
    pub blocks: Vec<Extent>,
    /// The block of range deletions.
    pub range_deletions: Option<Extent>,
    /// For an ingested table, the sequence number of its changes, or 0 if only the list of tables has it.
    pub ingested_at: Option<u64>,
    /// Whether the blocks that describe the table are damaged.
    pub is_damaged: bool,
}

type Pairs = Vec<(Vec<u8>, Vec<u8>)>;

impl Table {
    /// Opens the table that takes the first `bytes` of `path`. `None` if its footer or index is damaged.
    pub fn open(path: &Path, bytes: u64) -> io::Result<Option<Self>> {
        let mut table = Self {
            path: path.to_owned(),
            bytes,
            checksum_type: 0,
            blocks: Vec::new(),
            range_deletions: None,
            ingested_at: None,
            is_damaged: false,
        };
        let footer = table.read(bytes.saturating_sub(FOOTER_BYTES), FOOTER_BYTES)?;
        let Some(footer) = footer.filter(|footer| footer.ends_with(&MAGIC.to_le_bytes())) else {
            return Ok(None);
        };
        table.checksum_type = footer[0];
        let reader = &mut Reader::new(&footer[1..]);
        let (Some(contents), Some(index)) = (extent(reader), extent(reader)) else {
            return Ok(None);
        };
        let Some(index) = table.block(index)? else {
            return Ok(None);
        };
        table.blocks = index_extents(&index).ok_or_else(|| table.unknown_format())?;
        table.read_contents(contents)?;
        Ok(Some(table))
    }

    /// The changes in a block, or `None` if it is damaged.
    pub fn changes(&self, extent: Extent) -> io::Result<Option<Vec<Change>>> {
        let Some(pairs) = self.pairs(extent)? else {
            return Ok(None);
        };
        let change = |(mut key, value): (Vec<u8>, Vec<u8>)| {
            let suffix = u64::from_le_bytes(*key.last_chunk()?);
            key.truncate(key.len() - 8);
            Some(Change { key, sequence: suffix >> 8, tag: suffix as u8, value })
        };
        let changes: Option<_> = pairs.into_iter().map(change).collect();
        changes.map(Some).ok_or_else(|| self.unknown_format())
    }

    /// Reads the block that names the table's other parts.
    fn read_contents(&mut self, contents: Extent) -> io::Result<()> {
        let parts = self.pairs(contents)?;
        self.is_damaged = parts.is_none();
        for (name, place) in parts.unwrap_or_default() {
            match (&name[..], extent(&mut Reader::new(&place))) {
                (b"rocksdb.range_del", place) => self.range_deletions = place,
                (b"rocksdb.properties", Some(place)) => self.read_properties(place)?,
                _ => {}
            }
        }
        Ok(())
    }

    /// Ingestion may write the sequence number into this block, and leaves the checksum as it was with 0.
    fn read_properties(&mut self, place: Extent) -> io::Result<()> {
        const NAME_END: &[u8] = b"global_seqno";
        let mut stored = self.read_with_trailer(place)?.unwrap_or_default();
        let mut ingested_at = None;
        if let Some(name_at) = memchr::memmem::find(&stored, NAME_END)
            && let Some(value) = stored[name_at + NAME_END.len()..].first_chunk_mut()
        {
            ingested_at = Some(u64::from_le_bytes(std::mem::take(value)));
        }
        let is_valid = self.verified(&stored).is_some();
        self.is_damaged |= !is_valid;
        self.ingested_at = ingested_at.map(|sequence| if is_valid { sequence } else { 0 });
        Ok(())
    }

    fn pairs(&self, extent: Extent) -> io::Result<Option<Pairs>> {
        let block = self.block(extent)?;
        block.map(|block| pairs(&block).ok_or_else(|| self.unknown_format())).transpose()
    }

    /// A block's bytes, decompressed, or `None` if it is damaged.
    fn block(&self, extent: Extent) -> io::Result<Option<Vec<u8>>> {
        let stored = self.read_with_trailer(extent)?.unwrap_or_default();
        match self.verified(&stored) {
            None => Ok(None),
            Some((bytes, UNCOMPRESSED)) => Ok(Some(bytes.to_vec())),
            Some((bytes, LZ4)) => decompress(bytes).map(Some).ok_or_else(|| self.unknown_format()),
            Some(_) => Err(self.unknown_format()),
        }
    }

    /// A stored block's bytes and compression type, if they match its checksum.
    fn verified<'a>(&self, stored: &'a [u8]) -> Option<(&'a [u8], u8)> {
        let (covered, checksum) = stored.split_last_chunk()?;
        let (&compression, bytes) = covered.split_last()?;
        let computed = match self.checksum_type {
            CRC32C => masked_crc(covered),
            XXH3 => {
                xxhash_rust::xxh3::xxh3_64(bytes) as u32
                    ^ u32::from(compression).wrapping_mul(0x6b90_83d9)
            }
            _ => return None,
        };
        (computed == u32::from_le_bytes(*checksum)).then_some((bytes, compression))
    }

    fn read_with_trailer(&self, extent: Extent) -> io::Result<Option<Vec<u8>>> {
        self.read(extent.offset, extent.bytes.saturating_add(TRAILER_BYTES))
    }

    /// `None` if the bytes are not there or the disk cannot read them. Other errors say nothing about the file.
    fn read(&self, offset: u64, length: u64) -> io::Result<Option<Vec<u8>>> {
        if offset.saturating_add(length) > self.bytes {
            return Ok(None);
        }
        let mut bytes = vec![0; length as usize];
        match File::open(&self.path)?.read_exact_at(&mut bytes, offset) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(None),
            Err(error) if error.raw_os_error() == Some(libc::EIO) => Ok(None),
            result => result.map(|()| Some(bytes)),
        }
    }

    /// The error for a block that matches its checksum and still does not parse, and so must not be given up.
    fn unknown_format(&self) -> io::Error {
        io::Error::other(format!("{} has a format that sketchd cannot repair", self.path.display()))
    }
}

fn extent(reader: &mut Reader<'_>) -> Option<Extent> {
    Some(Extent { offset: reader.varint().ok()?, bytes: reader.varint().ok()? })
}

fn decompress(bytes: &[u8]) -> Option<Vec<u8>> {
    let mut reader = Reader::new(bytes);
    let length = reader.varint().ok().filter(|&it| it <= bytes.len() as u64 * LZ4_MAX_RATIO)?;
    lz4_flex::block::decompress(reader.bytes(reader.remaining()).ok()?, length as usize).ok()
}

/// A block's entries, without the offsets for binary search that end it.
fn entries(block: &[u8]) -> Option<Reader<'_>> {
    let count_at = block.len().checked_sub(4)?;
    // The count's top bits are flags.
    let offsets = fixed::<4>(&mut Reader::new(&block[count_at..]))? as usize & 0x0fff_ffff;
    Some(Reader::new(&block[..count_at.checked_sub(4 * offsets)?]))
}

/// Each key is stored as the length that it shares with the one before, and the rest.
fn pairs(block: &[u8]) -> Option<Pairs> {
    let (mut reader, mut pairs, mut key) = (entries(block)?, Vec::new(), Vec::new());
    while !reader.is_empty() {
        let mut length = || reader.varint().ok().map(|length| length as usize);
        let (shared, rest, value) = (length()?, length()?, length()?);
        key.truncate(shared);
        key.extend_from_slice(reader.bytes(rest).ok()?);
        pairs.push((key.clone(), reader.bytes(value).ok()?.to_vec()));
    }
    Some(pairs)
}

/// An index entry has a whole key and no value length.
fn index_extents(block: &[u8]) -> Option<Vec<Extent>> {
    let (mut reader, mut extents) = (entries(block)?, Vec::new());
    while !reader.is_empty() {
        reader.varint().ok().filter(|&shared| shared == 0)?;
        reader.prefixed().ok()?;
        extents.push(extent(&mut reader)?);
    }
    Some(extents)
}
