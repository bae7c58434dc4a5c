//! Collects the first texts in sorted order, in bounded memory.

use std::collections::BTreeSet;

/// The first distinct texts of all that were offered.
pub struct FirstTexts {
    pub texts: BTreeSet<String>,
    limit: usize,
}

impl FirstTexts {
    pub fn new(limit: usize) -> Self {
        Self { texts: BTreeSet::new(), limit }
    }

    /// Whether [`Self::offer`] would keep `text`.
    pub fn wants(&self, text: &str) -> bool {
        let is_early = || self.texts.last().is_some_and(|last| text < last.as_str());
        (self.texts.len() < self.limit || is_early()) && !self.texts.contains(text)
    }

    /// Keeps `text` if it is among the first. True if that made them one more.
    pub fn offer(&mut self, text: &str) -> bool {
        if !self.wants(text) {
            return false;
        }
        let has_room = self.texts.len() < self.limit;
        if !has_room {
            self.texts.pop_last();
        }
        self.texts.insert(text.to_owned());
        has_room
    }
}
