//! Remembers what each spelling of a name and tags meant, so that it is worked out once a slice.

use hashbrown::HashTable;

use crate::model::{MetricType, Sample, SeriesTable};

/// What a spelling stands for.
#[derive(Clone, Copy, Debug)]
pub enum Target {
    /// The series at this index of the slice's table.
    Series(u32),
    /// A series that a rule drops.
    Dropped,
}

#[derive(Debug)]
struct Alias {
    hash: u64,
    offset: usize,
    name_length: u16,
    tags_length: u16,
    kind: MetricType,
    target: Target,
}

/// Spellings that are not their series' canonical text.
#[derive(Debug, Default)]
pub struct Aliases {
    table: HashTable<Alias>,
    /// Each alias's name and then its tags.
    bytes: Vec<u8>,
}

/// The hash of a sample's spelling. Without tags, it is also the hash of a series with that text.
#[inline(always)]
pub fn spelling_hash(sample: &Sample<'_>) -> u64 {
    let kind = sample.value.kind();
    let name = SeriesTable::hash(kind, sample.name);
    if sample.tags.is_empty() {
        name
    } else {
        name ^ SeriesTable::hash(kind, sample.tags).rotate_left(17)
    }
}

impl Aliases {
    /// What the spelling of `sample` meant before.
    pub fn get(&self, hash: u64, sample: &Sample<'_>) -> Option<Target> {
        let is_same = |alias: &Alias| {
            let (name, rest) = self.bytes[alias.offset..].split_at(alias.name_length.into());
            alias.kind == sample.value.kind()
                && name == sample.name
                && &rest[..alias.tags_length.into()] == sample.tags
        };
        self.table.find(hash, is_same).map(|alias| alias.target)
    }

    /// Remembers a spelling that is not here yet.
    pub fn insert(&mut self, hash: u64, sample: &Sample<'_>, target: Target) {
        if let (Ok(name_length), Ok(tags_length)) =
            (sample.name.len().try_into(), sample.tags.len().try_into())
        {
            let alias = Alias {
                hash,
                offset: self.bytes.len(),
                name_length,
                tags_length,
                kind: sample.value.kind(),
                target,
            };
            self.bytes.extend_from_slice(sample.name);
            self.bytes.extend_from_slice(sample.tags);
            self.table.insert_unique(hash, alias, |alias| alias.hash);
        }
    }

    /// The memory in use.
    pub fn heap_bytes(&self) -> usize {
        self.table.capacity() * size_of::<Alias>() + self.bytes.len()
    }
}
