//! The file or the pipe that a command was given.

use std::fs::File;
use std::io::{self, BufRead, Cursor, Read, Seek, SeekFrom};
use std::os::fd::AsFd;
use std::path::Path;

use anyhow::{Context, bail, ensure};
use indicatif::ProgressBar;

use super::client::progress_bar;
use crate::format::table::text::{GZIP_MAGIC, Gunzip, decode};

const START_BYTES: usize = 1 << 20;

/// Files that people may hope to read, by the bytes at an offset.
const UNREADABLE: [(usize, &[u8], &str); 9] = [
    (0, b"\x28\xb5\x2f\xfd", "it is compressed: pipe it through zstdcat"),
    (0, b"\xfd7zXZ", "it is compressed: pipe it through xzcat"),
    (4, b"1AY&SY", "it is compressed: pipe it through bzcat"),
    (0, b"PK\x03\x04", "it is a ZIP file or a workbook: unpack it, or save it as CSV"),
    (257, b"ustar\0", "it is a tar file: unpack it"),
    (257, b"ustar  \0", "it is a tar file: unpack it"),
    (0, b"\xd0\xcf\x11\xe0", "it is an Excel workbook: save it as CSV"),
    (0, b"\xff\xfe\0\0", "it is UTF-32: save it as UTF-8"),
    (0, b"\0\0\xfe\xff", "it is UTF-32: save it as UTF-8"),
];

/// Opens `path`, or standard input for none or `-`, and [decodes](decode) it as it arrives.
pub fn open(path: Option<&Path>) -> anyhow::Result<impl BufRead + use<>> {
    let name = path.unwrap_or(Path::new("-")).display();
    open_bytes(path).and_then(decode).with_context(|| format!("cannot read {name}"))
}

fn open_bytes(path: Option<&Path>) -> io::Result<File> {
    match path {
        Some(path) if path != Path::new("-") => File::open(path),
        _ => Ok(io::stdin().as_fd().try_clone_to_owned()?.into()),
    }
}

/// A file or a pipe, perhaps gzipped, whose start can be looked at before it is read.
pub struct Source {
    pub name: String,
    file: File,
    /// The first mebibyte, as it was read.
    head: Vec<u8>,
    /// The first mebibyte, unpacked.
    pub start: Vec<u8>,
    /// For a regular file, the offset that follows `head`, and how many bytes follow that.
    rest: Option<(u64, u64)>,
}

impl Source {
    /// Opens `path`, or standard input for none or `-`.
    pub fn open(path: Option<&Path>) -> anyhow::Result<Self> {
        let path = path.filter(|&path| path != Path::new("-"));
        let name = path.map_or("standard input".to_owned(), |path| path.display().to_string());
        let open = || {
            let mut file = open_bytes(path)?;
            let (metadata, mut head, mut start) = (file.metadata()?, Vec::new(), Vec::new());
            (&file).take(START_BYTES as u64).read_to_end(&mut head)?;
            let unpacking =
                unpacked(&head, &head[..]).take(START_BYTES as u64).read_to_end(&mut start);
            // A head that is only part of the input may well end in mid-block.
            if head.len() < START_BYTES {
                unpacking?;
            }
            let offset = metadata.is_file().then(|| file.stream_position()).transpose()?;
            let rest = offset.map(|offset| (offset, metadata.len().saturating_sub(offset)));
            io::Result::Ok(Self { name: name.clone(), file, head, start, rest })
        };
        open().with_context(|| format!("cannot read {name}"))
    }

    /// The whole lines of the start, as UTF-8. An error if the input is not text.
    pub fn text_start(&self) -> anyhow::Result<Vec<u8>> {
        for (offset, magic, advice) in UNREADABLE {
            if self.start.get(offset..).is_some_and(|bytes| bytes.starts_with(magic)) {
                bail!("{advice}");
            }
        }
        let mut text = Vec::new();
        decode(&self.start[..])?.read_to_end(&mut text)?;
        let zeros = text.iter().take(1000).filter(|&&byte| byte == 0).count();
        ensure!(
            zeros < 10,
            "it is not text: have the program that wrote it give CSV or JSON lines"
        );
        if self.head.len().max(self.start.len()) == START_BYTES
            && let Some(end) = memchr::memrchr2(b'\n', b'\r', &text)
        {
            text.truncate(end);
        }
        Ok(text)
    }

    pub fn is_gzipped(&self) -> bool {
        self.head.starts_with(GZIP_MAGIC)
    }

    /// The whole input, if it can be read now and again later: a file, or a short pipe.
    pub fn preview(&self) -> io::Result<Option<impl Read>> {
        let (offset, length) = self.rest.unwrap_or_default();
        if self.rest.is_some() {
            (&self.file).seek(SeekFrom::Start(offset))?;
        } else if self.head.len() == START_BYTES {
            return Ok(None);
        }
        let bar = progress_bar("checking", Some(self.head.len() as u64 + length));
        let bytes = bar.wrap_read(self.head.as_slice().chain((&self.file).take(length)));
        Ok(Some(unpacked(&self.head, bytes)))
    }

    /// The whole input, and a progress bar that follows the reading.
    pub fn into_reader(mut self, verb: &'static str) -> io::Result<(impl Read, ProgressBar)> {
        if let Some((offset, _)) = self.rest {
            self.file.seek(SeekFrom::Start(offset))?;
        }
        let bar = progress_bar(verb, self.rest.map(|(_, length)| self.head.len() as u64 + length));
        // A terminal would wait for a second end of input.
        let rest = self.file.take(if self.head.len() < START_BYTES { 0 } else { u64::MAX });
        let magic: Vec<u8> = self.head.iter().take(GZIP_MAGIC.len()).copied().collect();
        Ok((unpacked(&magic, bar.wrap_read(Cursor::new(self.head).chain(rest))), bar))
    }
}

/// `bytes`, which begin with `head`, unpacked if they are gzipped.
fn unpacked<'a>(head: &[u8], bytes: impl Read + 'a) -> Box<dyn Read + 'a> {
    if head.starts_with(GZIP_MAGIC) { Box::new(Gunzip::new(bytes)) } else { Box::new(bytes) }
}
