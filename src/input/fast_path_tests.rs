//! What the fast path takes, what it forgets, and that it never changes what a line means.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use super::differential::{check_fast_path_with, check_framer, parse_and_append};
use super::packets::Packets;
use super::tests::{describe, with_config};
use super::turns::Turns;
use crate::db::{Observed, Observer, Records, Settings};
use crate::format::statsd::{self, Fault};
use crate::model::{MetricType, SeriesRef, Unit, Value};
use crate::testing::{Fixture, START};

fn misses(fixture: &Fixture) -> u64 {
    fixture.db.status().fast_path.misses
}

fn odd_line(random: &mut SmallRng) -> String {
    let long = "long".repeat(20);
    let names = ["a", "b.c", "b c", "d,k=v", "e|f", "_e{1,0}", "_sc|x", "", " a", "a:1", &long];
    let numbers = [
        "1",
        "0",
        "12.5",
        "0.123456789012",
        "1e3",
        "-2",
        "+3",
        " 4",
        "",
        "x",
        "1:2",
        "1:x",
        "0x1f",
    ];
    let types = ["|ms", "|h", "|d", "|c", "|m", "|g", "|s", "|", "|what", "", "|c:1|c", "|ms\0"];
    let mut tags = ["k:v", "k:w", "l", "m:x|y", "n ", "", "o|T5", &long];
    tags.shuffle(random);
    let tags = format!("|#{}", tags[..random.random_range(0..3)].join(","));
    let stamp = format!("|T{}", START + random.random_range(-30..30));
    let fields =
        [&tags, &tags, &stamp, &stamp, "|@0.1", "|@0.5", "|@x", "|c:ab", "|T1", "|Tx", "|"];
    let mut line = String::new();
    for list in [&names[..], &[":"], &numbers, &types] {
        line += list.choose(random).unwrap();
    }
    for _ in 0..random.random_range(0..3) {
        line += fields.choose(random).unwrap();
    }
    line + ["\n", "\n", "\r\n", " \n", "\n \n"].choose(random).unwrap()
}

#[test]
fn the_fast_path_agrees_with_the_whole_grammar() {
    let mut random = SmallRng::seed_from_u64(1);
    let mut packets = Vec::new();
    for round in 0..8 {
        let odd: String = (0..1500).map(|_| odd_line(&mut random)).collect();
        // Enough values to fold each series' into its sketch.
        let busy: String = (0..700).map(|n| format!("busy{}:{}|ms\n", n % 3, n * round)).collect();
        packets.push(odd + &busy);
    }
    for config in [
        "",
        "dialect = { packed_values = false, absolute_gauges = true, unknown_types_are_counters = true }",
        "drop_series = ['b.c']\ndrop_tags = [{ keys = 'k' }]\ndialect.sanitize_names = true",
        "max_series = 40",
    ] {
        let packets = Vec::from_iter(packets.iter().map(String::as_bytes));
        let hits = check_fast_path_with(&packets, &toml::from_str(config).unwrap());
        assert!(hits > 11_000, "only {hits} lines took the fast path with {config:?}");
    }
    for read_bytes in [7, 4096] {
        check_framer(packets[0].as_bytes(), read_bytes);
    }
}

#[test]
fn every_kind_of_line_stays_on_the_fast_path_from_flush_to_flush() {
    let fixture = with_config("drop_series = ['dropped']");
    let (mut random, mut tags) = (SmallRng::seed_from_u64(2), ["a:1", "b:2", "c:3", "d:4", "e"]);
    let mut after_learning = 0;
    for round in 0..20 {
        tags.shuffle(&mut random);
        let (time, tags) = (START + 10 * round, tags.join(","));
        fixture.advance_to(time);
        let lines = format!(
            "packed:{round}:2.5:3|d|@0.5\nlevel:+1|g|c:83c0a99c\nusers:u{round}|s\ndropped:1|c\n\
             long:0.{round}123456789|h\nstamped:{round}|c|T{time}|card:low\nany:1|c|#{tags}"
        );
        if round % 2 == 0 {
            fixture.receive(lines)
        } else {
            fixture.write(&lines)
        }
        if round == 1 {
            after_learning = misses(&fixture);
        }
    }
    let status = fixture.db.status().fast_path;
    assert_eq!((after_learning, status.misses, status.hits, status.fingerprints), (8, 8, 132, 8));
    assert!(describe(&fixture.db, "level").ends_with("level@190=20"));
    assert!(describe(&fixture.db, "packed").ends_with("packed@190=6"));
}

#[test]
fn a_query_sees_the_values_that_are_still_queued() {
    let fixture = with_config("");
    for _ in 0..3 {
        fixture.receive((0..600).map(|n| format!("s{n}:1|c\n")).collect::<String>());
    }
    assert_eq!(fixture.db.status().fast_path.hits, 1200);
    assert_eq!(describe(&fixture.db, "s{0,599}"), "s0@0=3 s599@0=3");
}

#[test]
fn a_line_is_resolved_once_however_many_values_it_has() {
    static IDENTIFIED: AtomicU64 = AtomicU64::new(0);
    let records = Records::new(|sample, dialect, spelling, builder| {
        IDENTIFIED.fetch_add(1, Ordering::Relaxed);
        statsd::identify(sample, dialect, spelling, builder).map_err(Fault::message)
    });
    let line = format!("new:{}1|ms:1|c:1|ms:1|c", "1:".repeat(999));
    let fixture = with_config("max_series = 0");
    parse_and_append(&fixture.db, line.as_bytes(), records);
    let counts = fixture.db.counts();
    assert_eq!((counts.values_rejected, counts.lines_rejected), (1003, 1));
    assert_eq!(IDENTIFIED.load(Ordering::Relaxed), 2, "once for each type");
}

#[test]
fn lines_that_were_looked_up_before_a_reload_follow_the_new_rules() {
    let fixture = with_config("");
    fixture.receive("a:1|c\nb:1|c");
    let mut packets = Packets::default();
    packets.push(&fixture.db, b"a:10|c\nb:10|c");
    let reload = || fixture.db.reload(&toml::from_str("drop_series = ['a']").unwrap());
    packets.append(&fixture.db, reload);
    assert_eq!(describe(&fixture.db, "*"), "a@0=1 b@0=11");
}

#[test]
fn a_flood_of_refused_names_evicts_no_open_series_and_is_bounded() {
    let fixture = with_config("max_series = 2\nmax_memory = '1 MiB'");
    fixture.receive("a:1|c\nb:1|c");
    fixture.receive((0..10_000).map(|n| format!("flood{n}:1|c\n")).collect::<String>());
    let status = fixture.db.status();
    assert!((1000..4000).contains(&status.fast_path.fingerprints), "{:?}", status.fast_path);
    fixture.receive("a:1|c\nflood0:1|c\nb:1|c");
    assert_eq!(misses(&fixture), status.fast_path.misses);
    assert_eq!(fixture.db.counts().lines_over_limit, 10_001);
    assert_eq!(describe(&fixture.db, "*"), "a@0=2 b@0=2");
}

#[test]
fn series_that_come_and_go_leave_nothing_behind_and_are_never_confused() {
    let fixture = with_config("forget_series_after = '20s'");
    let (lives, mut most_bytes, mut most_fingerprints) = (5, 0, 0);
    for round in 0..60 {
        fixture.advance_to(START + 10 * round);
        let pods = (round..round + lives).map(|pod| format!("c:{pod}|c|#pod:{pod}\n"));
        fixture.receive(pods.collect::<String>() + &format!("g{round}:1|g\ng{}:+1|g", round - 1));
        let status = fixture.db.status();
        most_bytes = most_bytes.max(status.open_bytes);
        most_fingerprints = most_fingerprints.max(status.fast_path.fingerprints);
    }
    assert!(most_bytes < 5000 && most_fingerprints < 20, "{most_bytes} {most_fingerprints}");
    assert_eq!(misses(&fixture), 64 + 61, "each series is parsed once");
    for pod in lives..60 {
        let windows =
            (pod - lives + 1..=pod).map(|round| format!("c;pod={pod}@{}={pod}", 10 * round));
        let expected = Vec::from_iter(windows).join(" ");
        assert_eq!(describe(&fixture.db, &format!("c;pod={pod}")), expected);
    }
    assert_eq!(describe(&fixture.db, "g50"), "g50@500=1 g50@510=2");
}

#[test]
fn threads_apply_each_gauges_updates_in_the_order_of_their_tickets() {
    const PACKETS: u64 = 600;
    let (fixture, turns, tickets) = (with_config(""), Turns::default(), AtomicU64::new(0));
    let receive = || {
        while let ticket @ ..PACKETS = tickets.fetch_add(1, Ordering::Relaxed) {
            // Only in this order does each change apply to the value that was set just before it.
            let change = if ticket % 2 == 0 { ticket.to_string() } else { format!("-{ticket}") };
            let packet: String = (0..20).map(|n| format!("g{n}:{change}|g\nt{n}:1|ms\n")).collect();
            let mut packets = Packets::default();
            packets.push(&fixture.db, packet.as_bytes());
            packets.append(&fixture.db, || turns.wait_for(ticket));
        }
    };
    std::thread::scope(|scope| (0..3).for_each(|_| _ = scope.spawn(receive)));
    let mut gauges = 0;
    fixture.db.visit_open(|series, aggregate, _| {
        assert_eq!(aggregate.count(), PACKETS as f64, "{series}");
        if let crate::model::Aggregate::Gauge(gauge) = aggregate {
            assert_eq!((gauge.last, gauge.min, gauge.max), (-1.0, -1.0, 598.0), "{series}");
            gauges += 1;
        }
    });
    assert_eq!(gauges, 20);
}

#[test]
fn a_timer_has_the_unit_of_its_latest_line() {
    let fixture = with_config("");
    let series = SeriesRef { text: "t", kind: MetricType::Timer };
    for (wire_type, unit) in [("h", Unit::None), ("ms", Unit::Milliseconds), ("h", Unit::None)] {
        fixture.receive(format!("t:1|{wire_type}"));
        assert_eq!(fixture.db.snapshot().unwrap().unit(series), unit);
        fixture.db.sync().unwrap();
        assert_eq!(fixture.db.snapshot().unwrap().unit(series), unit);
    }
}

#[derive(Default)]
struct Log {
    series: Mutex<Vec<String>>,
    values: Mutex<Vec<(String, Value, f64)>>,
}

impl Observer for Log {
    fn series(&self, series: SeriesRef<'_>, _: Unit) -> u32 {
        let mut all = self.series.lock();
        all.push(series.to_string());
        all.len() as u32 - 1
    }

    fn values(&self, values: &[Observed]) {
        let named =
            |it: &Observed| (self.series.lock()[it.token as usize].clone(), it.value, it.weight);
        self.values.lock().extend(values.iter().map(named));
    }
}

#[test]
fn an_observer_sees_each_accepted_value_as_it_was_sent() {
    let (fixture, log) = (with_config("drop_series = ['dropped']"), Arc::new(Log::default()));
    fixture.db.observe(log.clone());
    let lines = "t:1:2|ms|@0.5\ndropped:1|c\ng:+3|g\nt:-1|ms\nc:1|c|T5";
    fixture.receive(lines);
    fixture.receive(lines);
    fixture.db.reload(&Settings::default());
    fixture.write("g:4|g");
    let once = [
        ("t", Value::Timer(1.0), 2.0),
        ("t", Value::Timer(2.0), 2.0),
        ("g", Value::GaugeDelta(3.0), 1.0),
    ];
    let expected = [&once[..], &once, &[("g", Value::Gauge(4.0), 1.0)]].concat();
    let values = log.values.lock();
    assert_eq!(Vec::from_iter(values.iter().map(|it| (&*it.0, it.1, it.2))), expected);
    assert_eq!(*log.series.lock(), ["t", "g", "g"]);
}
