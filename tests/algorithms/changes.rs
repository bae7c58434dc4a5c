//! A few seeds of the benchmark of `diff`.

#[path = "../../benches/diff/trials.rs"]
mod trials;

use trials::Cause::{Appeared, Median, Nothing, Rate, Tail, Vanished, Volume, WholeName};
use trials::is_answered_rightly;

#[test]
fn the_planted_cause_comes_first() {
    let causes =
        [Median(1.3), WholeName(1.3), Tail(0.1), Volume(2.0), Rate(2.0), Appeared, Vanished];
    let trials = causes.into_iter().cycle().zip(0..21);
    let missed: Vec<_> =
        trials.filter(|&(cause, seed)| !is_answered_rightly(cause, seed)).collect();
    assert!(missed.len() <= 1, "{missed:?}");
}

#[test]
fn a_fleet_without_a_change_seldom_reports_one() {
    let alarms: Vec<_> = (100..121).filter(|&seed| !is_answered_rightly(Nothing, seed)).collect();
    assert!(alarms.len() <= 1, "{alarms:?}");
}
