//! The fleet-wide result, as Graphite gets it.

use std::collections::BTreeMap;
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use crate::support::{Server, now, wait_for, wait_until};
use crate::{agent, drain};

type Points = BTreeMap<(String, i64), Vec<f64>>;

/// Stands in for Carbon's text port, and keeps every value sent for each path and time.
pub struct Carbon {
    pub address: String,
    points: Arc<Mutex<Points>>,
}

impl Carbon {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let carbon =
            Self { address: listener.local_addr().unwrap().to_string(), points: Arc::default() };
        let points = carbon.points.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let text = std::io::read_to_string(&stream).unwrap_or_default();
                let mut points = points.lock().unwrap();
                for line in text.lines() {
                    let [path, value, time] = line.split(' ').collect::<Vec<_>>()[..] else {
                        panic!()
                    };
                    let key = (path.to_owned(), time.parse().unwrap());
                    points.entry(key).or_default().push(value.parse().unwrap());
                }
            }
        });
        carbon
    }

    /// The values sent for one point, in order, without repeats.
    pub fn history(&self, path: &str, time: i64) -> Vec<f64> {
        let points = self.points.lock().unwrap();
        let mut values = points.get(&(path.to_owned(), time)).cloned().unwrap_or_default();
        values.dedup();
        values
    }

    /// Waits until a point has `value`.
    #[track_caller]
    pub fn expect(&self, path: &str, time: i64, value: f64) {
        wait_until(path, || self.history(path, time).last() == Some(&value));
    }
}

pub const SECONDS: [&str; 4] = ["--flush-interval", "1s", "--retention", "1s:1h"];

#[test]
fn graphite_gets_the_merged_window_and_gets_it_again_when_a_late_batch_changes_it() {
    let carbon = Carbon::start();
    let config = format!("[backends.graphite]\naddress = '{}'\ngrace = '1s'", carbon.address);
    let server = Server::with_config(&config, &SECONDS);
    let agents = [(); 3].map(|()| agent(&[server.url("")], &SECONDS));
    // Far enough ahead that both batches are in before its grace period is over.
    let start = now() + 4;
    let send = |to: &Server, first: u32| {
        let values: String = (first..first + 10).map(|value| format!(":{value}")).collect();
        to.write(&format!("t{values}|ms|T{start}\nc:5|c|T{start}\ng:{first}|g|T{start}"));
    };
    for (agent, first) in [(&agents[0], 1), (&agents[1], 11)] {
        send(agent, first);
        drain(agent);
    }
    let was_in_time = now() <= start;
    carbon.expect("stats.timers.t.upper_90", start + 1, 18.0);
    // Idle series go on as statsd's do.
    carbon.expect("stats_counts.c", start + 2, 0.0);
    carbon.expect("stats.gauges.g", start + 2, 11.0);

    send(&agents[2], 21);
    carbon.expect("stats.timers.t.upper_90", start + 1, 27.0);
    let history = carbon.history("stats_counts.c", start + 1);
    assert!(
        history.ends_with(&[10.0, 15.0]) && (history.len() == 2 || !was_in_time),
        "{history:?}"
    );
    wait_for("the late gauge", || {
        carbon.history("stats.gauges.g", now() - 3).contains(&21.0).then_some(())
    });

    // What the server receives itself is part of the result, and stopping does not wait for grace.
    let last = now();
    server.write(&format!("own:3|c|T{last}"));
    server.stop();
    carbon.expect("stats_counts.own", last + 1, 3.0);
}
