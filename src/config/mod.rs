//! Settings. Flags beat `SKETCHD_*` variables, which beat the TOML file.

mod flags;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use serde::Deserialize;

pub use flags::Flags;

use crate::{http, ingest, query, sink, store};

const FLUSH_INTERVALS: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(10)..=Duration::from_secs(86_400);

/// Everything that `sketchd serve` can be told. Each table belongs to the part that it sets.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub listen: ingest::listen::Settings,
    pub ingest: ingest::Settings,
    pub store: store::Settings,
    pub backends: sink::Settings,
    pub query: query::Settings,
    pub http: http::Settings,
}

impl Config {
    /// Reads the file that `flags` names, if any, and lays the flags over it.
    pub fn load(flags: &Flags) -> anyhow::Result<Self> {
        let mut config = flags.config.as_deref().map(Self::read).transpose()?.unwrap_or_default();
        flags.apply(&mut config);
        ensure!(
            FLUSH_INTERVALS.contains(&config.ingest.flush_interval),
            "the flush interval must be from 10ms to 1d"
        );
        Ok(config)
    }

    fn read(path: &Path) -> anyhow::Result<Self> {
        let bytes =
            std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        let (text, ..) = encoding_rs::UTF_8.decode(&bytes);
        toml::from_str(&text).map_err(|error| {
            let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
            anyhow!(
                "{}, line {}: {}",
                path.display(),
                before.matches('\n').count() + 1,
                error.message()
            )
        })
    }
}
