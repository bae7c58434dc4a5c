//! What the targets in `tests/fuzz` run. None of these may panic, pass its time budget or exhaust memory, whatever the input.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use crate::base::codec::Reader;
use crate::base::{Clock, Micros};
pub use crate::cli::fuzz_csv as csv;
pub use crate::daemon::config::fuzz_config as config;
use crate::db::{self, Db, WriteTarget};
use crate::format::delivery;
use crate::input;
use crate::model::{Aggregate, Counter, Gauge, Retention, Set, Timer};
use crate::query::graphite::{Graphite, Render};
use crate::query::{self, Engine, Format, Options};
use crate::sketch::SketchSpec;
pub use crate::store::fuzz_run as run;

/// What any input may cost, with [`BUDGET_PER_BYTE`] more for each of its bytes.
const BUDGET: Duration = Duration::from_millis(20);
const BUDGET_PER_BYTE: Duration = Duration::from_micros(5);

/// Runs `target`, which must not take longer than in proportion to its input.
pub fn within_budget(target: fn(&[u8]), data: &[u8]) {
    let budget = BUDGET + BUDGET_PER_BYTE * data.len() as u32;
    let mut elapsed = Duration::ZERO;
    // A first run sets things up, and any one run may lose the processor.
    for _ in 0..3 {
        let started = Instant::now();
        target(data);
        elapsed = started.elapsed();
        if elapsed <= budget {
            return;
        }
    }
    panic!("{} bytes took {elapsed:?}, and their budget is {budget:?}", data.len());
}

fn without_store() -> Arc<Db> {
    let clock = Clock::manual(1_767_607_200);
    Db::start(&db::Settings::default(), &Retention::default(), WriteTarget::Nothing, None, clock)
        .unwrap()
}

/// A few series of every type, in windows that stay open.
static DATA: LazyLock<(Arc<Db>, Engine)> = LazyLock::new(|| {
    let db = without_store();
    for age in [0, 10, 70, 4000] {
        for line in ["a.b:1:2:300|ms", "a.c:5|ms|#k:v", "a.b:2|c", "g:-1|g", "s:x|s"] {
            input::receive(&db, format!("{line}|T{}", 1_767_607_200 - age).as_bytes());
        }
    }
    (db.clone(), Engine::new(db, &query::Settings::default()).unwrap())
});

/// statsd lines, through to sealed windows.
pub fn lines(data: &[u8]) {
    static DB: LazyLock<Arc<Db>> = LazyLock::new(without_store);
    input::write_lines(&DB, data).unwrap();
}

/// A datagram, which must mean what the whole grammar makes of it.
pub fn fast_path(data: &[u8]) {
    input::differential::check_fast_path(&[data]);
}

/// The size of each read, and then a stream, whose lines must not depend on that.
pub fn framer(data: &[u8]) {
    if let Some((&read_bytes, stream)) = data.split_first() {
        input::differential::check_framer(stream, read_bytes.into());
    }
}

/// A pipeline, through to its reply.
pub fn query(data: &[u8]) {
    let text = String::from_utf8_lossy(data);
    let _ = DATA.1.run_here(|context| {
        query::pipeline::evaluate(context, &text, &Options::default())?
            .render(Format::Csv, &context.budget)
    });
}

/// A Graphite target, and on further lines its `from` and `until`.
pub fn graphite(data: &[u8]) {
    let (text, settings) = (String::from_utf8_lossy(data), crate::output::Settings::default());
    let mut lines = text.lines();
    let (target, from, until) =
        (lines.next().unwrap_or_default(), lines.next().or(Some("-2min")), lines.next());
    let max_points = data.len() % 4 * 5;
    let render = Render { targets: &[target], from, until, max_points, ..Render::default() };
    let _ = DATA.1.run_here(|context| {
        let graphite = Graphite::new(context, &DATA.0, settings.reporting());
        graphite.render(&render, &graphite.calendar(None, None)?).map(drop)
    });
}

/// A PromQL query, through to its reply.
pub fn promql(data: &[u8]) {
    let _ = query::promql::fuzz(&DATA.0, data);
}

/// An archive, or an agent's batch.
pub fn archive(data: &[u8]) {
    static DB: LazyLock<Arc<Db>> = LazyLock::new(without_store);
    let _ = input::import(&DB, data);
    if delivery::archive_size(data) <= 1 << 20 {
        delivery::decompress(data);
    }
}

/// A stored aggregate: the input itself, and then a valid one that the input picks and edits.
pub fn aggregate(data: &[u8]) {
    static VALID: LazyLock<Vec<Aggregate>> = LazyLock::new(valid_aggregates);
    let Some((&choice, edits)) = data.split_first() else {
        return;
    };
    let valid = &VALID[usize::from(choice) % VALID.len()];
    let mut edited = Vec::new();
    valid.encode(&mut edited);
    for &[low, high, byte] in edits.as_chunks().0 {
        let position = usize::from(u16::from_le_bytes([low, high])) % edited.len();
        edited[position] = byte;
    }
    for mut aggregate in [data, &edited]
        .into_iter()
        .filter_map(|bytes| Aggregate::decode(&mut Reader::new(bytes)).ok())
    {
        for other in [&aggregate.clone(), valid] {
            ask(&aggregate);
            aggregate.merge(other);
        }
        ask(&aggregate);
    }
}

fn ask(aggregate: &Aggregate) {
    aggregate.encode(&mut Vec::new());
    match aggregate {
        Aggregate::Timer(Timer { sketch, .. }) => {
            let view = sketch.view();
            let _ = (
                sketch.quantile(0.99),
                sketch.quantile_exceeds(0.5, 9.0),
                view.rank(9.0),
                view.trimmed_mean(0.1, 0.9),
            );
        }
        Aggregate::Set(set) => _ = set.unique(),
        Aggregate::Counter(_) | Aggregate::Gauge(_) => {}
    }
}

fn valid_aggregates() -> Vec<Aggregate> {
    let mut all =
        vec![Aggregate::Counter(Counter::default()), Aggregate::Gauge(Gauge::new(1.5, Micros(7)))];
    for count in [3, 600, 3000] {
        let mut set = Set::default();
        set.extend(&(0..count).collect::<Vec<_>>());
        all.push(Aggregate::Set(set));
        for spec in SketchSpec::all() {
            let mut timer = Timer::new(spec, 1);
            timer.extend(&(0..count).map(|n| (n * n % 997) as f64 / 8.0).collect::<Vec<_>>(), 1.0);
            timer.extend(&[0.1], 2.5);
            all.push(Aggregate::Timer(timer));
        }
    }
    all
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::Path;

    use super::*;

    /// The targets need libFuzzer to compile, so each is held to one form, around a function from here.
    #[test]
    fn every_target_calls_a_function_that_survives_its_seeds() {
        macro_rules! by_name {
            ($($function:ident),+) => { [$((stringify!($function), $function as fn(&[u8]))),+] };
        }
        let functions = by_name!(
            aggregate, archive, config, csv, fast_path, framer, graphite, lines, promql, query, run
        );
        let fuzz = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fuzz");
        let files = |folder: &str| -> Vec<_> {
            fs::read_dir(fuzz.join(folder)).unwrap().map(|entry| entry.unwrap().path()).collect()
        };
        let source_for = |name: &str| {
            format!(
                "#![no_main]\n\nuse sketchd::fuzzing::{{{name}, within_budget}};\n\n\
                 libfuzzer_sys::fuzz_target!(|data: &[u8]| within_budget({name}, data));\n"
            )
        };
        assert_eq!(files("targets").len(), functions.len());
        for target in files("targets") {
            let source = fs::read_to_string(&target).unwrap();
            let found = functions.iter().find(|(name, _)| source == source_for(name));
            let (_, function) = found.unwrap_or_else(|| panic!("{target:?} has another form"));
            let seeds = files(&format!("seeds/{}", target.file_stem().unwrap().display()));
            assert!(!seeds.is_empty(), "{target:?} has no seeds");
            for seed in seeds {
                function(&fs::read(seed).unwrap());
            }
        }
    }
}
