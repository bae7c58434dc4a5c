//! How an agent hands a delivery to a server. `docs/formats/batch.md` specifies it.

use serde::{Deserialize, Serialize};

use crate::base::Millis;
use crate::model::{BatchId, NodeName};

pub const FORMAT: u32 = 1;
/// Marks an error after which the delivery is certainly not stored, so that it may go to another server.
pub const NOT_WRITTEN_HEADER: &str = "sketchd-not-written";
/// A server's answer to a delivery.
#[derive(Debug, Default, Deserialize, Serialize)]
pub struct Receipt {
    /// Whether it had the delivery already, and so changed nothing.
    pub duplicate: bool,
    /// Windows and events that it stored.
    pub accepted: u64,
    /// Windows and events that it will never store.
    pub rejected: u64,
    /// What was wrong with the first of those.
    pub reason: Option<String>,
}

/// The query string of a delivery.
#[derive(Debug, Deserialize)]
pub struct Envelope {
    pub agent: NodeName,
    /// `None` for a heartbeat, which has no body.
    #[serde(default, deserialize_with = "parse_id")]
    pub id: Option<BatchId>,
    /// The agent's clock.
    pub sent_ms: Millis,
    /// How long the oldest of its other deliveries has waited.
    pub waited_ms: u32,
    /// How many other deliveries it has.
    pub waiting: u32,
}

fn parse_id<'de, D: serde::Deserializer<'de>>(text: D) -> Result<Option<BatchId>, D::Error> {
    String::deserialize(text)?.parse().map(Some).map_err(serde::de::Error::custom)
}

impl Envelope {
    /// The route with its query string.
    pub fn target(&self) -> String {
        let Self { agent, id, sent_ms: Millis(sent_ms), waited_ms, waiting } = self;
        let id = id.map(|id| format!("&id={id}")).unwrap_or_default();
        format!(
            "/api/v1/batch?format={FORMAT}&agent={agent}{id}&sent_ms={sent_ms}&waited_ms={waited_ms}&waiting={waiting}"
        )
    }
}

/// The body that carries an archive.
pub fn compress(archive: &[u8]) -> Vec<u8> {
    lz4_flex::compress_prepend_size(archive)
}

/// The size that `body` claims for its archive. Check it before calling [`decompress`].
pub fn archive_size(body: &[u8]) -> usize {
    lz4_flex::block::uncompressed_size(body).map_or(0, |(size, _)| size)
}

/// The archive in `body`, unless that is not what [`compress`] makes.
pub fn decompress(body: &[u8]) -> Option<Vec<u8>> {
    lz4_flex::decompress_size_prepended(body).ok()
}
