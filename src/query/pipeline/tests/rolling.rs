//! `rolling` at the edges of ranges, tiers and calendars.

use super::time::{steady, values, within};
use super::*;
use crate::base::DAY;

#[test]
fn each_step_merges_the_time_before_its_end() {
    let bench = Bench::with("c:1|c c:2|c@T10 c:4|c@T30 c:8|c@T600");
    let expected = "c sum: 0..10=1 10..20=3 20..30=3 30..40=6 40..50=4 50..60=4 \
                    600..610=8 610..620=8 620..630=8";
    assert_eq!(bench.show("rolling(30s, 'c')"), [expected]);
    let show = |query, options| bench.show_with(query, &options);
    assert_eq!(show("rolling(30s, 'c')", within(20, Some(40), None)), ["c sum: 20..30=3 30..40=6"]);
    assert_eq!(show("rolling(1s, 'c')", within(0, None, Some("1s"))), bench.show("'c'"));
    let by_minute = ["c sum: 0..60=7 60..120=4 600..660=8"];
    assert_eq!(show("rolling(90s, 'c')", within(0, None, Some("1m"))), by_minute);
    assert_eq!(bench.show("group(1m, rolling(90s, 'c'))"), by_minute);
    assert_eq!(bench.show("group(1m, rolling(30s, 'c'))"), ["c sum: 0..60=4"]);
    assert_eq!(
        bench.show("combine(rolling(1m, 'c'), shift(10s, rolling(1m, 'c')))"),
        bench.show("rolling(1m, combine('c', shift(10s, 'c')))")
    );
}

#[test]
fn a_steady_rate_is_the_same_whatever_the_length_step_and_range() {
    let bench = Bench::with(&steady(9000..10_800));
    for step in [None, Some("15s"), Some("1m"), Some("7m"), Some("1h")] {
        for source in ["'c'", "group(1m, 'c')", "shift(30s, group(1m, 'c'))"] {
            for length in ["1s", "25s", "90s", "5m"] {
                for (from, to) in [(10_000, Some(10_555)), (9995, None)] {
                    let query = format!("rate(rolling({length}, {source}))");
                    let rates = values(&bench, &query, &within(from, to, step));
                    assert!(rates.iter().all(|&rate| rate == 10.0), "{query} {step:?} {rates:?}");
                }
            }
        }
    }
}

#[test]
fn windows_longer_than_the_step_are_never_split() {
    let bench = Bench::with("c:3600|c c:3600|c@T3600 c:3600|c@T7200");
    (1..=8).for_each(|step| bench.fixture.advance_to(START + step * 5 * DAY));
    let options = within(3600, Some(3 * 3600), None);
    assert_eq!(values(&bench, "rolling(2h, 'c')", &options), [7200.0; 2]);
    for length in ["5m", "90m", "2h"] {
        assert_eq!(values(&bench, &format!("rate(rolling({length}, 'c'))"), &options), [1.0; 2]);
    }
}

#[test]
fn days_of_23_hours_count_as_days() {
    // Clocks in Paris go forward on day 83.
    let bench = Bench::with("c:0|c");
    (1..=18).for_each(|step| bench.fixture.advance_to(START + step * 5 * DAY));
    bench.write(&String::from_iter((78..88).map(|day| format!("c:1|c@T{} ", day * DAY))));
    let query = "rolling(3d, group(days, 'c', tz=Europe/Paris))";
    assert_eq!(values(&bench, query, &within(81 * DAY, Some(86 * DAY + 3600), None)), [3.0; 6]);
}
