//! Things that happened at a moment, which graphs show as annotations.

use serde::{Deserialize, Serialize};

use crate::base::Seconds;

/// A DogStatsD event or service check, or a change that sketchd detected. Stored as JSON.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Event {
    pub time: Seconds,
    /// One line that says what happened.
    pub title: String,
    /// The details, which may be empty.
    pub text: String,
    /// Each is `key:value` or a bare word. Fields such as the host and the priority are here too.
    pub tags: Vec<String>,
}

impl Event {
    /// Roughly the memory that it holds.
    pub fn heap_bytes(&self) -> usize {
        let tags: usize = self.tags.iter().map(|tag| size_of::<String>() + tag.len()).sum();
        size_of::<Self>() + self.title.len() + self.text.len() + tags
    }
}
