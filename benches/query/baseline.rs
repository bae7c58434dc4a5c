//! The rival that keeps every value: 32-bit integers in RocksDB, by series and window start.
//!
//! It selects its medians and does not sort, has no text to parse and writes no JSON.

use std::collections::BTreeMap;
use std::path::Path;

use rocksdb::{DB, WriteBatch, WriteOptions};

pub struct Baseline(DB);

impl Baseline {
    pub fn open(directory: &Path) -> Self {
        Self(DB::open_default(directory).unwrap())
    }

    pub fn put(&self, name: &str, start: i64, values: &[f64]) {
        let bytes: Vec<_> = values.iter().flat_map(|&value| (value as u32).to_le_bytes()).collect();
        let (mut batch, mut options) = (WriteBatch::default(), WriteOptions::default());
        batch.put(key(name, start), bytes);
        options.disable_wal(true);
        self.0.write_opt(batch, &options).unwrap();
    }

    pub fn compact(&self) {
        self.0.compact_range(None::<&[u8]>, None::<&[u8]>);
    }

    /// The count and the median of all `names` together, in each bucket of `length` seconds.
    pub fn medians(&self, names: &[String], length: i64) -> BTreeMap<i64, (usize, u32)> {
        let mut cursors: Vec<_> = names.iter().map(|name| (name, self.0.raw_iterator())).collect();
        cursors.iter_mut().for_each(|(name, cursor)| cursor.seek(key(name, 0)));
        let bucket_at = |name: &str, key: Option<&[u8]>| {
            let start = key?.strip_prefix(name.as_bytes())?.strip_prefix(b"\0")?;
            Some(i64::from_be_bytes(start.try_into().ok()?) / length)
        };
        let (mut medians, mut values) = (BTreeMap::new(), Vec::new());
        while let Some(bucket) = cursors.iter().filter_map(|(n, c)| bucket_at(n, c.key())).min() {
            values.clear();
            for (name, cursor) in &mut cursors {
                while bucket_at(name, cursor.key()) == Some(bucket) {
                    let (words, _) = cursor.value().unwrap().as_chunks();
                    values.extend(words.iter().copied().map(u32::from_le_bytes));
                    cursor.next();
                }
            }
            let count = values.len();
            medians.insert(bucket, (count, *values.select_nth_unstable((count - 1) / 2).1));
        }
        medians
    }
}

fn key(name: &str, start: i64) -> Vec<u8> {
    [name.as_bytes(), b"\0", &start.to_be_bytes()].concat()
}
