//! Counts and lists the distinct series that become one when names are sanitised on arrival.

use foldhash::{HashMap, HashSet};
use serde::Serialize;

use crate::model::SeriesRef;

/// The limit on the text that is kept: the first spelling of each sanitised series. Merges into series past it go uncounted.
const MAX_SPELLING_BYTES: usize = 16 << 20;
/// What a spelling is taken to cost besides its text.
const ENTRY_BYTES: usize = 48;
const MAX_COUNTED: usize = 100_000;
const MAX_LISTED: usize = 20;
const MAX_SPELLINGS_LISTED: usize = 5;

/// What has been merged since the start.
#[derive(Default)]
pub struct MergedNames {
    /// From the hash of a sanitised series to the hash and text of the first that became it.
    first_sent: HashMap<u64, (u64, Box<str>)>,
    spelling_bytes: usize,
    /// The hashes of the series that were merged into another.
    merged: HashSet<u64>,
    listed: Vec<Merge>,
}

/// Series that are stored as one.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Merge {
    /// statsd's spelling.
    pub stored: String,
    /// The first few spellings that were sent.
    pub sent: Vec<String>,
}

impl MergedNames {
    /// Notes that `sent` is stored as `stored`. `was_open` says whether that had been heard from before.
    pub fn note(
        &mut self,
        sent: SeriesRef<'_>,
        stored: SeriesRef<'_>,
        was_open: impl FnOnce(SeriesRef<'_>) -> bool,
    ) {
        if sent == stored && self.first_sent.is_empty() {
            return;
        }
        let (sent_hash, stored_hash) = (sent.table_hash(), stored.table_hash());
        if !self.first_sent.contains_key(&stored_hash) {
            if sent == stored || self.spelling_bytes >= MAX_SPELLING_BYTES {
                return;
            }
            // A series that is open, and not listed here, was sent in statsd's own spelling.
            let first = if was_open(stored) { stored } else { sent };
            self.spelling_bytes += first.text.len() + ENTRY_BYTES;
            self.first_sent.insert(stored_hash, (first.table_hash(), first.to_string().into()));
        }
        let (first_hash, first) = &self.first_sent[&stored_hash];
        if *first_hash == sent_hash
            || self.merged.len() == MAX_COUNTED
            || !self.merged.insert(sent_hash)
        {
            return;
        }
        let (stored, sent) = (stored.to_string(), sent.to_string());
        if self.merged.len().is_power_of_two() {
            log::warn!(
                "{sent:?} and {first:?} are both stored as {stored:?}, since names are sanitised: \
                 --sanitize-names=false keeps them apart"
            );
        }
        let has_room = self.listed.len() < MAX_LISTED;
        match self.listed.iter_mut().find(|merge| merge.stored == stored) {
            Some(merge) if merge.sent.len() < MAX_SPELLINGS_LISTED => merge.sent.push(sent),
            None if has_room => {
                self.listed.push(Merge { stored, sent: vec![first.to_string(), sent] })
            }
            _ => {}
        }
    }

    pub fn count(&self) -> usize {
        self.merged.len()
    }

    pub fn list(&self) -> Vec<Merge> {
        self.listed.clone()
    }
}
