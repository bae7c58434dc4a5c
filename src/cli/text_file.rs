//! Opens the file or the pipe that a command was given.

use std::fs::File;
use std::io::{self, BufRead};
use std::os::fd::AsFd;
use std::path::Path;

use anyhow::Context;

use crate::format::table::text::decode;

/// Opens `path`, or standard input for none or `-`, and [decodes](decode) it.
pub fn open(path: Option<&Path>) -> anyhow::Result<impl BufRead + use<>> {
    let name = path.unwrap_or(Path::new("-")).display();
    open_bytes(path).and_then(decode).with_context(|| format!("cannot read {name}"))
}

/// As [`open`], without decoding.
pub fn open_bytes(path: Option<&Path>) -> io::Result<File> {
    match path {
        Some(path) if path != Path::new("-") => File::open(path),
        _ => Ok(io::stdin().as_fd().try_clone_to_owned()?.into()),
    }
}
