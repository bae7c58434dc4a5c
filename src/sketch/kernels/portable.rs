//! The kernels in plain Rust, for every processor.

/// One instruction, where `f64::min` spends three on NaN.
#[inline(always)]
pub fn lesser(a: f64, b: f64) -> f64 {
    if a < b { a } else { b }
}

#[inline(always)]
pub fn greater(a: f64, b: f64) -> f64 {
    if a > b { a } else { b }
}

/// An insertion network: quadratic, but with no branch that depends on the values.
#[inline]
pub fn sort_few(values: &mut [f64]) {
    for end in 1..values.len() {
        let mut carried = values[end];
        for slot in &mut values[..end] {
            (*slot, carried) = (lesser(*slot, carried), greater(*slot, carried));
        }
        values[end] = carried;
    }
}

pub fn sort(values: &mut [f64]) {
    values.sort_unstable_by(f64::total_cmp);
}

/// Fills `items` with the merge of its first `held` values and `run`, from the top down.
pub fn merge(items: &mut [f64], mut held: usize, run: &[f64]) {
    let mut left = run.len();
    while held > 0 && left > 0 {
        let (ours, theirs) = (items[held - 1], run[left - 1]);
        items[held + left - 1] = greater(ours, theirs);
        held -= usize::from(ours > theirs);
        left -= usize::from(ours <= theirs);
    }
    items[..left].copy_from_slice(&run[..left]);
}
