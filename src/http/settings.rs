//! The `[http]` table of the config file.

use std::path::PathBuf;

use bytesize::ByteSize;
use serde::Deserialize;

/// Limits and access. `config/sketchd.toml` explains each setting.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub max_body: ByteSize,
    pub max_connections: usize,
    pub read_token_file: Option<PathBuf>,
    pub write_token_file: Option<PathBuf>,
    pub tls_cert: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    pub allowed_hosts: Vec<String>,
    pub allowed_origins: Vec<String>,
    pub allow_delete: bool,
    pub backup_dir: Option<PathBuf>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            max_body: ByteSize::mib(64),
            max_connections: 4096,
            read_token_file: None,
            write_token_file: None,
            tls_cert: None,
            tls_key: None,
            allowed_hosts: Vec::new(),
            allowed_origins: Vec::new(),
            allow_delete: false,
            backup_dir: None,
        }
    }
}
