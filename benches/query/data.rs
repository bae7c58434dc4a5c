//! Stores that are filled once, as a running server would have filled them.

use std::path::{Path, PathBuf};
use std::time::Instant;

use bytesize::ByteSize;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use sketchd::SketchSpec;
use sketchd::internals::db::{self, Db};
use sketchd::internals::model::{Aggregate, Batch, Clock, MetricType, SeriesKey, Timer, Window};
use sketchd::internals::query::{self, Engine};
use sketchd::internals::store::{self, Store};

/// 10:34:30 on a day in January 2026, so that ranges end in the middle of every tier's windows.
pub const NOW: i64 = 1_767_609_270;
pub const WINDOW: i64 = 10;
const BATCH_BYTES: usize = 8 << 20;
/// In seconds. The store doubts a clock that makes very long steps.
const LONGEST_BATCH: i64 = 86_400;

/// Takes the name, tags and values of one timer.
pub type Add<'a> = dyn FnMut(&str, &[(&str, &str)], &[f64]) + 'a;

pub struct Dataset<'a> {
    pub name: &'a str,
    pub retention: &'a str,
    /// How many there are before [`NOW`].
    pub windows: i64,
}

impl Dataset<'_> {
    /// If the store is not there yet, `fill` is called with the start of each window.
    pub fn open(&self, fill: impl FnMut(i64, &mut Add<'_>)) -> Engine {
        once(self.name, |directory| self.load(directory, fill));
        self.reopen(store::Settings::default().cache)
    }

    pub fn reopen(&self, cache: ByteSize) -> Engine {
        let settings = store::Settings { cache, ..self.settings(&directory(self.name)) };
        let store = Store::open(&settings, NOW).unwrap();
        let (db, clock) = (db::Settings::default(), Clock::manual(NOW));
        let db = Db::start(&db, &settings.retention, store.into(), None, clock).unwrap();
        Engine::new(db, &query::Settings::default()).unwrap()
    }

    fn settings(&self, directory: &Path) -> store::Settings {
        let retention = self.retention.parse().unwrap();
        store::Settings { data_dir: directory.into(), retention, ..store::Settings::default() }
    }

    fn load(&self, directory: &Path, mut fill: impl FnMut(i64, &mut Add<'_>)) {
        let first = NOW - self.windows * WINDOW;
        let store = Store::open(&self.settings(directory), first).unwrap();
        let (mut batch, mut seed) = (Batch::default(), 0);
        for start in (first..NOW).step_by(WINDOW as usize) {
            let end = start + WINDOW;
            fill(start, &mut |name, tags, values| {
                seed += 1;
                let mut timer = Timer::new(SketchSpec::default(), seed);
                timer.extend(values, 1.0);
                let series = SeriesKey::new(MetricType::Timer, name, tags.iter().copied());
                let window = Window { start, end, aggregate: Aggregate::Timer(timer) };
                assert!(batch.push(series.as_ref(), &window));
            });
            if end == NOW || end % LONGEST_BATCH == 0 || batch.heap_bytes() > BATCH_BYTES {
                batch.finish();
                let refused = store.write(&[(end as u64, &std::mem::take(&mut batch))]).unwrap();
                assert_eq!(refused, [store::Refused::default()]);
                while store.maintain(end, Instant::now()).unwrap() {}
            }
        }
    }
}

fn directory(name: &str) -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join("query-bench").join(name)
}

/// The directory called `name`, which `load` fills unless an earlier run finished doing so.
pub fn once(name: &str, load: impl FnOnce(&Path)) -> PathBuf {
    let directory = directory(name);
    if !directory.exists() {
        eprintln!("loading {}", directory.display());
        let partial = directory.with_extension("partial");
        if partial.exists() {
            std::fs::remove_dir_all(&partial).unwrap();
        }
        std::fs::create_dir_all(&partial).unwrap();
        load(&partial);
        std::fs::rename(partial, &directory).unwrap();
    }
    directory
}

/// Twenty long-tailed values, with three decimals.
pub fn timings(random: &mut Xoshiro256PlusPlus) -> [f64; 20] {
    std::array::from_fn(|_| (1e4 / (1.0 - random.random::<f64>()).powf(1.0 / 1.5)).round() / 1e3)
}

pub fn random(seed: u64) -> Xoshiro256PlusPlus {
    Xoshiro256PlusPlus::seed_from_u64(seed)
}
