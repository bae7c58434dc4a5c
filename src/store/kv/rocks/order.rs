//! Works out the order of tables when the list of them is lost.
//!
//! A change carries its sequence number, except in an ingested table. RocksDB 7 writes that table's
//! number into its file, but later versions keep it only in the list.

use std::collections::BTreeMap;
use std::io;

use super::table::Table;
use crate::store::keys::MANIFESTS;

/// What places a table among the others.
#[derive(Default)]
struct Span {
    /// The lowest sequence number in it, besides the 0 that compaction gives to the oldest changes.
    earliest: Option<u64>,
    latest: u64,
    /// The latest batch that a copy of the store's manifest in it has seen.
    batch: Option<u64>,
}

/// The order of some tables.
pub struct Order {
    spans: BTreeMap<u64, Span>,
}

impl Order {
    /// Reads all of `tables`, which are keyed by file number.
    pub fn of(tables: &BTreeMap<u64, Table>) -> io::Result<Self> {
        let mut spans = BTreeMap::new();
        for (&number, table) in tables {
            let mut span = Span::default();
            for &block in table.blocks.iter().chain(&table.range_deletions) {
                for change in table.changes(block)?.unwrap_or_default() {
                    let sequence = table.ingested_at.unwrap_or(change.sequence);
                    if sequence > 0 {
                        span.earliest = Some(span.earliest.unwrap_or(sequence).min(sequence));
                        span.latest = span.latest.max(sequence);
                    }
                    if MANIFESTS.contains(&&change.key[..]) {
                        span.batch = span.batch.max(batch_of(&change.value));
                    }
                }
            }
            spans.insert(number, span);
        }
        Ok(Self { spans })
    }

    /// The highest sequence number in any table. A logged change up to this is in a table too.
    pub fn latest(&self) -> u64 {
        self.spans.values().map(|span| span.latest).max().unwrap_or(0)
    }

    /// A sequence number for an ingested table that lacks one: just below those of the tables written after it.
    pub fn infer_sequence(&self, ingested: u64) -> u64 {
        let batch = self.spans.get(&ingested).and_then(|span| span.batch);
        // The flush that an ingestion forces gets a higher file number, but holds earlier batches.
        let later = self.spans.range(ingested..).filter(|(_, span)| span.batch >= batch);
        later.filter_map(|(_, span)| span.earliest).min().map_or(self.latest() + 1, |next| next - 1)
    }
}

fn batch_of(manifest: &[u8]) -> Option<u64> {
    serde_json::from_slice::<serde_json::Value>(manifest).ok()?["sequence"].as_u64()
}
