//! Which of the improvements of Ivkin et al. (2019) pay, on one stream and after merging.
//!
//! A plain model of KLL switches each on and off at equal space. It is written for clarity, not
//! speed, and shares no code with the real sketch.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::common::{WINDOW, percent, row};
use crate::samples::{Shape, Truth};

const K: f64 = 200.0;
const LEN: usize = 100_000;
const RUNS: u64 = 60;

#[derive(Clone, Copy, Default)]
struct Variant {
    /// Levels share their room.
    lazy: bool,
    /// Every second compaction uses the opposite of the coin before it.
    paired: bool,
    /// A coin decides whether a compaction starts at the first item or the second.
    spread: bool,
    /// A compaction takes one pair at a time, moving up through the level.
    sweep: bool,
}

#[derive(Default)]
struct Level {
    items: Vec<f64>,
    coin: bool,
    rounds: u64,
    swept_to: Option<f64>,
}

struct Model {
    variant: Variant,
    levels: Vec<Level>,
    capacities: Vec<usize>,
    rng: Xoshiro256PlusPlus,
}

impl Model {
    fn new(variant: Variant, values: &[f64], seed: u64) -> Self {
        let rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut model = Self { variant, levels: Vec::new(), capacities: Vec::new(), rng };
        for &value in values {
            model.add(0, value);
            model.compress();
        }
        model
    }

    fn add(&mut self, height: usize, value: f64) {
        while height >= self.levels.len() {
            let width = K * (2.0f64 / 3.0).powi(self.levels.len() as i32);
            self.capacities.insert(0, (width.ceil() as usize).max(8));
            self.levels.push(Level::default());
        }
        let items = &mut self.levels[height].items;
        items.insert(items.partition_point(|&item| item < value), value);
    }

    fn merge(mut self, other: Self) -> Self {
        for (height, level) in other.levels.iter().enumerate() {
            level.items.iter().for_each(|&item| self.add(height, item));
        }
        self.compress();
        self
    }

    fn compress(&mut self) {
        loop {
            let lens = || self.levels.iter().map(|level| level.items.len());
            let has_room =
                self.variant.lazy && lens().sum::<usize>() <= self.capacities.iter().sum();
            match lens().zip(&self.capacities).position(|(len, &capacity)| len >= capacity) {
                Some(height) if !has_room => self.compact(height),
                _ => return,
            }
        }
    }

    fn compact(&mut self, height: usize) {
        let Variant { paired, spread, sweep, .. } = self.variant;
        let level = &mut self.levels[height];
        let resumed =
            level.swept_to.map(|limit| level.items.partition_point(|&item| item <= limit));
        let start = resumed.filter(|start| start + 2 <= level.items.len()).unwrap_or_else(|| {
            level.coin =
                if paired && level.rounds % 2 == 1 { !level.coin } else { self.rng.random() };
            level.rounds += 1;
            usize::from(spread && self.rng.random())
        });
        let pairs = if sweep { 1 } else { (level.items.len() - start) / 2 };
        let taken: Vec<_> = level.items.drain(start..start + 2 * pairs).collect();
        level.swept_to = taken.last().copied().filter(|_| sweep);
        let promoted = taken.into_iter().skip(level.coin.into()).step_by(2);
        promoted.for_each(|item| self.add(height + 1, item));
    }

    fn worst_rank_error(&self, truth: &Truth) -> f64 {
        let weight_through = |limit: f64| {
            let counts =
                self.levels.iter().map(|level| level.items.partition_point(|&item| item <= limit));
            counts.enumerate().map(|(height, count)| count << height).sum::<usize>() as f64
        };
        truth.worst_rank_error(|q| {
            truth.0[truth.0.partition_point(|&value| weight_through(value) < q * LEN as f64)]
        })
    }
}

pub fn compare() {
    let vanilla = Variant::default();
    let lazy = Variant { lazy: true, ..vanilla };
    let paired = Variant { paired: true, ..lazy };
    let variants = [
        ("vanilla", vanilla),
        ("lazy", lazy),
        ("lazy, paired", paired),
        ("lazy, paired, spread", Variant { spread: true, ..paired }),
        ("lazy, paired, sweep", Variant { sweep: true, ..paired }),
        ("all four", Variant { spread: true, sweep: true, ..paired }),
    ];
    row("mean worst rank error, shuffled input", ["one stream", "100 windows"]);
    for (name, variant) in variants {
        let error = |window: usize, seed: u64| {
            let values = Shape::Uniform.sample(LEN, seed);
            let parts = (seed << 32..).zip(values.chunks(window));
            let model =
                parts.map(|(seed, part)| Model::new(variant, part, seed)).reduce(Model::merge);
            model.unwrap().worst_rank_error(&Truth::new(&values))
        };
        let mean = |window| (0..RUNS).map(|seed| error(window, seed)).sum::<f64>() / RUNS as f64;
        row(name, [LEN, WINDOW].map(mean).map(percent));
    }
}
