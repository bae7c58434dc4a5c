//! The store's model test on SeaweedFS, and the lifetime of a view.

use std::sync::Arc;
use std::time::{Duration, Instant};

use slatedb::Db;
use slatedb::object_store::memory::InMemory;
use tempfile::TempDir;

use super::read::View;
use super::seaweed::{BUCKET, Seaweed};
use super::wait;
use crate::store::keys::{BLOCKS, FORMAT_1_WINDOWS, LOOSE_WINDOWS, RUNS};
use crate::store::kv::{Durability, KvSnapshot};
use crate::store::manifest::Manifest;
use crate::store::model_test::simulate;
use crate::store::scan::Scan;
use crate::store::windows::Address;
use crate::store::{Damage, Settings, Store};

fn settings(cluster: &Seaweed, prefix: &str, directory: &TempDir) -> Settings {
    let mut settings = Settings {
        location: format!("s3://{BUCKET}/{prefix}").parse().unwrap(),
        node: "a".parse().ok(),
        data_dir: directory.path().into(),
        ..Settings::default()
    };
    settings.s3.endpoint = Some(cluster.endpoint.clone());
    settings.s3.poll_interval = Duration::from_millis(50);
    settings
}

#[track_caller]
fn wait_until(mut check: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !check() {
        assert!(Instant::now() < deadline, "timed out");
        std::thread::sleep(Duration::from_millis(10));
    }
}

fn stored_windows(store: &Store) -> usize {
    let mut count = 0;
    let snapshot = store.kv.snapshot().unwrap();
    for table in [RUNS, BLOCKS, LOOSE_WINDOWS, FORMAT_1_WINDOWS] {
        let visit = |key: &[u8], _: &[u8]| count += usize::from(Address::decode(key).is_some());
        Scan::new(&*snapshot, &store.damage).for_each_in(table, visit).unwrap();
    }
    count
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs SeaweedFS: run scripts/test")]
fn every_value_counts_once_and_expired_windows_leave_the_bucket() {
    let (cluster, directory) = (Seaweed::shared(), TempDir::new().unwrap());
    let world = simulate(1, settings(&cluster, "model", &directory), |_| {});

    // Compactions drop them, and it takes writes to bring compactions about.
    let (store, mut filler) = (world.store(), 0_u32);
    assert!(stored_windows(store) > 0);
    wait_until(|| {
        let mut transaction = store.kv.begin();
        for _ in 0..1000 {
            filler += 1;
            transaction.put(format!("F{filler}").as_bytes(), &filler.to_le_bytes());
        }
        transaction.commit(Durability::Synced).unwrap();
        stored_windows(store) == 0
    });
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs SeaweedFS: run scripts/test")]
fn a_follower_counts_every_value_once() {
    let (cluster, directories) = (Seaweed::shared(), [(); 2].map(|()| TempDir::new().unwrap()));
    let reading = Settings { read_only: true, ..settings(&cluster, "follow", &directories[1]) };
    simulate(2, settings(&cluster, "follow", &directories[0]), |world| {
        let written = Manifest::read(&*world.store().kv.snapshot().unwrap()).unwrap();
        let follower = world.follower.get_or_insert_with(|| Store::open(&reading, 0).unwrap());
        wait_until(|| follower.peer_readers().unwrap()[0].manifest == written);
    });
}

#[test]
fn a_view_that_has_expired_fails_and_is_not_taken_for_damage_or_for_the_end() {
    let db = wait(async {
        let db = Db::open("view", Arc::new(InMemory::new())).await?;
        db.put(b"k1", b"v").await?;
        Ok::<_, slatedb::Error>(db)
    });
    let mut view = View::new(Some(db.unwrap().snapshot().unwrap()), Arc::default());
    let damage = Damage::default();
    let count = |view: &dyn KvSnapshot| {
        let mut keys = 0;
        Scan::new(view, &damage).for_each_in(b'k', |_, _| keys += 1).map(|()| keys)
    };
    assert_eq!(count(&view).unwrap(), 1);

    view.expires_at = Instant::now();
    assert!(count(&view).unwrap_err().to_string().contains("may last 15 minutes"));
    assert!(view.get(b"k1").is_err());
    assert_eq!(damage.count(), 0);
}
