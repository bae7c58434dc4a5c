//! Lines that have been read by the whole grammar, ready to be applied.

use super::head::raw_name_hash;
use crate::format::statsd::{Dialect, for_each_item};
use crate::model::{Item, Parsed};

/// The items of some lines.
#[derive(Default)]
pub struct Lines<'a> {
    pub items: Vec<Item<'a>>,
    /// The hash of each sample's spelling, by position in `items`.
    pub hashes: Vec<u64>,
    /// How many lines the items came from.
    pub count: u64,
}

impl<'a> Lines<'a> {
    /// Adds a line that is not empty.
    pub fn parse(&mut self, line: &'a [u8], dialect: &Dialect) {
        self.count += 1;
        // Hashing the spelling for each of many values would cost values × tags.
        let mut hash_by_type = [None; 4];
        for_each_item(line, dialect, |item| {
            self.hashes.push(match &item.parsed {
                Parsed::Sample(sample) => *hash_by_type[sample.value.kind() as usize]
                    .get_or_insert_with(|| raw_name_hash(sample)),
                Parsed::Event | Parsed::Fault(_) => 0,
            });
            self.items.push(item);
        });
    }

    /// Empties it and frees it from the packets that it borrowed, keeping its memory.
    #[allow(clippy::unnecessary_filter_map, reason = "it changes the items' lifetime")]
    pub fn recycle<'b>(mut self) -> Lines<'b> {
        self.items.clear();
        self.hashes.clear();
        // Collecting in place reuses the allocation.
        Lines {
            items: self.items.into_iter().filter_map(|_| None).collect(),
            hashes: self.hashes,
            count: 0,
        }
    }
}
