//! The mark of a store or spool that was begun with names as they were sent.
//!
//! One without it holds names that were sanitised on arrival, and goes on that way so that no series splits.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

/// The name of the mark, in a directory or under a bucket's prefix. Only its presence counts.
pub const FILE: &str = "NAMES";
/// What the mark says to whoever looks into it.
pub const TEXT: &str = "as sent\n";

/// Whether `directory` has the mark.
pub fn is_marked(directory: &Path) -> io::Result<bool> {
    directory.join(FILE).try_exists()
}

/// Creates `directory` if need be, and marks it durably.
pub fn mark(directory: &Path) -> io::Result<()> {
    fs::create_dir_all(directory)?;
    let mut file = File::create(directory.join(FILE))?;
    file.write_all(TEXT.as_bytes())?;
    file.sync_all()?;
    File::open(directory)?.sync_all()
}

/// Marks `directory` if none of `earlier`, its signs of earlier use, exists. Says whether it has the mark.
pub fn mark_if_new(directory: &Path, earlier: &[&Path]) -> io::Result<bool> {
    for path in earlier {
        if path.try_exists()? {
            return is_marked(directory);
        }
    }
    mark(directory).map(|()| true)
}
