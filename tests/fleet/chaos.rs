//! Ten agents, two writers and a reader under load, while processes are killed and replies are lost.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use serde_json::Value;

use crate::proxy::Proxy;
use crate::seaweed::Seaweed;
use crate::site::Site;
use crate::support::{Server, new_home, wait_until, with_query};
use crate::{agent_in, drain, spool};

const AGENTS: usize = 10;
/// Short, so that rollups run all through the test.
const RETENTION: [&str; 2] = ["--retention", "1s:1h,4s:2h,20s:1d"];

struct Load {
    agents: Vec<Mutex<Option<Server>>>,
    /// Every timing that an agent has acknowledged, and so has spooled.
    values: Mutex<Vec<f64>>,
    writes: AtomicUsize,
    /// The load pauses here. Each write is a series to query, so a slow query would otherwise slow the next.
    most_writes: AtomicUsize,
    is_over: AtomicBool,
}

/// Ends the load when a test fails too.
struct Finish<'a>(&'a Load);

impl Drop for Finish<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, SeqCst);
    }
}

impl Load {
    /// Each write has a counter of its own, which shows whether it was lost or doubled.
    fn run(&self) {
        let mut random = SmallRng::seed_from_u64(1);
        for agent in self.agents.iter().cycle().take_while(|_| !self.is_over.load(SeqCst)) {
            // Paced, so that the servers keep their share of the cores.
            std::thread::sleep(std::time::Duration::from_millis(10));
            if self.writes.load(SeqCst) >= self.most_writes.load(SeqCst) {
                continue;
            }
            let values: Vec<f64> =
                (0..200).map(|_| (10.0 / random.random_range(1e-6..1.0_f64)).round()).collect();
            let mut lines: String =
                values.iter().enumerate().map(|(n, it)| format!("t.{}:{it}|ms\n", n % 7)).collect();
            lines += &format!("write.{}:1|c", self.writes.load(SeqCst));
            agent.lock().unwrap().as_ref().unwrap().write(&lines);
            self.values.lock().unwrap().extend(values);
            self.writes.fetch_add(1, SeqCst);
        }
    }

    fn let_pass(&self, writes: usize) {
        let goal = self.writes.load(SeqCst) + writes;
        self.most_writes.store(goal + 20, SeqCst);
        wait_until("the load", || self.writes.load(SeqCst) >= goal);
    }
}

#[test]
#[cfg_attr(not(feature = "test-tools"), ignore = "needs SeaweedFS: run scripts/test")]
fn every_spooled_value_counts_exactly_once() {
    let cluster = Seaweed::start();
    let site = Site::of(&cluster, "chaos");
    let writer = |name| site.node(&[&["--node", name][..], &RETENTION].concat());
    let (mut a, b, reader) = (writer("a"), writer("b"), site.node(&["--read-only"]));
    let proxies = [Proxy::to(a.http), Proxy::to(b.http)];
    proxies.iter().for_each(|proxy| proxy.lose_replies(7));
    let agent = |index: usize, home| {
        agent_in(home, &[proxies[index % 2].url(), proxies[1 - index % 2].url()], &RETENTION)
    };
    let load = Load {
        agents: (0..AGENTS).map(|index| Mutex::new(Some(agent(index, new_home())))).collect(),
        values: Mutex::default(),
        writes: AtomicUsize::new(0),
        most_writes: AtomicUsize::new(0),
        is_over: AtomicBool::new(false),
    };

    let mut random = SmallRng::seed_from_u64(2);
    let a = std::thread::scope(|scope| {
        let _finish = Finish(&load);
        scope.spawn(|| load.run());
        let mut answered = 0;
        for round in 0..24 {
            load.let_pass(random.random_range(10..50));
            let index = random.random_range(0..AGENTS);
            let mut slot = load.agents[index].lock().unwrap();
            *slot = Some(agent(index, slot.take().unwrap().kill()));
            drop(slot);
            if round == 10 {
                cluster.kill_volume_server();
            }
            if round % 8 == 5 {
                a.kill();
                load.let_pass(40);
                a = writer("a");
                proxies[0].point_at(Some(a.http));
            }
            // An answer may be refused or behind, but never has a write twice.
            let query = "above(sum(coalesce(fetch(\"write.*\"))), 1)";
            let reply = reader.get(&with_query("/api/v1/query", &[("q", query)]));
            assert!(reply.status >= 500 || reply.json()["series"] == Value::Array(Vec::new()));
            answered += usize::from(reply.status == 200);
        }
        assert!(answered > 0, "the reader refused every query, so none was checked");
        a
    });

    for agent in &load.agents {
        let agent = agent.lock().unwrap().take().unwrap();
        drain(&agent);
        assert_eq!([&spool(&agent)["dropped"], &spool(&agent)["set_aside"]], [0, 0]);
    }
    assert!(proxies.iter().all(|proxy| proxy.lost() >= 10));
    assert!(b.status()["agents"]["duplicates"].as_u64() >= Some(10));
    let (writes, mut values) = (load.writes.into_inner(), load.values.into_inner().unwrap());
    values.sort_by(f64::total_cmp);
    for node in [&a, &b, &reader] {
        check(node, writes, &values);
    }
}

fn check(node: &Server, writes: usize, values: &[f64]) {
    wait_until("every write", || {
        let reply = node.get(&with_query("/api/v1/query", &[("q", "search(\"write.*\")")]));
        reply.status == 200 && reply.json()["names"].as_array().unwrap().len() == writes
    });
    assert_eq!(node.total("write.*"), writes as f64);
    assert_eq!(node.total("t.*"), values.iter().sum::<f64>());
    // From the coarsest windows, and from the finest.
    for windows in ["fetch(\"t.*\")", "group(\"1s\", fetch(\"t.*\"))"] {
        let query = format!("quantile(coalesce(combine({windows})), 0.5, 0.9, 0.99, 0.999)");
        let answer = node.query(&query);
        let quantiles = answer["series"].as_array().unwrap();
        assert_eq!(quantiles.len(), 4, "{answer}");
        for (series, per_mille) in quantiles.iter().zip([500, 900, 990, 999]) {
            let number = |field: &str| series["points"][0][field].as_f64().unwrap();
            let truth = values[(values.len() * per_mille).div_ceil(1000) - 1];
            assert_eq!(number("count"), values.len() as f64);
            assert!((number("lower")..=number("upper")).contains(&truth), "{truth} {series}");
        }
    }
}
