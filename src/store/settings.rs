//! The `[store]` table of the config file.

use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use bytesize::ByteSize;
use serde::Deserialize;

use crate::base::{DAY, deserialize_from_str};
use crate::model::{NodeName, Retention};

/// Where data is kept, and how much. `config/sketchd.toml` explains each setting.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[allow(missing_docs, reason = "the example config documents them")]
pub struct Settings {
    pub location: Location,
    pub node: Option<NodeName>,
    pub read_only: bool,
    pub data_dir: PathBuf,
    pub retention: Retention,
    /// Whether no policy was given, so that `retention` applies only to a new store.
    #[serde(skip)]
    pub keeps_stored_retention: bool,
    #[serde(with = "humantime_serde")]
    pub retention_grace: Duration,
    pub cache: ByteSize,
    pub max_series: usize,
    pub min_free: Option<ByteSize>,
    pub max_size: Option<ByteSize>,
    pub drop_oldest: bool,
    pub s3: S3Settings,
}

/// The `[store.s3]` table.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[allow(missing_docs, reason = "the example config documents them")]
pub struct S3Settings {
    pub endpoint: Option<String>,
    pub disk_cache: ByteSize,
    #[serde(with = "humantime_serde")]
    pub poll_interval: Duration,
}

impl Default for S3Settings {
    fn default() -> Self {
        Self { endpoint: None, disk_cache: ByteSize::gib(4), poll_interval: Duration::from_secs(1) }
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            location: Location::Local,
            node: None,
            read_only: false,
            data_dir: "data".into(),
            retention: Retention::default(),
            keeps_stored_retention: false,
            retention_grace: Duration::from_secs(DAY as u64),
            cache: ByteSize::mib(128),
            max_series: 20_000_000,
            min_free: None,
            max_size: None,
            drop_oldest: false,
            s3: S3Settings::default(),
        }
    }
}

/// Where windows are stored.
#[derive(Clone, Debug, PartialEq)]
pub enum Location {
    /// In the data directory.
    Local,
    /// In a bucket that other nodes may share.
    S3 {
        /// The bucket's name.
        bucket: String,
        /// What every object's name starts with. It may be empty.
        prefix: String,
    },
    /// Nowhere: they only go to the backends.
    Off,
}

impl FromStr for Location {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Some(path) = text.strip_prefix("s3://") {
            let (bucket, prefix) = path.split_once('/').unwrap_or((path, ""));
            let is_plain = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
            if !bucket.is_empty() && bucket.chars().all(is_plain) {
                return Ok(Self::S3 {
                    bucket: bucket.into(),
                    prefix: prefix.trim_matches('/').into(),
                });
            }
        }
        match text {
            "local" => Ok(Self::Local),
            "off" => Ok(Self::Off),
            _ => Err(format!("unknown store {text:?}: use local, off or s3://BUCKET/PREFIX")),
        }
    }
}

deserialize_from_str!(Location);
