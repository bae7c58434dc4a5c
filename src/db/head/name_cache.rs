//! Remembers what each raw name stands for, so that a memtable works that out once.

use hashbrown::HashTable;

use crate::model::{MetricType, Sample};

/// What a raw name stands for.
#[derive(Clone, Copy, Debug)]
pub enum Target {
    /// The series at this index of the memtable's table.
    Series(u32),
    Dropped,
}

#[derive(Debug)]
struct CachedName {
    hash: u64,
    offset: usize,
    name_length: u16,
    tags_length: u16,
    kind: MetricType,
    target: Target,
}

/// The raw names that differ from the text of their series.
#[derive(Debug, Default)]
pub struct NameCache {
    table: HashTable<CachedName>,
    /// The name and then the tags of each entry.
    bytes: Vec<u8>,
}

impl NameCache {
    /// What the raw name of `sample` was found to stand for.
    pub fn get(&self, hash: u64, sample: &Sample<'_>) -> Option<Target> {
        let is_same = |cached: &CachedName| {
            let (name, rest) = self.bytes[cached.offset..].split_at(cached.name_length.into());
            cached.kind == sample.value.kind()
                && name == sample.name
                && &rest[..cached.tags_length.into()] == sample.tags
        };
        self.table.find(hash, is_same).map(|cached| cached.target)
    }

    /// Remembers a raw name that is not here yet.
    pub fn insert(&mut self, hash: u64, sample: &Sample<'_>, target: Target) {
        if let (Ok(name_length), Ok(tags_length)) =
            (sample.name.len().try_into(), sample.tags.len().try_into())
        {
            let cached = CachedName {
                hash,
                offset: self.bytes.len(),
                name_length,
                tags_length,
                kind: sample.value.kind(),
                target,
            };
            self.bytes.extend_from_slice(sample.name);
            self.bytes.extend_from_slice(sample.tags);
            self.table.insert_unique(hash, cached, |cached| cached.hash);
        }
    }

    pub fn heap_bytes(&self) -> usize {
        self.table.capacity() * size_of::<CachedName>() + self.bytes.len()
    }
}
