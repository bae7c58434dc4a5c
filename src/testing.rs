//! A pipeline on a temporary store and a manual clock, for tests.

use std::sync::Arc;
use std::time::Instant;

use proptest::test_runner::{Config, RngSeed};
use tempfile::TempDir;

use crate::base::Clock;
use crate::db::{Db, Settings};
use crate::input;
use crate::model::Retention;
use crate::store::{self, Store};

/// Midnight UTC on 5 January 2026, where the clock starts.
pub const START: i64 = 1_767_571_200;

/// Property tests try the same `cases` in every run, and leave no files.
pub fn repeatable(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

pub struct Fixture {
    pub db: Arc<Db>,
    pub clock: Clock,
    pub directory: TempDir,
}

impl Fixture {
    /// With the default settings.
    pub fn new() -> Self {
        Self::with(&Settings::default(), &Retention::default().to_string())
    }

    pub fn with(settings: &Settings, retention: &str) -> Self {
        Self::open(settings, retention, TempDir::new().unwrap(), Clock::manual(START))
    }

    fn open(settings: &Settings, retention: &str, directory: TempDir, clock: Clock) -> Self {
        let store_settings = store::Settings {
            data_dir: directory.path().into(),
            retention: retention.parse().unwrap(),
            ..store::Settings::default()
        };
        let store = Store::open(&store_settings, clock.seconds()).unwrap();
        let db = Db::start(settings, &store_settings.retention, store.into(), None, clock.clone())
            .unwrap();
        Self { db, clock, directory }
    }

    /// Stops, and starts again on the same data. No clone of `db` may be alive.
    pub fn restart(self, settings: &Settings, retention: &str) -> Self {
        drop(self.db);
        Self::open(settings, retention, self.directory, self.clock)
    }

    /// Appends a packet, as a socket would.
    pub fn receive(&self, packet: impl AsRef<[u8]>) {
        input::receive(&self.db, packet.as_ref());
    }

    /// Imports an archive whose records must all be good, and gives their number.
    #[track_caller]
    pub fn import(&self, archive: &[u8]) -> u64 {
        let report = input::import(&self.db, archive).unwrap();
        assert_eq!(report.rejected, 0, "{:?}", report.errors);
        report.accepted
    }

    /// Stores lines that must all be good.
    #[track_caller]
    pub fn write(&self, lines: &str) {
        let report = input::write_lines(&self.db, lines.as_bytes()).unwrap();
        assert_eq!(report.rejected, 0, "{:?}", report.errors);
    }

    /// Moves the clock, then does every flush, rollup and expiry that is due.
    pub fn advance_to(&self, time: i64) {
        self.clock.set(time);
        self.db.sync().unwrap();
        while self.db.store().unwrap().maintain(time, Instant::now()).unwrap() {}
    }
}
