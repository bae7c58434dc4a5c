//! The pipeline from lines to a reader, on a manual clock.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crate::base::{Clock, TimeRange};
use crate::db::{Db, Flush, FlushListener, Settings, WriteTarget};
use crate::format::archive::{self, Chunk};
use crate::input;
use crate::model::{Aggregate, Batch, MetricType, Retention, SeriesRef, Window};
use crate::store::Resolution;
use crate::testing::{Fixture, START};
use parking_lot::Mutex;

const RETENTION: &str = "10s:1h,1m:1d";

pub(super) fn with_config(toml: &str) -> Fixture {
    Fixture::with(&toml::from_str(toml).unwrap(), RETENTION)
}

/// Every window of the selected series, in order of series.
fn windows(db: &Db, selector: &str) -> Vec<(String, Window)> {
    let reader = db.snapshot().unwrap();
    let mut keys = Vec::new();
    let _ = reader.find::<()>(&selector.parse().unwrap(), TimeRange::ALL, |series, _| {
        keys.push(series.to_key());
        ControlFlow::Continue(())
    });
    keys.sort();
    let of_key = |key: crate::model::SeriesKey| {
        reader
            .windows(key.as_ref(), TimeRange::ALL, Resolution::Finest)
            .map(move |window| (key.to_string(), window.unwrap()))
    };
    keys.into_iter().flat_map(of_key).collect()
}

/// `series@offset=figure` for each window, where the figure suits the type.
pub(super) fn describe(db: &Db, selector: &str) -> String {
    let word = |(series, window): (String, Window)| {
        let figure = match window.aggregate {
            Aggregate::Timer(timer) => timer.weighted.count,
            Aggregate::Counter(counter) => (counter.sum * 1e6).round() / 1e6,
            Aggregate::Gauge(gauge) => gauge.last,
            Aggregate::Set(set) => set.unique(),
        };
        format!("{series}@{}={figure}", window.start - START)
    };
    windows(db, selector).into_iter().map(word).collect::<Vec<_>>().join(" ")
}

fn reasons(db: &Db) -> Vec<String> {
    db.status().bad_lines.into_iter().rev().map(|bad| bad.reason).collect()
}

#[test]
fn open_flushed_and_reopened_windows_read_the_same() {
    let fixture = with_config("");
    fixture.receive(b"t:1|ms\nt:2|ms|@0.1\nc:7|c|@0.07\ng:10|g:-3|g\ns:x|s\ns:y|s\ns:x|s\nt:1|c");
    let expected = "c@0=100 g@0=7 s@0=2 t@0=11 t@0=1";
    assert_eq!(describe(&fixture.db, "*"), expected);
    fixture.db.sync().unwrap();
    assert_eq!(describe(&fixture.db, "*"), expected);
    assert_eq!(describe(&fixture.restart(&Settings::default(), RETENTION).db, "*"), expected);
}

#[test]
fn a_busy_series_with_changing_rates_keeps_exact_totals() {
    let fixture = with_config("");
    for value in 0..5000 {
        fixture.receive(format!("t:{value}|ms{}", if value % 1700 < 3 { "|@0.5" } else { "" }));
    }
    let Aggregate::Timer(timer) = &windows(&fixture.db, "t")[0].1.aggregate else { panic!() };
    assert_eq!(
        (timer.unweighted.count, timer.unweighted.sum, timer.weighted.count),
        (5000.0, 12_497_500.0, 5009.0)
    );
    assert_eq!((timer.sketch.min(), timer.sketch.max()), (Some(0.0), Some(4999.0)));
}

#[test]
fn timestamps_choose_the_window_or_are_rejected() {
    let fixture = with_config("");
    let times =
        [START - 15, START - 7200, START + 30, START + 3, START - 90_000, START + 4000, i64::MAX];
    for time in times {
        fixture.receive(format!("a:1|c|T{time}").as_bytes());
    }
    fixture.advance_to(START);
    assert_eq!(describe(&fixture.db, "a"), "a@-7200=1 a@-20=1 a@0=1 a@30=1");
    let reasons = reasons(&fixture.db);
    assert!(
        reasons[0].contains("older")
            && reasons[1].contains("future")
            && reasons[2].contains("future"),
        "{reasons:?}"
    );
}

#[test]
fn a_clock_that_jumps_either_way_loses_nothing() {
    let fixture = with_config("");
    for time in [START, START + 600, START - 600, START + 10 * 365 * 86_400, START + 5] {
        fixture.advance_to(time);
        fixture.receive(format!("c:1|c\ng:{}|g", time - START).as_bytes());
    }
    fixture.advance_to(START + 10);
    assert_eq!(describe(&fixture.db, "c"), "c@-600=1 c@0=2 c@600=1 c@315360000=1");
    let fixture = fixture.restart(&Settings::default(), RETENTION);
    fixture.write("g:+1|g");
    assert!(describe(&fixture.db, "g").contains("g@10=6 "));
}

#[test]
fn gauges_survive_a_restart_unless_forgotten() {
    let fixture = with_config("");
    fixture.write(&format!("kept:5|g\nkept:99|g|T{}\nforgotten:5|g\nreset:5|g", START - 100));
    fixture.db.forget_gauges(|series| series.text != "kept");
    fixture.receive(b"reset:+2|g");
    let fixture = fixture.restart(&Settings::default(), RETENTION);
    fixture.clock.set(START + 10);
    fixture.write("kept:+1|g\nforgotten:+1|g\nreset:+1|g");
    assert_eq!(
        describe(&fixture.db, "*"),
        "forgotten@0=5 forgotten@10=1 kept@-100=99 kept@0=5 kept@10=6 reset@0=2 reset@10=3"
    );
}

#[test]
fn a_gauge_lapses_after_its_lifetime() {
    let settings = Settings { gauge_lifetime_flushes: Some(2), ..Settings::default() };
    let fixture = Fixture::with(&settings, RETENTION);
    for offset in [0, 10, 30] {
        fixture.clock.set(START + offset);
        fixture.receive(b"g:+1|g");
    }
    assert_eq!(describe(&fixture.db, "g"), "g@0=1 g@10=2 g@30=1");
}

#[test]
fn past_the_series_limit_known_series_go_on() {
    let fixture = with_config("max_series = 2");
    fixture.receive(b"a:1|c\nb:1|c\nuser.1.x:1|c\nuser.2.x:1|c");
    fixture.advance_to(START + 10);
    fixture.receive(b"user.3.x:1|c\nb:1|c");
    assert_eq!(describe(&fixture.db, "**"), "a@0=1 b@0=1 b@10=1");
    let status = fixture.db.status();
    assert_eq!((status.counts.lines_over_limit, &*status.refused_prefixes[0].prefix), (3, "user"));

    for offset in (100..=500).step_by(100) {
        fixture.advance_to(START + offset);
        fixture.receive(b"b:0|c");
    }
    fixture.receive(b"user.4.x:1|c\nuser.5.x:1|c");
    assert_eq!(describe(&fixture.db, "user.**"), "user.4.x@500=1");
}

#[test]
fn past_the_memory_limit_known_series_go_on() {
    let fixture = with_config("max_memory = '64 KiB'");
    for n in 0..2000 {
        fixture.receive(format!("known:1|ms\nnew.{n}:1|ms").as_bytes());
        assert!(fixture.db.status().open_bytes <= 64 << 10);
    }
    assert_eq!(describe(&fixture.db, "known"), "known@0=2000");
    let (stored, refused) =
        (windows(&fixture.db, "new.*").len() as u64, fixture.db.status().counts.lines_over_limit);
    assert!(stored > 100 && refused > 1000 && stored + refused == 2000, "{stored} {refused}");
}

#[test]
fn rules_drop_series_and_tags() {
    let fixture = with_config(
        "drop_series = ['debug.**', '**;env=dev']\ndrop_tags = [{ series = 'a', keys = '*_id' }]",
    );
    for _ in 0..2 {
        fixture.receive(b"debug.x.y:1:2|c\nb:1|c|#env:dev\na:1|c|#user_id:1,env:prod\na:1|c|#env:prod,job_id:2\nb:1|c|#user_id:1");
    }
    assert_eq!(describe(&fixture.db, "**"), "a;env=prod@0=4 b;user_id=1@0=2");
    let counts = fixture.db.status().counts;
    assert_eq!(
        (counts.lines_received, counts.lines_dropped_by_rule, counts.lines_accepted()),
        (10, 4, 6)
    );
}

#[test]
fn rules_match_either_spelling_whether_or_not_names_are_sanitised() {
    for (sanitizes, expected) in [(false, "a;path=/x@0=2"), (true, "a;path=-x@0=2")] {
        let fixture = with_config(&format!(
            "drop_series = ['*;path=/api/v1', '*;path=-health']
             drop_tags = [{{ keys = 'k8s/pod' }}, {{ keys = 'k8s-node' }}]
             dialect.sanitize_names = {sanitizes}"
        ));
        fixture.receive(b"a:1|c|#path:/api/v1\na:1|c|#path:/health");
        fixture.receive(b"a:1|c|#path:/x,k8s/pod:1\na:1|c|#path:/x,k8s/node:1");
        assert_eq!(describe(&fixture.db, "*"), expected);
        assert_eq!(fixture.db.status().series_merged, 0);
    }
}

#[test]
fn series_that_sanitising_merges_are_counted_and_listed() {
    let fixture = with_config("dialect.sanitize_names = true");
    for offset in [0, 10] {
        fixture.clock.set(START + offset);
        fixture.write("v:1|c|#city:東京\nv:2|c|#city:大阪\na_b:1|c\na b:1|c\nalone/x:1|c");
    }
    let status = fixture.db.status();
    let listed: Vec<_> =
        status.merged_names.iter().map(|it| (&*it.stored, it.sent.join(" + "))).collect();
    assert_eq!(
        listed,
        [("v;city", "v;city=東京 + v;city=大阪".into()), ("a_b", "a_b + a b".into())]
    );
    assert_eq!(status.series_merged, 2);
}

#[test]
fn a_stamped_change_applies_to_the_value_of_its_time_or_is_rejected() {
    let settings = Settings { gauge_lifetime_flushes: Some(2), ..Settings::default() };
    let fixture = Fixture::with(&settings, RETENTION);
    fixture.write(&format!("g:100|g|T{}\ng:+1|g|T{}\ng:500|g", START - 100, START - 90));
    fixture.receive(format!("g:+1|g|T{}\ng:+2|g|T{START}", START - 80).as_bytes());
    assert_eq!(describe(&fixture.db, "g"), "g@-100=100 g@-90=101 g@0=502");
    assert!(reasons(&fixture.db)[0].contains("later value"));
}

#[test]
fn the_status_hints_at_names_with_colons() {
    let fixture = with_config("");
    fixture.receive(b"a:1:2:3|ms");
    assert!(fixture.db.status().hints.is_empty());
    fixture.receive(b"shard_-1:8000000000000000:1|c");
    let hint = &fixture.db.status().hints[0];
    assert!(hint.contains("shard_-1:8") && hint.contains("packed_values = false"), "{hint}");
}

#[test]
fn writes_share_one_budget_and_lose_nothing() {
    let fixture = with_config("max_memory = '1 MiB'\nmax_unwritten = '1 MiB'");
    let (in_progress, most_in_progress) = (AtomicU64::new(0), AtomicU64::new(0));
    std::thread::scope(|scope| {
        for writer in 0..8 {
            let lines: String = (0..3000).map(|n| format!("w{writer}.n{n}:1|c\n")).collect();
            let (fixture, in_progress, most) = (&fixture, &in_progress, &most_in_progress);
            scope.spawn(move || {
                let appender = fixture.db.acknowledged_appender(lines.len()).unwrap();
                most.fetch_max(in_progress.fetch_add(1, Ordering::SeqCst) + 1, Ordering::SeqCst);
                fixture.db.sync().unwrap();
                in_progress.fetch_sub(1, Ordering::SeqCst);
                drop(appender);
                fixture.write(&lines);
            });
        }
    });
    assert_eq!(most_in_progress.into_inner(), 1);
    assert_eq!(windows(&fixture.db, "**").len(), 24_000);
}

#[test]
fn rules_apply_to_archives_too() {
    let source = with_config("");
    source.write("debug.x:1|c\na:1|c|#id:1,env:x\na:2|c|#id:2,env:x");

    let chunk =
        windows(&source.db, "**").iter().fold(Chunk::default(), |mut chunk, (series, window)| {
            let text = series.replace(';', "\0");
            chunk.push_window(SeriesRef { text: &text, kind: MetricType::Counter }, window);
            chunk
        });
    let archive = archive::wrap(&chunk).unwrap();
    let fixture = with_config("drop_series = ['debug.*']\ndrop_tags = [{ keys = 'id' }]");
    assert_eq!(fixture.import(&archive), 3);
    assert_eq!(describe(&fixture.db, "**"), "a;env=x@0=3");
    assert_eq!(fixture.db.status().counts.windows_dropped_by_rule, 1);
}

#[test]
fn a_write_numbers_its_bad_lines() {
    let fixture = with_config("");
    let text = format!("a:1|c\n\nbad\n{}a:x:y:1|c", "a:1|c\n".repeat(20_000));
    let report = input::write_lines(&fixture.db, text.as_bytes()).unwrap();
    let errors: Vec<_> = report.errors.iter().map(|error| (error.number, &*error.line)).collect();
    assert_eq!(
        (report.accepted, report.rejected, errors),
        (20_001, 2, vec![(3, "bad"), (20_004, "a:x:y:1|c")])
    );
    assert_eq!(describe(&fixture.db, "a"), "a@0=20002");
}

#[test]
fn a_deleted_series_starts_afresh() {
    let fixture = with_config("");
    fixture.receive(b"a.1:1|c\na.2:5|g\nb:1|c");
    assert_eq!(fixture.db.delete_series(&"a.*".parse().unwrap()).unwrap(), 2);
    let fixture = fixture.restart(&Settings::default(), RETENTION);
    fixture.write("a.2:+1|g");
    assert_eq!(describe(&fixture.db, "**"), "a.2@0=1 b@0=1");
}

#[test]
fn a_reader_counts_each_value_once_while_flushes_and_rollups_run() {
    let fixture = with_config("");
    let (started, finished) = (AtomicU64::new(0), AtomicU64::new(0));
    std::thread::scope(|scope| {
        let sender = scope.spawn(|| {
            for second in 0..600 {
                started.fetch_add(1, Ordering::SeqCst);
                fixture.receive(b"a:1|c");
                finished.fetch_add(1, Ordering::SeqCst);
                if second % 3 == 0 {
                    fixture.advance_to(START + second);
                }
            }
        });
        let mut is_last = false;
        while !is_last {
            is_last = sender.is_finished();
            let at_least = finished.load(Ordering::SeqCst);
            let counted: f64 =
                windows(&fixture.db, "a").iter().map(|(_, window)| window.aggregate.count()).sum();
            assert!((at_least..=started.load(Ordering::SeqCst)).contains(&(counted as u64)));
        }
    });
}

#[derive(Default)]
struct Recorder(Mutex<Vec<String>>);

impl FlushListener for Recorder {
    fn packet(&self, _: &[u8]) {}

    fn batch(&self, batch: &Arc<Batch>) {
        self.0
            .lock()
            .extend(batch.windows().map(|window| format!("window {}", window.span.from - START)));
    }

    fn flush(&self, flush: Flush) {
        self.0.lock().push(format!(
            "flush {} after {}",
            flush.at.seconds() - START,
            flush.counts.lines_received
        ));
    }
}

#[test]
fn flushes_need_not_match_windows() {
    let (recorder, clock) = (Arc::new(Recorder::default()), Clock::manual(START));
    let settings = Settings { flush_interval: Duration::from_secs(45), ..Settings::default() };
    let db = Db::start(
        &settings,
        &Retention::default(),
        WriteTarget::Nothing,
        Some(recorder.clone()),
        clock.clone(),
    )
    .unwrap();
    for offset in [0, 44, 45] {
        clock.set(START + offset);
        input::receive(&db, b"a:1|c");
    }
    db.stop().unwrap();
    assert_eq!(
        *recorder.0.lock(),
        ["window 0", "window 40", "flush 45 after 2", "window 40", "flush 90 after 3"]
    );
}

#[test]
fn a_limit_keeps_the_earliest_events_in_memory_too() {
    let fixture = Fixture::new();
    for (title, age) in [("c", 0), ("b", 10), ("a", 20)] {
        fixture.receive(format!("_e{{1,0}}:{title}||d:{}", START - age));
    }
    let events = fixture.db.snapshot().unwrap().events(TimeRange::ALL, 1, &|_| true).unwrap();
    assert_eq!(events[0].title, "a");
}
