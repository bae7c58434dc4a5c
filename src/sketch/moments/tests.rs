//! The solver's conditioning, and the bounds of the cascade against exact ranks.

use super::solver::Grid;
use super::*;
use crate::sketch::properties::samples::{Shape, Truth, percentiles};

fn scaled_moments(values: &[f64], k: u8) -> Vec<Scaled> {
    let (mut moments, mut raw) = (Moments::new(k), RawValues::new());
    raw.extend(values, 1.0);
    moments.absorb(&mut raw, &mut Coins::new(0));
    moments.scaled(raw.range().unwrap())
}

/// Gan et al., section 4.3.1.
#[test]
fn eight_moments_from_20_to_100_have_a_condition_number_of_11_3() {
    let values: Vec<_> = (20..=100).map(f64::from).collect();
    let grid = Grid::new();
    let (chosen, hessian) = grid.select(grid.constraints(&scaled_moments(&values, 8)[0], None));
    assert_eq!(chosen.len(), 9);
    assert!((hessian.condition(300) - 11.3).abs() < 0.05, "{}", hessian.condition(300));
}

#[test]
fn the_cascade_is_never_wrong_and_settles_most_questions() {
    let (mut asked, mut settled) = (0, 0);
    for shape in Shape::ALL.into_iter().filter(|&shape| shape != Shape::Constant) {
        let values = shape.sample(5000, 1);
        let (truth, moments) = (Truth::new(&values), scaled_moments(&values, 10));
        for threshold in percentiles().step_by(7).map(|q| truth.quantile(q)) {
            for q in [0.1, 0.5, 0.9, 0.99] {
                let answer = cascade::decide(&moments, q, threshold);
                assert!(
                    answer.is_none_or(|over| over == (truth.quantile(q) > threshold)),
                    "{shape:?} {q}"
                );
                asked += 1;
                settled += usize::from(answer.is_some());
            }
        }
    }
    assert!(2 * settled > asked, "{settled} of {asked}");
}

#[test]
fn the_second_stage_is_tighter_than_markov() {
    let moments = &scaled_moments(&Shape::Uniform.sample(5000, 2), 10)[0];
    let (loose, tight) = (cascade::markov(moments, 0.0), cascade::canonical(moments, 0.0));
    assert!(
        [loose.0 + 0.1, tight.0, 0.5, tight.1, loose.1 - 0.1].is_sorted(),
        "{loose:?} {tight:?}"
    );
}
