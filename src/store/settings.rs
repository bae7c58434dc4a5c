//! The `[store]` table of the config file.

use std::path::PathBuf;
use std::str::FromStr;

use bytesize::ByteSize;
use serde::Deserialize;

use super::Retention;

/// Where data is kept, and how much. `config/sketchd.toml` explains each setting.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[allow(missing_docs, reason = "the example config documents them")]
pub struct Settings {
    pub location: Location,
    pub data_dir: PathBuf,
    pub retention: Retention,
    pub cache: ByteSize,
    pub max_series: usize,
    pub min_free: Option<ByteSize>,
    pub max_size: Option<ByteSize>,
    pub drop_oldest: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            location: Location::Local,
            data_dir: "data".into(),
            retention: Retention::default(),
            cache: ByteSize::mib(128),
            max_series: 20_000_000,
            min_free: None,
            max_size: None,
            drop_oldest: false,
        }
    }
}

/// Where windows are stored.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub enum Location {
    /// In the data directory.
    Local,
    /// Nowhere: they only go to the backends.
    Off,
}

impl FromStr for Location {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "local" => Ok(Self::Local),
            "off" => Ok(Self::Off),
            _ => Err(format!("unknown store {text:?}: use local or off")),
        }
    }
}

impl TryFrom<String> for Location {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}
