//! Who wrote something: the names of nodes and agents, and the ids of agents' deliveries.

use std::fmt;
use std::str::FromStr;

use crate::base::random;

const MAX_NAME_BYTES: usize = 64;

/// Identifies a delivery, so that a repeated one counts once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BatchId {
    /// The agent's session: drawn at random each time that it starts, so that cloned hosts never share one.
    pub stream: u128,
    /// Counts from 1. A session's deliveries come in order, so a server remembers only the highest.
    pub number: u64,
}

impl BatchId {
    /// The id before the first delivery of a new session.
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
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, serde::Serialize)]
pub struct NodeName(String);

impl NodeName {
    /// This machine's host name, cut down to a valid name.
    pub fn of_host() -> Self {
        let system = rustix::system::uname();
        let host = system.nodename().to_string_lossy().replace(|c| !is_name_character(c), "-");
        host[..host.len().min(MAX_NAME_BYTES)].parse().unwrap_or_else(|_| Self("agent".into()))
    }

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

crate::base::deserialize_from_str!(NodeName);

impl fmt::Display for NodeName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
