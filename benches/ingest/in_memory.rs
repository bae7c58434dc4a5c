//! Threads that take packets from memory as receive threads take them from a socket. Nothing is stored.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use rand::RngExt;
use sketchd::internals::db::{Db, Settings, WriteTarget};
use sketchd::internals::input::{Packets, Turns};
use sketchd::internals::model::Clock;

use crate::traffic::{self, LINES_IN_PACKET, SERIES, Variation};

const NOW: i64 = 1_767_571_200;
/// As many packets as one system call receives.
const AT_ONCE: usize = 32;
const LINES_IN_RUN: usize = 4_000_000;
const RUNS: usize = 5;

/// A database that has met every series. Its clock stands still, so no flush takes a core.
fn warmed(packets: &[Vec<u8>]) -> Arc<Db> {
    let (settings, clock) = (Settings::default(), Clock::manual(NOW));
    let db = Db::start(&settings, &Default::default(), WriteTarget::Nothing, None, clock).unwrap();
    feed(&db, packets, packets.len() * LINES_IN_PACKET, 1);
    db
}

/// The nanoseconds that pass for each line.
fn feed(db: &Db, all: &[Vec<u8>], lines: usize, threads: usize) -> f64 {
    let (tickets, turns) = (AtomicU64::new(0), Turns::default());
    let (batches, last) = (all.as_chunks::<AT_ONCE>().0, lines / AT_ONCE / LINES_IN_PACKET);
    let receive = || {
        let mut spare = Packets::default();
        loop {
            let ticket = tickets.fetch_add(1, Ordering::Relaxed);
            if ticket as usize >= last {
                break;
            }
            let mut packets = spare;
            for packet in &batches[ticket as usize % batches.len()] {
                packets.push(db, packet);
            }
            spare = packets.append(db, || turns.wait_for(ticket));
        }
    };
    let started = Instant::now();
    std::thread::scope(|scope| (0..threads).for_each(|_| _ = scope.spawn(receive)));
    started.elapsed().as_nanos() as f64 / lines as f64
}

/// One run in a memtable of its own.
fn run(db: &Db, packets: &[Vec<u8>], threads: usize) -> f64 {
    db.sync().unwrap();
    feed(db, packets, LINES_IN_RUN, threads)
}

fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

pub fn cores() {
    let packets = traffic::packets(SERIES, traffic::unchanged);
    let (db, other) = (warmed(&packets), warmed(&packets));
    // Two databases share nothing, so they show what the machine's second core is worth.
    let apart = || {
        [&db, &other].iter().for_each(|db| db.sync().unwrap());
        let started = Instant::now();
        std::thread::scope(|scope| {
            scope.spawn(|| feed(&other, &packets, LINES_IN_RUN, 1));
            feed(&db, &packets, LINES_IN_RUN, 1);
        });
        started.elapsed().as_nanos() as f64 / (2 * LINES_IN_RUN) as f64
    };
    let runs: Vec<_> =
        (0..RUNS).map(|_| [run(&db, &packets, 1), run(&db, &packets, 2), apart()]).collect();
    let medians = [0, 1, 2].map(|way| median(runs.iter().map(|run| run[way]).collect()));
    println!("| threads | million lines a second | ratio |\n|---|--:|--:|");
    for (name, nanoseconds) in ["one", "two", "two, with a database each"].into_iter().zip(medians)
    {
        println!("| {name} | {:.1} | {:.2} |", 1e3 / nanoseconds, medians[0] / nanoseconds);
    }
}

pub fn lines() {
    let variations: [(&str, Variation); 5] = [
        ("as they are", traffic::unchanged),
        ("with container ids", traffic::in_container),
        ("with four values in each timer's line", traffic::packed),
        ("with their tags in random order", traffic::shuffled),
        ("with times in the last 20 s", |line, random| {
            format!("{line}|T{}", NOW + random.random_range(-10..10))
        }),
    ];
    println!("| mixed lines | ns a line | hits |\n|---|--:|--:|");
    for (name, variation) in variations {
        let packets = traffic::packets(SERIES, variation);
        let db = warmed(&packets);
        run(&db, &packets, 1);
        let before = db.status().fast_path;
        let nanoseconds = median((0..RUNS).map(|_| run(&db, &packets, 1)).collect());
        let after = db.status().fast_path;
        let (hits, misses) = (after.hits - before.hits, after.misses - before.misses);
        let share = 100.0 * hits as f64 / (hits + misses) as f64;
        println!("| {name} | {nanoseconds:.0} | {share:.1}% |");
    }
}

pub fn growth() {
    println!("| open series | ns a line | bytes for a series, without its values |\n|--:|--:|--:|");
    for series in [SERIES / 10, SERIES, SERIES * 10] {
        let packets = traffic::packets(series, traffic::unchanged);
        let db = warmed(&packets);
        let nanoseconds = median((0..RUNS).map(|_| run(&db, &packets, 1)).collect());
        db.sync().unwrap();
        let status = serde_json::to_value(db.status()).unwrap();
        let [open, bytes] = ["open_series", "open_bytes"].map(|key| status[key].as_u64().unwrap());
        println!("| {open} | {nanoseconds:.0} | {} |", bytes / open);
    }
}
