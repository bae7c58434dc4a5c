//! Every write that a run has made, and what must be left of it.

use std::collections::BTreeSet;

use rand::RngExt;
use rand::rngs::SmallRng;

use crate::support::{Server, now};

/// Table files, by inode, since a rebuilt store uses the same names again.
pub type Tables = BTreeSet<u64>;

/// How many series and windows a write has.
#[derive(Clone, Copy)]
pub enum Shape {
    Small,
    /// One value that only the longest retention keeps.
    Ancient,
    /// Large enough to bypass the write-ahead log, by many series.
    Wide,
    /// As large, by many windows.
    Deep,
}

#[derive(Clone, Copy, PartialEq)]
enum Promise {
    Exactly,
    /// It was not acknowledged.
    AllOrNothing,
    /// It may have been in a file that was damaged.
    AtMost,
    /// Both of those.
    Nothing,
}

#[derive(Clone)]
struct Write {
    /// How many values of 1 it holds, in series of its own.
    values: f64,
    promise: Promise,
    /// The tables from before it was sent, which cannot hold it.
    earlier_tables: Tables,
    /// Whether a start has come after it, which empties the log into a table.
    is_in_table: bool,
}

/// Write `n` also adds 2^n to a window that it shares with the others, and sets a gauge to `n`.
#[derive(Clone)]
pub struct Ledger {
    writes: Vec<Write>,
    /// The first write since the latest damage. It names the shared series, whose name damage may cost.
    undamaged_from: usize,
    started_at: i64,
    /// Whether sketchd has reported damage since the latest check.
    pub is_loss_reported: bool,
}

impl Ledger {
    pub fn new() -> Self {
        Self { writes: Vec::new(), undamaged_from: 0, started_at: now(), is_loss_reported: false }
    }

    /// Enters a write as not acknowledged, and gives its lines.
    pub fn begin(&mut self, shape: Shape, tables: Tables, random: &mut SmallRng) -> String {
        let (series, windows, age) = match shape {
            Shape::Small => (random.random_range(1..200), random.random_range(1..4), 0),
            Shape::Ancient => (1, 1, 400 * 86_400),
            Shape::Wide => (26_000, 1, 0),
            Shape::Deep => (170, 300, 0),
        };
        let (number, group, time) = (self.writes.len(), self.undamaged_from, self.started_at);
        assert!(number - group < 53, "the shared total would lose its low bits");
        let mut lines = format!("shared.{group}:{}|c|T{time}\n", 1_u64 << (number - group));
        lines += &format!("level.{group}:{number}|g\n");
        for series in 0..series {
            for window in 0..windows {
                lines += &format!("w{number}.{series}:1|c|T{}\n", time - age - 10 * window);
            }
        }
        self.writes.push(Write {
            values: (series * windows) as f64,
            promise: Promise::AllOrNothing,
            earlier_tables: tables,
            is_in_table: false,
        });
        lines
    }

    /// Notes that the latest write was acknowledged.
    pub fn acknowledge(&mut self) {
        self.writes.last_mut().unwrap().promise = Promise::Exactly;
    }

    pub fn note_start(&mut self) {
        self.writes.iter_mut().for_each(|write| write.is_in_table = true);
    }

    /// Gives up the promise for each write that may be in `victim`. Packing can move a write to any later table.
    pub fn damage_table(&mut self, victim: u64) {
        self.damage(|write| !write.earlier_tables.contains(&victim));
    }

    /// Gives up the promise for each write that may be only in the log.
    ///
    /// Losing the whole log undoes the packing in it. A hole may take packed windows, and spare the commit that lists them.
    pub fn damage_log(&mut self, is_hole: bool) {
        self.damage(|write| is_hole || !write.is_in_table);
    }

    fn damage(&mut self, is_exposed: impl Fn(&Write) -> bool) {
        for write in self.writes.iter_mut().filter(|write| is_exposed(write)) {
            // A write that was never acknowledged may be absent with no report.
            write.promise = match write.promise {
                Promise::AllOrNothing => Promise::Nothing,
                _ => Promise::AtMost,
            };
        }
        self.undamaged_from = self.writes.len();
    }

    /// Holds `server` to every promise. What it has of each write is then promised exactly.
    pub fn check(&mut self, server: &Server) {
        let (mut shared, mut level) = (0.0, None);
        for (number, write) in self.writes.iter_mut().enumerate() {
            let (found, sent) = (finest_total(server, &format!("w{number}.*")), write.values);
            let is_kept = match write.promise {
                Promise::Exactly => found == sent,
                Promise::AllOrNothing => found == sent || found == 0.0,
                Promise::AtMost => found == sent || (found < sent && self.is_loss_reported),
                Promise::Nothing => found <= sent,
            };
            assert!(is_kept, "write {number} has {found} of its {sent} values");
            (write.values, write.promise) = (found, Promise::Exactly);
            if number >= self.undamaged_from && found > 0.0 {
                assert_eq!(
                    server.total(&format!("w{number}.*")),
                    found,
                    "write {number}, rolled up"
                );
                shared += (1_u64 << (number - self.undamaged_from)) as f64;
                level = Some(number as f64);
            }
        }
        let group = self.undamaged_from;
        assert_eq!(server.total(&format!("shared.{group}")), shared);
        assert_eq!(server.value(&format!("last(coalesce(fetch(\"level.{group}\")))")), level);
        self.is_loss_reported = false;
    }
}

/// A total from the finest windows. After damage, a coarser tier may lack what they hold.
fn finest_total(server: &Server, pattern: &str) -> f64 {
    let answer = server.query(&format!("sum(combine(fetch(\"{pattern}\")))"));
    let points = answer["series"][0]["points"].as_array().into_iter().flatten();
    points.map(|point| point["value"].as_f64().unwrap()).sum()
}
