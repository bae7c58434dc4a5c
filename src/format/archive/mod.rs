//! The export format: windows and events in checksummed chunks that each decode alone.
//!
//! `docs/formats/archive.md` specifies it byte by byte. Every later release must read what this writes.

mod chunk;
#[cfg(test)]
mod tests;

use std::io::{self, Read, Write};

use xxhash_rust::xxh3::Xxh3;

use crate::base::codec::{DecodeError, Reader, put_varint};
pub use chunk::{Chunk, Record};

/// As in PNG, the first byte is not text, and the last four show a converted line ending.
pub const MAGIC: &[u8; 12] = b"\x89sketchd\r\n\x1a\n";
const VERSION: u8 = 1;
const FRAME_END: u8 = 0;
const FRAME_CHUNK: u8 = 1;
/// The limit on a chunk. Only a single window that keeps every value can come near it.
const MAX_PAYLOAD_BYTES: usize = 256 << 20;

/// Why an archive could not be read. Offsets are in bytes from its start.
#[derive(Debug, thiserror::Error)]
pub enum ArchiveError {
    #[error("it is not a sketchd archive")]
    NotAnArchive,
    #[error("the archive has format {0}, and this sketchd reads format {VERSION}")]
    UnknownVersion(u8),
    #[error("the archive is cut short: it stops at byte {0}, without its end mark")]
    Truncated(u64),
    #[error("the archive is damaged at byte {0}: {1}")]
    Damaged(u64, &'static str),
    #[error("the archive holds a record that this sketchd cannot read: {0}")]
    BadRecord(#[from] DecodeError),
    #[error("cannot read the archive: {0}")]
    Unreadable(String),
}

/// Writes an archive. Without [`finish`](Self::finish), readers find it cut short.
pub struct ArchiveWriter<W> {
    out: W,
    chunks: u64,
}

impl<W: Write> ArchiveWriter<W> {
    /// Writes the header.
    pub fn new(mut out: W) -> io::Result<Self> {
        out.write_all(&[MAGIC, &[VERSION][..]].concat())?;
        Ok(Self { out, chunks: 0 })
    }

    pub fn write(&mut self, chunk: &Chunk) -> io::Result<()> {
        self.chunks += 1;
        self.write_frame(FRAME_CHUNK, chunk.payload())
    }

    /// Writes the end mark, with the number of damaged places in the source that were passed over.
    pub fn finish(mut self, skipped: u64) -> io::Result<()> {
        let mut payload = Vec::new();
        put_varint(&mut payload, self.chunks);
        put_varint(&mut payload, skipped);
        self.write_frame(FRAME_END, &payload)?;
        self.out.flush()
    }

    fn write_frame(&mut self, kind: u8, payload: &[u8]) -> io::Result<()> {
        if payload.len() > MAX_PAYLOAD_BYTES {
            return Err(io::Error::other("a window is larger than an archive's limit of 256 MiB"));
        }
        let [a, b, c, d] = (payload.len() as u32).to_le_bytes();
        let head = [kind, a, b, c, d];
        self.out.write_all(&[&head, payload, &checksum(&head, payload)].concat())
    }
}

/// A whole archive that holds just `chunk`.
pub fn wrap(chunk: &Chunk) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut writer = ArchiveWriter::new(&mut bytes)?;
    writer.write(chunk)?;
    writer.finish(0)?;
    Ok(bytes)
}

fn checksum(head: &[u8], payload: &[u8]) -> [u8; 8] {
    let mut hasher = Xxh3::new();
    hasher.update(head);
    hasher.update(payload);
    hasher.digest().to_le_bytes()
}

/// Reads one archive, or several that were concatenated, a chunk at a time.
pub struct ArchiveReader<R> {
    source: R,
    offset: u64,
    /// How many chunks the current archive has given. `None` between archives.
    chunks: Option<u64>,
    skipped: u64,
}

impl<R: Read> ArchiveReader<R> {
    /// Wraps `source`, and reads nothing from it yet.
    pub fn new(source: R) -> Self {
        Self { source, offset: 0, chunks: None, skipped: 0 }
    }

    /// The next chunk whose checksum holds, or `None` after a valid end mark.
    pub fn next_chunk(&mut self) -> Result<Option<Chunk>, ArchiveError> {
        loop {
            let chunks = match self.chunks.take() {
                Some(chunks) => chunks,
                None if self.read_header()? => 0,
                None => return Ok(None),
            };
            let at = self.offset;
            match self.read_frame()? {
                (FRAME_CHUNK, payload) => {
                    self.chunks = Some(chunks + 1);
                    return Ok(Some(Chunk::from_payload(payload)));
                }
                (FRAME_END, payload) => {
                    let mut reader = Reader::new(&payload);
                    if reader.varint()? != chunks {
                        return Err(ArchiveError::Damaged(at, "a chunk is missing or repeated"));
                    }
                    self.skipped = self.skipped.saturating_add(reader.varint()?);
                }
                _ => return Err(ArchiveError::Damaged(at, "a frame is of an unknown kind")),
            }
        }
    }

    /// How many damaged places the exports that have ended so far had to pass over.
    pub fn skipped(&self) -> u64 {
        self.skipped
    }

    /// Reads an archive's header. False if the input ends cleanly after an earlier archive.
    fn read_header(&mut self) -> Result<bool, ArchiveError> {
        let at = self.offset;
        let magic = self.read_up_to(MAGIC.len())?;
        match (at, magic.is_empty(), MAGIC.starts_with(&magic)) {
            (0, true, _) => return Err(ArchiveError::NotAnArchive),
            (_, true, _) => return Ok(false),
            (_, _, true) => {}
            (0, ..) if magic.starts_with(&MAGIC[..8]) => {
                return Err(ArchiveError::Damaged(8, "it was copied as text, and not as binary"));
            }
            (0, ..) => return Err(ArchiveError::NotAnArchive),
            _ => return Err(ArchiveError::Damaged(at, "other bytes follow its end mark")),
        }
        match self.read_exactly(1)?[0] {
            VERSION => Ok(true),
            version => Err(ArchiveError::UnknownVersion(version)),
        }
    }

    fn read_frame(&mut self) -> Result<(u8, Vec<u8>), ArchiveError> {
        let at = self.offset;
        let head = self.read_exactly(5)?;
        let length = u32::from_le_bytes([head[1], head[2], head[3], head[4]]) as usize;
        if length > MAX_PAYLOAD_BYTES {
            return Err(ArchiveError::Damaged(at, "a frame's length is over the limit"));
        }
        let payload = self.read_exactly(length)?;
        // No fuzzer could guess a checksum.
        if self.read_exactly(8)? != checksum(&head, &payload) && !cfg!(fuzzing) {
            return Err(ArchiveError::Damaged(at, "a frame does not match its checksum"));
        }
        Ok((head[0], payload))
    }

    fn read_exactly(&mut self, length: usize) -> Result<Vec<u8>, ArchiveError> {
        let bytes = self.read_up_to(length)?;
        if bytes.len() == length { Ok(bytes) } else { Err(ArchiveError::Truncated(self.offset)) }
    }

    /// Reads at most `length` bytes. Memory grows with what arrives, and not with what a length field claims.
    fn read_up_to(&mut self, length: usize) -> Result<Vec<u8>, ArchiveError> {
        let mut bytes = Vec::new();
        (self.source.by_ref().take(length as u64).read_to_end(&mut bytes))
            .map_err(|error| ArchiveError::Unreadable(error.to_string()))?;
        self.offset += bytes.len() as u64;
        Ok(bytes)
    }
}
