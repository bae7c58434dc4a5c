//! Merging in bulk loses no weight, keeps its bounds, and is no further off than merging one by one.

use super::samples::{Shape, Truth};
use super::*;
use crate::sketch::BulkMerge;

const SHARES: [f64; 6] = [0.01, 0.25, 0.5, 0.9, 0.99, 0.999];

fn windows(values: &[f64], window: usize, seed: u64) -> Vec<Sketch> {
    let sketch = |(seed, values)| stored(&sketch_of(SketchSpec::default(), values, seed));
    (seed << 32..).zip(values.chunks(window)).map(sketch).collect()
}

fn in_bulk(sketches: &[Sketch], seed: u64) -> Sketch {
    let mut merge = BulkMerge::new(seed);
    sketches.iter().for_each(|sketch| merge.add(sketch));
    merge.finish()
}

fn one_by_one(sketches: &[Sketch], seed: u64) -> Sketch {
    let mut all = Sketch::new(SketchSpec::default(), seed);
    sketches.iter().for_each(|sketch| all.merge(sketch));
    all
}

#[test]
fn it_is_no_further_off_and_its_bounds_hold() {
    for (window, count) in [(120, 40), (120, 800), (256, 100)] {
        let (mut squares, mut missed) = ([[0.0; SHARES.len()]; 2], 0);
        for data in 0..5 {
            let values = Shape::LogNormal.sample(window * count, data);
            let (truth, mut sketches) = (Truth::new(&values), windows(&values, window, data));
            for seed in 0..12 {
                sketches.rotate_left(3);
                let merged = [in_bulk(&sketches, seed), one_by_one(&sketches, seed)];
                for (index, q) in SHARES.into_iter().enumerate() {
                    missed += usize::from(!bounds_hold(&merged[0], q, truth.quantile(q)));
                    for (squares, sketch) in squares.iter_mut().zip(&merged) {
                        squares[index] += truth.rank_error(q, value_at(sketch, q)).powi(2);
                    }
                }
            }
        }
        // Both get an error of one rank, since either may be exact.
        let floor = 60.0 / ((window * count) as f64).powi(2);
        let ratio =
            |index: usize| ((squares[0][index] + floor) / (squares[1][index] + floor)).sqrt();
        let ratios: [f64; SHARES.len()] = std::array::from_fn(ratio);
        // Sixty trials leave each ratio uncertain by an eighth.
        let mean = ratios.iter().sum::<f64>() / ratios.len() as f64;
        assert!(
            mean < 1.1 && ratios.iter().all(|&it| it < 1.5),
            "{count} of {window}: {ratios:.2?}"
        );
        assert!(missed * 100 <= 60 * SHARES.len(), "{count} of {window}: {missed} missed");
    }
}

#[test]
fn its_bounds_hold_for_any_shape_and_for_one_slow_source() {
    let (mut asked, mut missed) = (0, 0);
    for seed in 0..40 {
        let mut values = Shape::ALL[seed as usize % 10].sample(60_000, seed);
        let slow = [0..0, 0..900, 30_000..30_900, 59_100..60_000][seed as usize / 10].clone();
        values[slow].iter_mut().for_each(|value| *value += 1e6);
        let window = [100, 264, 600][seed as usize % 3];
        let (sketch, truth) = (in_bulk(&windows(&values, window, seed), seed), Truth::new(&values));
        assert_coherent(&stored(&sketch));
        assert_eq!(sketch.view().total_weight(), 60_000.0);
        assert_eq!((sketch.min(), sketch.max()), (Some(truth.0[0]), Some(truth.0[59_999])));
        asked += SHARES.len();
        missed += SHARES.iter().filter(|&&q| !bounds_hold(&sketch, q, truth.quantile(q))).count();
    }
    assert!(missed * 100 <= asked, "{missed} of {asked}");
}

#[test]
fn few_values_stay_exact_and_other_kinds_and_weights_count() {
    let values = Shape::LogNormal.timings(6000, 1);
    let few = in_bulk(&windows(&values[..264], 66, 1), 1);
    assert_eq!(few.exact_values().unwrap().0, Truth::new(&values[..264]).0);

    let mut sketches = windows(&values.repeat(4), 240, 1);
    let mut sampled = Sketch::new(SketchSpec::default(), 1);
    sampled.extend_weighted(&values, 10.0);
    sketches.extend([stored(&sampled), sketch_of(spec("ddsketch"), &values, 2)]);
    for _ in 0..sketches.len() / 9 + 1 {
        sketches.rotate_left(9);
        let sketch = in_bulk(&sketches, 1);
        assert_coherent(&sketch);
        assert!((sketch.view().total_weight() / 90_000.0 - 1.0).abs() < 0.01);
        assert!(Truth::new(&values).rank_error(0.5, value_at(&sketch, 0.5)) < 0.02);
    }
    assert!(!in_bulk(&[sketch_of(spec("ddsketch"), &values, 2)], 1).is_converted());
}
