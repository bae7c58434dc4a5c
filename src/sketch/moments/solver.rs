//! The distribution of maximum entropy that has given moments (Gan et al., sections 4.2 and 4.3).
//!
//! Its density is the exponential of a sum of Chebyshev polynomials, in the value and in its
//! logarithm. Newton's method finds their coefficients, with integrals taken on one fixed grid.

use super::matrix::Cholesky;
use super::scaled::{Axis, Scaled, polynomials};
use crate::sketch::arithmetic::{between, fraction_between};
use crate::sketch::kernels::{dot, vectorised};

const CELLS: usize = 512;
/// The paper's limit on the condition number, and its tolerance on the moments.
const MAX_CONDITION: f64 = 1e4;
const TOLERANCE: f64 = 1e-9;
const MAX_STEPS: usize = 60;

/// A fitted distribution function: linear in each cell of the grid.
#[derive(Debug, Clone)]
pub struct Fit {
    axis: Axis,
    /// The fraction of the weight below each edge.
    below: Vec<f64>,
}

/// The cells narrow towards both ends, where the polynomials turn fastest.
fn edge(index: usize) -> f64 {
    -(std::f64::consts::PI * index as f64 / CELLS as f64).cos()
}

/// A polynomial's value in each cell, and the mean that it must have.
pub(super) struct Constraint {
    values: Vec<f64>,
    mean: f64,
}

pub(super) struct Grid {
    centres: Vec<f64>,
    /// Each cell's fraction of the whole interval.
    widths: Vec<f64>,
}

impl Grid {
    pub fn new() -> Self {
        let edges: Vec<_> = (0..=CELLS).map(edge).collect();
        let cell = |ends: &[f64]| ((ends[0] + ends[1]) / 2.0, (ends[1] - ends[0]) / 2.0);
        let (centres, widths) = edges.windows(2).map(cell).unzip();
        Self { centres, widths }
    }

    /// The constraints of `moments` from the 0th, on a grid that is laid along `axis`.
    pub fn constraints(&self, moments: &Scaled, axis: Option<Axis>) -> Vec<Constraint> {
        let position =
            |&centre: &f64| axis.map_or(centre, |axis| moments.axis.position(axis.value(centre)));
        let mut series: Vec<_> = self.centres.iter().map(position).map(polynomials).collect();
        let constraint = |mean| Constraint {
            values: series.iter_mut().flat_map(Iterator::next).collect(),
            mean,
        };
        moments.chebyshev().into_iter().map(constraint).collect()
    }

    /// Takes the `candidates` that keep the Hessian of the uniform distribution well conditioned.
    pub fn select(&self, candidates: Vec<Constraint>) -> (Vec<Constraint>, Cholesky) {
        let (mut chosen, mut hessian) = (Vec::new(), Cholesky::default());
        for candidate in candidates {
            chosen.push(candidate);
            if !hessian.push(hessian_row(&chosen, &self.widths), 0.0) {
                chosen.pop();
            } else if hessian.condition(6) > MAX_CONDITION {
                hessian.pop();
                chosen.pop();
            }
        }
        (chosen, hessian)
    }

    /// The weight in each cell under `coefficients`, and the potential that the solution minimises.
    fn evaluate(&self, constraints: &[Constraint], coefficients: &[f64]) -> (Vec<f64>, f64) {
        let mut masses = vec![0.0; CELLS];
        let mut potential = 0.0;
        for (constraint, coefficient) in constraints.iter().zip(coefficients) {
            masses
                .iter_mut()
                .zip(&constraint.values)
                .for_each(|(sum, value)| *sum += coefficient * value);
            potential -= coefficient * constraint.mean;
        }
        masses.iter_mut().zip(&self.widths).for_each(|(mass, width)| *mass = mass.exp() * width);
        potential += masses.iter().sum::<f64>();
        (masses, potential)
    }

    /// The weight in each cell, if Newton's method with backtracking meets all `constraints`.
    fn solve(&self, constraints: &[Constraint]) -> Option<Vec<f64>> {
        let mut coefficients = vec![0.0; constraints.len()];
        let (mut masses, mut potential) = self.evaluate(constraints, &coefficients);
        for _ in 0..MAX_STEPS {
            let gradient: Vec<_> =
                constraints.iter().map(|c| dot(&c.values, &masses) - c.mean).collect();
            if gradient.iter().all(|miss| miss.abs() < TOLERANCE) {
                return Some(masses);
            }
            let mut hessian = Cholesky::default();
            for size in 1..=constraints.len() {
                if !hessian.push(hessian_row(&constraints[..size], &masses), 0.0) {
                    return None;
                }
            }
            let step = hessian.solve(gradient.clone());
            let descent = dot(&step, &gradient);
            (coefficients, masses, potential) = (0..30).find_map(|halvings| {
                let length = 0.5f64.powi(halvings);
                let tried: Vec<_> =
                    coefficients.iter().zip(&step).map(|(at, by)| at - length * by).collect();
                let (masses, reached) = self.evaluate(constraints, &tried);
                // The last steps gain less than the potential's own rounding error.
                (reached <= potential - 1e-3 * length * descent + 1e-11)
                    .then_some((tried, masses, reached))
            })?;
        }
        None
    }
}

/// The row of the Hessian that belongs to the last of `constraints`, up to the diagonal.
fn hessian_row(constraints: &[Constraint], masses: &[f64]) -> Vec<f64> {
    let last = &constraints[constraints.len() - 1].values;
    let weighted: Vec<_> = last.iter().zip(masses).map(|(value, mass)| value * mass).collect();
    let entry = |constraint: &Constraint| {
        vectorised(
            #[inline(always)]
            || dot(&constraint.values, &weighted),
        )
    };
    constraints.iter().map(entry).collect()
}

/// How far the first two moments are from those of a uniform distribution.
fn unevenness(moments: &Scaled) -> f64 {
    match moments.powers[..] {
        [_, mean, square, ..] => mean.abs() + (square - 1.0 / 3.0).abs(),
        _ => f64::INFINITY,
    }
}

impl Fit {
    /// Fits the plain moments, and the logged ones if they follow. The grid is laid along whichever
    /// axis spreads the data more evenly. Where no density has all the moments, as with a few
    /// distinct values, the highest are given up until one has.
    pub fn new(moments: &[Scaled]) -> Self {
        let (main, other) = match moments {
            [plain, logged] if unevenness(logged) < unevenness(plain) => (logged, Some(plain)),
            _ => (&moments[0], moments.get(1)),
        };
        let grid = Grid::new();
        let mut candidates = grid.constraints(main, None);
        let others = other.map(|other| grid.constraints(other, Some(main.axis)));
        candidates.extend(others.into_iter().flatten().skip(1));
        let (chosen, _) = grid.select(candidates);
        let mut counts = std::iter::successors(Some(chosen.len()), |count| Some(count * 3 / 4));
        let masses = counts.find_map(|count| match count {
            0 => Some(grid.widths.clone()),
            _ => grid.solve(&chosen[..count]),
        });
        let mut below = vec![0.0];
        masses.into_iter().flatten().for_each(|mass| below.push(below[below.len() - 1] + mass));
        let total = below[CELLS];
        below.iter_mut().for_each(|fraction| *fraction /= total);
        Self { axis: main.axis, below }
    }

    pub fn quantile(&self, q: f64) -> f64 {
        let above = self.below.partition_point(|&fraction| fraction < q).clamp(1, CELLS);
        let way = fraction_between(self.below[above - 1], self.below[above], q);
        self.axis.value(between(edge(above - 1), edge(above), way))
    }

    pub fn fraction_below(&self, value: f64) -> f64 {
        let position = self.axis.position(value);
        let cell =
            (((-position).acos() / std::f64::consts::PI * CELLS as f64) as usize).min(CELLS - 1);
        between(
            self.below[cell],
            self.below[cell + 1],
            fraction_between(edge(cell), edge(cell + 1), position),
        )
    }

    pub fn heap_bytes(&self) -> usize {
        self.below.capacity() * size_of::<f64>()
    }
}
