//! Loads and reloads the mapping file.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use parking_lot::Mutex;

use crate::format::prometheus::{CurrentMapping, Mapping};

const MAX_FILE_BYTES: u64 = 16 << 20;

/// The mapping in force, and the file that it comes from.
pub struct MappingFile {
    path: Option<PathBuf>,
    pub current: CurrentMapping,
    /// It stays locked during a reload, so that an older text never replaces a newer one.
    reloads: Mutex<Reloads>,
}

#[derive(Clone, Copy, Default)]
pub struct Reloads {
    pub succeeded: u64,
    pub failed: u64,
}

impl MappingFile {
    /// Without a path, the mapping has no rules.
    pub fn load(path: Option<&Path>) -> anyhow::Result<Self> {
        let current = CurrentMapping::default();
        if let Some(path) = path {
            current.set(read(path)?);
        }
        Ok(Self { path: path.map(Path::to_owned), current, reloads: Mutex::default() })
    }

    pub fn reloads(&self) -> Reloads {
        *self.reloads.lock()
    }

    /// Reads the file again, if there is one, and logs the result. After an error the old mapping stays.
    pub fn reload(&self) -> anyhow::Result<()> {
        let Some(path) = &self.path else { return Ok(()) };
        let mut reloads = self.reloads.lock();
        match read(path) {
            Ok(mapping) => {
                self.current.set(mapping);
                reloads.succeeded += 1;
                log::info!("reloaded the mapping");
                Ok(())
            }
            Err(error) => {
                reloads.failed += 1;
                let error = error.context("keeping the old mapping");
                log::error!("{error:#}");
                Err(error)
            }
        }
    }
}

fn read(path: &Path) -> anyhow::Result<Mapping> {
    let (name, mut bytes) = (path.display(), Vec::new());
    (File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)))
        .with_context(|| format!("cannot read {name}"))?;
    ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "{name} is larger than 16 MiB");
    let (text, ..) = encoding_rs::UTF_8.decode(&bytes);
    let mapping = Mapping::parse(&text).map_err(|error| anyhow!("{name}, {error}"))?;
    for warning in &mapping.warnings {
        log::warn!("{name}, {warning}");
    }
    Ok(mapping)
}
