//! Sorting and merging of finite floats.

/// Sorts `values`, which hold no NaN and no negative zero.
pub fn sort(values: &mut [f64]) {
    values.sort_unstable_by(f64::total_cmp);
}

/// Merges the ascending `run` into the ascending `items`.
pub fn merge_into(items: &mut Vec<f64>, run: &[f64]) {
    items.extend_from_slice(run);
    items.sort_by(f64::total_cmp);
}

/// The smallest and largest of `values` and `first`.
pub fn range(values: &[f64], first: f64) -> (f64, f64) {
    values.iter().fold((first, first), |(low, high), &value| {
        (low.min(value), high.max(value))
    })
}

/// Moves the first of each pair, or else the `second`, to the front half of `items`.
pub fn halve(items: &mut [f64], second: bool) {
    for index in 0..items.len() / 2 {
        items[index] = items[2 * index + usize::from(second)];
    }
}
