//! Random pipelines on random data, against a model that works each point out from the raw values.

use std::collections::BTreeMap;

use rand::rngs::Xoshiro256PlusPlus as Random;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::time::within;
use super::*;

const FROM: i64 = 600;
const STEP: i64 = 60;
const STEPS: usize = 8;

/// A zone and a host. An empty one is a tag that the series does not have.
type Tags = [&'static str; 2];

struct Sample {
    name: &'static str,
    tags: Tags,
    time: i64,
    value: f64,
}

#[derive(Clone)]
struct Line {
    /// The value at each step, and last that of a step with no data.
    values: Vec<Option<f64>>,
    /// Whether any data went into each step.
    is_active: Vec<bool>,
}

impl Line {
    fn new(values: Vec<Option<f64>>, is_active: impl Fn(usize) -> bool) -> Self {
        let is_kept = |step: usize| values[step].or(values[STEPS]).is_some() && is_active(step);
        Self { is_active: (0..STEPS).map(is_kept).collect(), values }
    }

    fn points(&self) -> impl Iterator<Item = (usize, f64)> {
        (0..STEPS).filter(|&at| self.is_active[at]).filter_map(|at| Some((at, self.values[at]?)))
    }
}

/// A pipeline, and what it should give.
struct Case {
    text: String,
    lines: BTreeMap<Tags, Line>,
    /// Which tags a `by` kept apart.
    by: [bool; 2],
}

struct Model {
    random: Random,
    samples: Vec<Sample>,
    /// Whether sketches keep every value. If not, the series that a selection picks may differ from the model's.
    is_exact: bool,
}

impl Model {
    /// Sparse counters `c`, gauges `g` and timers `t`. A timer gets `burst` values at a time.
    fn new(seed: u64, burst: usize) -> Self {
        let (mut random, mut samples) = (Random::seed_from_u64(seed), Vec::new());
        for name in ["c", "g", "t"] {
            for tags in [["a", "1"], ["a", "2"], ["b", "1"], ["b", "3"], ["c", "4"]] {
                let density = *[0.0, 0.01, 0.05, 0.2].choose(&mut random).unwrap();
                for time in (0..1200).step_by(10) {
                    let count = usize::from(random.random_bool(density));
                    for _ in 0..count * if name == "t" { burst } else { 1 } {
                        let value = f64::from(random.random_range(1..1000));
                        samples.push(Sample { name, tags, time, value });
                    }
                }
            }
        }
        Self { random, samples, is_exact: burst == 1 }
    }

    fn bench(&self) -> Bench {
        let line = |Sample { name, tags: [zone, host], time, value }: &Sample| {
            let kind = if *name == "t" { "ms" } else { name };
            format!("{name}:{value}|{kind}|#zone:{zone},host:{host}@T{time} ")
        };
        Bench::with(&self.samples.iter().map(line).collect::<String>())
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.random).unwrap()
    }

    fn by(&mut self) -> (&'static str, [bool; 2]) {
        self.pick(&[
            ("", [false; 2]),
            (", by=zone", [true, false]),
            (", by='host,zone'", [true; 2]),
        ])
    }

    /// `is_operand` says that the result is paired with other series, which is when idle counters appear.
    fn case(&mut self, depth: u32, is_operand: bool) -> Case {
        match if depth == 0 { 0 } else { self.random.random_range(0..8) } {
            1..=3 => self.arithmetic(depth - 1, is_operand),
            4 | 5 => self.across(depth - 1, is_operand),
            6 if self.is_exact => self.selection(depth - 1),
            _ => self.statistic(is_operand),
        }
    }

    fn statistic(&mut self, is_operand: bool) -> Case {
        #[rustfmt::skip]
        let (name, call) = self.pick(&[
            ("c", "sum(X)"), ("c", "count(X)"), ("c", "rate(X)"), ("g", "last(X)"), ("g", "min(X)"),
            ("t", "max(X)"), ("t", "count(X)"), ("t", "quantile(X, 0.5)"), ("t", "rank(X, 500)"),
        ]);
        let zone = self.pick(&["*", "*", "a", "c"]);
        let (shift, length) = (self.pick(&[0, 0, 30, 120]), self.pick(&[STEP, STEP, 20, 90, 300]));
        let (mut source, mut by) = (format!("'{name};zone={zone}'"), None);
        if shift > 0 {
            source = format!("shift({shift}, {source})");
        }
        if length != STEP {
            source = format!("rolling({length}, {source})");
        }
        if call != "last(X)" && self.random.random_bool(0.4) {
            let (option, kept) = self.by();
            (source, by) = (format!("combine({source}{option})"), Some(kept));
        }
        let mut series = BTreeMap::<Tags, Vec<&Sample>>::new();
        for sample in self.samples.iter().filter(|it| it.name == name) {
            if zone == "*" || zone == sample.tags[0] {
                series.entry(kept(sample.tags, by.unwrap_or([true; 2]))).or_default().push(sample);
            }
        }
        let line = |samples: Vec<&Sample>| {
            let values_at = |step: usize| {
                let end = FROM + (step as i64 + 1) * STEP - shift;
                let is_inside = |time| step < STEPS && (end - length..end).contains(&time);
                Vec::from_iter(samples.iter().filter(|it| is_inside(it.time)).map(|it| it.value))
            };
            let values = (0..=STEPS).map(|step| measure(call, values_at(step), length)).collect();
            Line::new(values, |step| !values_at(step).is_empty())
        };
        let lines = series.into_iter().map(|(tags, samples)| (tags, line(samples)));
        let exists =
            |line: &Line| line.points().count() > 0 || is_operand && line.values[STEPS].is_some();
        let lines = lines.filter(|(_, line)| exists(line)).collect();
        Case { text: call.replace('X', &source), lines, by: by.unwrap_or_default() }
    }

    fn arithmetic(&mut self, depth: u32, is_operand: bool) -> Case {
        let sign = self.pick(&['+', '-', '*', '/']);
        let number_at = self.pick(&[None, None, None, Some(0), Some(1)]);
        let [left, right] = [0, 1].map(|side| {
            if number_at != Some(side) {
                return self.case(depth, is_operand || number_at.is_none());
            }
            let number = self.pick(&[-2.0, 0.5, 1.0]);
            let line = Line::new(vec![Some(number); STEPS + 1], |_| false);
            Case { text: number.to_string(), lines: [(["", ""], line)].into(), by: [false; 2] }
        });
        let is_lone = |side: &Case, other: &Case| {
            let is_shared =
                |tag: usize| side.by[tag] && other.lines.keys().any(|it| !it[tag].is_empty());
            side.lines.len() == 1 && !(0..2).any(is_shared)
        };
        let (left_is_lone, right_is_lone) = (is_lone(&left, &right), is_lone(&right, &left));
        let right_leads = left_is_lone && (!right_is_lone || left.lines.contains_key(&["", ""]));
        let mut lines = BTreeMap::new();
        for (our_tags, ours) in &left.lines {
            for (their_tags, theirs) in &right.lines {
                let value = |step: usize| {
                    let (a, b) = (ours.values[step]?, theirs.values[step]?);
                    let results = [('+', a + b), ('-', a - b), ('*', a * b), ('/', a / b)];
                    Some(BTreeMap::from(results)[&sign]).filter(|result| result.is_finite())
                };
                if left_is_lone || right_is_lone || our_tags == their_tags {
                    let is_active = |step: usize| ours.is_active[step] || theirs.is_active[step];
                    let line = Line::new((0..=STEPS).map(value).collect(), is_active);
                    lines.insert(*if right_leads { their_tags } else { our_tags }, line);
                }
            }
        }
        let by = if right_leads && number_at != Some(1) { right.by } else { left.by };
        Case { text: format!("({} {sign} {})", left.text, right.text), lines, by }
    }

    fn across(&mut self, depth: u32, is_operand: bool) -> Case {
        let (name, (option, by)) = (self.pick(&["sum", "mean", "min", "max", "count"]), self.by());
        let input = self.case(depth, is_operand);
        let mut groups = BTreeMap::<Tags, Vec<Line>>::new();
        for (tags, line) in input.lines {
            groups.entry(kept(tags, by)).or_default().push(line);
        }
        let reduce = |all: Vec<Line>| {
            let members = Vec::from_iter(all.iter().filter(|line| line.is_active.contains(&true)));
            let value = |step: usize| {
                let values = Vec::from_iter(members.iter().filter_map(|line| line.values[step]));
                let has_point = |line: &&&Line| line.points().any(|point| point.0 == step);
                match name {
                    "count" => Some(members.iter().filter(has_point).count() as f64),
                    _ if members.is_empty() => all[0].values[step],
                    _ if values.is_empty() => None,
                    _ => measure(&format!("{name}(X)"), values, 1),
                }
            };
            let is_active = |step: usize| members.iter().any(|line| line.is_active[step]);
            Line::new((0..=STEPS).map(value).collect(), is_active)
        };
        let lines = groups.into_iter().map(|(tags, all)| (tags, reduce(all))).collect();
        Case { text: format!("{name}({}{option})", input.text), lines, by }
    }

    fn selection(&mut self, depth: u32) -> Case {
        let Case { text, mut lines, by } = self.case(depth, false);
        let name = self.pick(&["above", "below", "top", "bottom"]);
        // With the signs turned, `below` is `above` and `bottom` is `top`.
        let sign = if name.starts_with('b') { -1.0 } else { 1.0 };
        let peak = |line: &Line| line.points().map(|point| sign * point.1).reduce(f64::max);
        let mut peaks = Vec::from_iter(lines.values().filter_map(peak));
        peaks.sort_by(|a, b| b.total_cmp(a));
        let count = self.pick(&[1, 2]);
        let is_tied = peaks.get(count).is_some_and(|next| peaks[count - 1] - next < 1e-9);
        let (text, least) = match name {
            "above" | "below" => {
                let threshold = self.pick(&[0.7123, 400.123]);
                (format!("{name}({text}, {threshold})"), sign * threshold)
            }
            _ if is_tied => (format!("{name}(9, {text})"), f64::MIN),
            _ => (format!("{name}({count}, {text})"), *peaks.get(count).unwrap_or(&f64::MIN)),
        };
        lines.retain(|_, line| peak(line).is_some_and(|peak| peak > least));
        Case { text, lines, by }
    }
}

fn kept(tags: Tags, by: [bool; 2]) -> Tags {
    [0, 1].map(|tag| if by[tag] { tags[tag] } else { "" })
}

/// A statistic of the values that came, in order, within `seconds`.
fn measure(call: &str, mut values: Vec<f64>, seconds: i64) -> Option<f64> {
    let (count, sum, last) = (values.len(), values.iter().sum::<f64>(), values.last().copied());
    values.sort_by(f64::total_cmp);
    match call {
        "sum(X)" => Some(sum),
        "count(X)" => Some(count as f64),
        "rate(X)" => Some(sum / seconds as f64),
        _ if values.is_empty() => None,
        "last(X)" => last,
        "mean(X)" => Some(sum / count as f64),
        "min(X)" => Some(values[0]),
        "max(X)" => Some(values[count - 1]),
        "quantile(X, 0.5)" => Some(values[(count - 1) / 2]),
        _ => Some(values.iter().filter(|&&value| value <= 500.0).count() as f64 / count as f64),
    }
}

/// For each point of random pipelines: the engine's, the model's value, and the pipeline.
fn compare(
    mut model: Model,
    cases: usize,
    mut check: impl FnMut(Option<Point>, Option<f64>, &str),
) {
    let (bench, options) =
        (model.bench(), within(FROM, Some(FROM + STEPS as i64 * STEP), Some("1m")));
    for _ in 0..cases {
        let Case { text, lines, .. } = model.case(3, false);
        let mut points = BTreeMap::<_, (Option<Point>, Option<f64>)>::new();
        let answer = bench.series_with(&text, &options);
        for Series { key, points: found, .. } in &answer {
            let tags = ["zone", "host"].map(|tag| key.as_ref().tag(tag).unwrap_or_default());
            for point in found {
                assert_eq!(point.end - point.start, STEP, "{text}");
                let known = points.insert((tags, point.start - START), (Some(*point), None));
                assert_eq!(known, None, "{text}");
            }
        }
        for (tags, line) in lines {
            for (step, value) in line.points() {
                points.entry((tags, FROM + step as i64 * STEP)).or_default().1 = Some(value);
            }
        }
        for (place, (found, expected)) in points {
            check(found, expected, &format!("{text} at {place:?}: {found:?}, not {expected:?}"));
        }
    }
}

fn holds((lower, upper): (f64, f64), value: f64) -> bool {
    let rounding = 1e-9 * value.abs().max(1.0);
    lower - rounding <= value && value <= upper + rounding
}

#[test]
fn random_pipelines_give_the_models_points() {
    let mut points = 0;
    for seed in 0..6 {
        compare(Model::new(seed, 1), 250, |found, expected, case| {
            let (found, expected) = found.zip(expected).expect(case);
            assert!(holds((found.value, found.value), expected), "{case}");
            assert_eq!(found.bounds, Some((found.value, found.value)), "{case}");
            points += 1;
        });
    }
    assert!(points > 5000, "{points}");
}

#[test]
fn bounds_hold_the_models_values() {
    let (mut estimates, mut misses) = (0, 0);
    compare(Model::new(1, 300), 200, |found, expected, _| {
        let bounds = found.and_then(|point| point.bounds).filter(|(lower, upper)| lower < upper);
        if let Some((bounds, expected)) = bounds.zip(expected) {
            estimates += 1;
            misses += usize::from(!holds(bounds, expected));
        }
    });
    // Each sketch's bounds may fail once in a hundred times.
    assert!(estimates > 100 && misses * 50 <= estimates, "{misses} of {estimates}");
}
