//! A file or a pipe, whose start can be looked at before it is read.

use std::fs::File;
use std::io::{self, Cursor, IsTerminal, Read, Seek, SeekFrom};
use std::path::Path;

use anyhow::{Context, ensure};
use indicatif::ProgressBar;

use crate::cli::client::progress_bar;
use crate::cli::text_file::open_bytes;

const START_BYTES: usize = 1 << 20;

pub struct Source {
    pub name: String,
    file: File,
    /// The first mebibyte.
    pub start: Vec<u8>,
    /// For a regular file, the offset that follows `start`, and how many bytes follow that.
    rest: Option<(u64, u64)>,
}

impl Source {
    /// Opens `path`, or standard input for none or `-`.
    pub fn open(path: Option<&Path>) -> anyhow::Result<Self> {
        let path = path.filter(|&path| path != Path::new("-"));
        ensure!(
            path.is_some() || !io::stdin().is_terminal(),
            "name a file to import, or pipe one in"
        );
        let name = path.map_or("standard input".to_owned(), |path| path.display().to_string());
        let open = || {
            let mut file = open_bytes(path)?;
            let (metadata, mut start) = (file.metadata()?, Vec::new());
            (&file).take(START_BYTES as u64).read_to_end(&mut start)?;
            let offset = metadata.is_file().then(|| file.stream_position()).transpose()?;
            let rest = offset.map(|offset| (offset, metadata.len().saturating_sub(offset)));
            io::Result::Ok(Self { name: name.clone(), file, start, rest })
        };
        open().with_context(|| format!("cannot read {name}"))
    }

    /// Whether [`Source::preview`] gives the whole input.
    pub fn is_known_whole(&self) -> bool {
        self.rest.is_some() || self.start.len() < START_BYTES
    }

    /// As much of the input as can be read now and again later.
    pub fn preview(&self) -> io::Result<impl Read> {
        let (offset, length) = self.rest.unwrap_or_default();
        if self.rest.is_some() {
            (&self.file).seek(SeekFrom::Start(offset))?;
        }
        let bar = progress_bar("checking", Some(self.start.len() as u64 + length));
        Ok(bar.wrap_read(self.start.as_slice().chain((&self.file).take(length))))
    }

    /// The whole input, and a progress bar that follows the reading.
    pub fn into_reader(mut self) -> io::Result<(impl Read, ProgressBar)> {
        if let Some((offset, _)) = self.rest {
            self.file.seek(SeekFrom::Start(offset))?;
        }
        let bar = progress_bar(
            "importing",
            self.rest.map(|(_, length)| self.start.len() as u64 + length),
        );
        Ok((bar.wrap_read(Cursor::new(self.start).chain(self.file)), bar))
    }
}
