//! Rebuilds databases that RocksDB wrote, and compares the result with what RocksDB itself reads.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

use super::files::{Files, list_name, table_name};
use super::table::Table;
use super::{InDoubt, Rocks};
use crate::base::Micros;
use crate::model::{Aggregate, Gauge, Window};
use crate::store::StoreError;
use crate::store::keys::MANIFESTS;
use crate::store::kv::{Durability, KvStore};
use crate::store::windows::record;

type Contents = BTreeMap<Vec<u8>, Vec<u8>>;

fn open(db: &Path, in_doubt: InDoubt) -> Result<Rocks, StoreError> {
    Rocks::open(db, 1 << 20, in_doubt, Default::default())
}

fn contents(rocks: &Rocks) -> Contents {
    let db = rocks.db().unwrap();
    let pairs = db.iterator(rocksdb::IteratorMode::Start).map(Result::unwrap);
    pairs.map(|(key, value)| (key.into(), value.into())).collect()
}

/// One commit. From 12 distinct keys it is ingested. No key starts with a byte that the store knows.
fn commit(rocks: &Rocks, batch: u64, random: &mut SmallRng) {
    let mut transaction = rocks.begin();
    let first = random.random_range(0..20);
    for key in (first..first + random.random_range(1..30)).map(|key: u8| [b'Q', key]) {
        let aggregate =
            Aggregate::Gauge(Gauge::new(random.random_range(0..99).into(), Micros(batch as i64)));
        let mut value = Vec::new();
        record::encode(&Window { start: 0, end: 1, aggregate }, 0, &mut value);
        match random.random_range(0..100) {
            0 => transaction.delete_range(&key, &[b'Q', key[1] + 5]),
            1..10 => transaction.delete(&key),
            10..30 => transaction.put(&key, &value),
            _ => transaction.merge(&key, &value),
        }
    }
    for key in MANIFESTS {
        transaction.put(key, format!(r#"{{"sequence":{batch}}}"#).as_bytes());
    }
    transaction.commit(Durability::Buffered).unwrap();
}

/// A database as a crash leaves it, with tables of every origin and a log, and what it holds.
fn crashed(seed: u64) -> (TempDir, PathBuf, Contents) {
    let (home, mut random) = (TempDir::new().unwrap(), SmallRng::seed_from_u64(seed));
    let db = home.path().join("db");
    let rocks = open(&db, InDoubt::Refuse).unwrap();
    rocks.db().unwrap().set_options(&[("disable_auto_compactions", "true")]).unwrap();
    for batch in 1..=12 {
        commit(&rocks, batch, &mut random);
        if batch == seed % 8 {
            rocks.reclaim(b"A", b"Z");
        }
    }
    let expected = contents(&rocks);
    // Closing without a flush leaves the latest writes in the log.
    *rocks.db.write() = None;
    (home, db, expected)
}

fn remove_lists(db: &Path) {
    for &list in Files::read(db).unwrap().lists.keys() {
        fs::remove_file(db.join(list_name(list))).unwrap();
    }
}

/// Makes the ingested tables as RocksDB 8 and later leave them.
fn erase_ingestion_numbers(db: &Path) {
    for &table in Files::read(db).unwrap().tables.keys() {
        let path = db.join(table_name(table));
        let mut bytes = fs::read(&path).unwrap();
        if let Some(at) = memchr::memmem::find(&bytes, b"global_seqno") {
            bytes[at + 12..at + 20].fill(0);
            fs::write(path, bytes).unwrap();
        }
    }
}

#[test]
fn a_rebuild_gives_what_rocksdb_reads() {
    for seed in 0..8 {
        let (_home, db, expected) = crashed(seed);
        let rocks = open(&db, InDoubt::Refuse).unwrap();
        rocks.rebuild(&|_, _| true).unwrap();
        assert_eq!((contents(&rocks), rocks.damage.count()), (expected, 0), "seed {seed}");
    }
}

#[test]
fn without_the_list_of_tables_the_order_is_worked_out() {
    for seed in 0..24 {
        let (_home, db, expected) = crashed(seed);
        let is_ingested = |(&number, &bytes): (&u64, &u64)| {
            let table = Table::open(&db.join(table_name(number)), bytes).unwrap().unwrap();
            assert!(!table.is_damaged);
            table.ingested_at.is_some()
        };
        assert!(Files::read(&db).unwrap().tables.iter().any(is_ingested), "seed {seed}");
        remove_lists(&db);
        if seed % 3 > 0 {
            erase_ingestion_numbers(&db);
        }
        assert_eq!(contents(&open(&db, InDoubt::Refuse).unwrap()), expected, "seed {seed}");
    }
}

#[test]
fn a_list_that_is_cut_short_costs_no_table() {
    for seed in 0..16 {
        let (_home, db, expected) = crashed(seed);
        let (list, bytes) = Files::read(&db).unwrap().lists.pop_last().unwrap();
        let file = fs::File::options().write(true).open(db.join(list_name(list))).unwrap();
        file.set_len(bytes * seed / 16).unwrap();
        assert_eq!(contents(&open(&db, InDoubt::Refuse).unwrap()), expected, "seed {seed}");
    }
}

/// A compaction into the last level erases the sequence numbers that would show its table to be new.
#[test]
fn a_list_that_lacks_a_flush_and_its_compaction_costs_no_table() {
    let (home, mut random) = (TempDir::new().unwrap(), SmallRng::seed_from_u64(1));
    let db = home.path().join("db");
    let rocks = open(&db, InDoubt::Refuse).unwrap();
    let (list, bytes) = Files::read(&db).unwrap().lists.pop_last().unwrap();
    for batch in 1..=4 {
        commit(&rocks, batch, &mut random);
        rocks.flush();
    }
    rocks.reclaim(b"A", b"Z");
    let expected = contents(&rocks);
    drop(rocks);
    let file = fs::File::options().write(true).open(db.join(list_name(list))).unwrap();
    file.set_len(bytes).unwrap();
    assert_eq!(contents(&open(&db, InDoubt::Refuse).unwrap()), expected);
}

#[test]
fn a_compactions_input_beside_its_output_counts_once_or_is_refused() {
    for has_list in [true, false] {
        let (home, db, expected) = crashed(0);
        let rocks = open(&db, InDoubt::Refuse).unwrap();
        let inputs: Vec<_> = Files::read(&db).unwrap().tables.into_keys().map(table_name).collect();
        for name in &inputs {
            fs::hard_link(db.join(name), home.path().join(name)).unwrap();
        }
        rocks.reclaim(b"A", b"Z");
        drop(rocks);
        for name in &inputs {
            fs::rename(home.path().join(name), db.join(name)).unwrap();
        }
        if has_list {
            assert_eq!(contents(&open(&db, InDoubt::Refuse).unwrap()), expected);
            continue;
        }
        remove_lists(&db);
        let tables = Files::read(&db).unwrap().tables;
        let refusal = open(&db, InDoubt::Refuse).err().unwrap().to_string();
        assert!(refusal.contains("some of the same data"), "{refusal}");
        assert_eq!(Files::read(&db).unwrap().tables, tables);
        assert!(contents(&open(&db, InDoubt::KeepAll).unwrap()).keys().eq(expected.keys()));
    }
}

#[test]
fn a_crash_at_any_point_of_the_swap_leaves_a_whole_database() {
    for (places, remaining) in [
        (["db", "db.rebuild/new"], 0),
        (["db.rebuild/new", "db.rebuild/old"], 0),
        (["db", "db.rebuild/old"], 0),
        (["db.new", "db.old"], 1),
    ] {
        let (home, (_kept, whole, expected), (_other, stale, _)) =
            (TempDir::new().unwrap(), crashed(1), crashed(2));
        fs::create_dir(home.path().join("db.rebuild")).unwrap();
        fs::write(home.path().join("db.rebuild/MADE-BY-SKETCHD"), "").unwrap();
        fs::rename(whole, home.path().join(places[0])).unwrap();
        fs::rename(stale, home.path().join(places[1])).unwrap();
        assert_eq!(contents(&open(&home.path().join("db"), InDoubt::Refuse).unwrap()), expected);
        assert_eq!(fs::read_dir(home.path()).unwrap().count(), 1 + remaining, "{places:?}");
    }
}
