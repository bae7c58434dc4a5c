//! How an agent hands a batch to a server. `docs/formats/batch.md` specifies it.

use std::fmt;
use std::str::FromStr;

use serde::Deserialize;

use crate::base::random;

/// The version of the envelope and the body.
pub const FORMAT: u32 = 1;
/// Marks an error after which the batch is certainly not stored, so that it may go to another server.
pub const NOT_WRITTEN_HEADER: &str = "sketchd-not-written";
const MAX_NAME_BYTES: usize = 64;

/// What makes a repeated batch count once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BatchId {
    /// Drawn at random each time that an agent starts, so that cloned hosts never share one.
    pub stream: u128,
    /// From 1. A server is offered a stream's batches in order, so it remembers only the highest.
    pub number: u64,
}

impl BatchId {
    /// What comes before the first batch of a new stream.
    pub fn start_of_stream() -> Self {
        Self { stream: u128::from(random()) << 64 | u128::from(random()), number: 0 }
    }
}

impl fmt::Display for BatchId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}-{}", self.stream, self.number)
    }
}

impl FromStr for BatchId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = |(stream, number): (&str, &str)| {
            let number = number.parse().ok().filter(|&number| number > 0)?;
            Some(Self { stream: u128::from_str_radix(stream, 16).ok()?, number })
        };
        (text.split_once('-').and_then(parse))
            .ok_or("a batch's id is up to 32 hex digits, a hyphen and a number from 1")
    }
}

/// The name of an agent or a node. It is safe in a path, a URL and a log.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Deserialize, serde::Serialize)]
#[serde(try_from = "String")]
pub struct NodeName(String);

impl NodeName {
    /// As much of this machine's name as makes one.
    pub fn of_host() -> Self {
        let system = rustix::system::uname();
        let host = system.nodename().to_string_lossy().replace(|c| !is_name_character(c), "-");
        host[..host.len().min(MAX_NAME_BYTES)].parse().unwrap_or_else(|_| Self("agent".into()))
    }

    /// The text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

fn is_name_character(character: char) -> bool {
    character.is_ascii_alphanumeric() || "._-".contains(character)
}

impl FromStr for NodeName {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_sound = text.len() <= MAX_NAME_BYTES
            && text.starts_with(|first: char| first.is_ascii_alphanumeric())
            && text.chars().all(is_name_character);
        is_sound.then(|| Self(text.to_owned())).ok_or(
            "a name is 1 to 64 ASCII letters, digits, dots, hyphens and underscores, and starts with a letter or digit",
        )
    }
}

impl TryFrom<String> for NodeName {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl fmt::Display for NodeName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// The query string of a delivery.
#[derive(Debug, Deserialize)]
pub struct Envelope {
    /// Who sends it.
    pub agent: NodeName,
    /// `None` for a heartbeat, which has no body.
    #[serde(default, deserialize_with = "parse_id")]
    pub id: Option<BatchId>,
    /// The agent's clock, in epoch milliseconds.
    pub sent_ms: i64,
    /// How long the oldest of its other batches has waited.
    pub waited_ms: u32,
    /// How many other batches it has.
    pub waiting: u32,
}

fn parse_id<'de, D: serde::Deserializer<'de>>(text: D) -> Result<Option<BatchId>, D::Error> {
    String::deserialize(text)?.parse().map(Some).map_err(serde::de::Error::custom)
}

impl Envelope {
    /// The route with its query string.
    pub fn target(&self) -> String {
        let Self { agent, id, sent_ms, waited_ms, waiting } = self;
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
