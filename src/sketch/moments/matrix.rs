//! The little linear algebra that the solver and the cascade need.

use crate::sketch::kernels::dot;

/// A symmetric positive definite matrix as L·Lᵀ, which grows a row at a time.
#[derive(Debug, Default)]
pub struct Cholesky {
    /// The rows of L, each up to the diagonal.
    rows: Vec<Vec<f64>>,
}

impl Cholesky {
    pub fn size(&self) -> usize {
        self.rows.len()
    }

    /// Adds a row, given up to the diagonal, unless its pivot is no more than `least_pivot`.
    pub fn push(&mut self, mut row: Vec<f64>, least_pivot: f64) -> bool {
        let (left, diagonal) = row.split_at_mut(self.size());
        self.forward(left);
        let pivot = diagonal[0] - dot(left, left);
        let fits = pivot > least_pivot && pivot.is_finite();
        if fits {
            diagonal[0] = pivot.sqrt();
            self.rows.push(row);
        }
        fits
    }

    pub fn pop(&mut self) {
        self.rows.pop();
    }

    fn forward(&self, vector: &mut [f64]) {
        for (index, row) in self.rows.iter().enumerate() {
            vector[index] = (vector[index] - dot(&row[..index], &vector[..index])) / row[index];
        }
    }

    /// The inverse of the matrix times `vector`.
    pub fn solve(&self, mut vector: Vec<f64>) -> Vec<f64> {
        self.forward(&mut vector);
        for (index, row) in self.rows.iter().enumerate().rev() {
            let solved = vector[index] / row[index];
            vector.iter_mut().zip(row).for_each(|(entry, factor)| *entry -= factor * solved);
            vector[index] = solved;
        }
        vector
    }

    fn multiply(&self, vector: Vec<f64>) -> Vec<f64> {
        let mut inner = vec![0.0; self.size()];
        for (row, scale) in self.rows.iter().zip(vector) {
            inner.iter_mut().zip(row).for_each(|(entry, factor)| *entry += factor * scale);
        }
        self.rows.iter().map(|row| dot(row, &inner[..row.len()])).collect()
    }

    /// The largest eigenvalue over the smallest, each found by `steps` of power iteration.
    pub fn condition(&self, steps: usize) -> f64 {
        let growth = |apply: fn(&Self, Vec<f64>) -> Vec<f64>| {
            let mut vector: Vec<_> = (1..=self.size()).map(|index| 1.0 / index as f64).collect();
            let mut length = 1.0;
            for _ in 0..steps {
                vector = apply(self, vector);
                length = dot(&vector, &vector).sqrt();
                vector.iter_mut().for_each(|entry| *entry /= length);
            }
            length
        };
        growth(Self::multiply) * growth(Self::solve)
    }
}
