//! The inner loops over floats, none of which may be NaN or negative zero.
//!
//! Each runs with AVX2 where the processor has it, and otherwise as its portable twin. The two give
//! the same result, so stored bytes do not depend on the machine.

#[cfg(x86_kernels)]
mod avx2;
mod portable;
#[cfg(test)]
mod tests;

/// Up to this many values, setting up vectors costs more than it saves.
const FEW: usize = 8;

/// Sorts ascending.
#[inline]
pub fn sort(values: &mut [f64]) {
    if values.len() <= FEW {
        return portable::sort_few(values);
    }
    #[cfg(x86_kernels)]
    if let Some(avx2) = avx2::Avx2::detect() {
        return avx2.sort(values);
    }
    portable::sort(values);
}

/// Merges the ascending `run` into the ascending `items`.
///
/// The tails of two sketches overlap little, so whatever lies outside the overlap is only copied.
pub fn merge_into(items: &mut Vec<f64>, run: &[f64]) {
    debug_assert!(run.is_sorted());
    let held = items.len();
    if items.capacity() < held + run.len() {
        // Doubling would leave the levels of a sketch mostly empty.
        items.reserve_exact(run.len() + held / 4);
    }
    items.extend_from_slice(run);
    let (Some(first), Some(last)) = (run.first(), run.last()) else { return };
    let start = items[..held].partition_point(|item| item <= first);
    let end = items[..held].partition_point(|item| item <= last);
    if start == held {
        return;
    }
    items.copy_within(end..held, end + run.len());
    let window = &mut items[start..end + run.len()];
    let overlap = end - start;
    if overlap == 0 {
        return window.copy_from_slice(run);
    }
    let below = run.partition_point(|&value| value <= window[0]);
    let through = run.partition_point(|&value| value <= window[overlap - 1]);
    window.copy_within(..overlap, below);
    window[..below].copy_from_slice(&run[..below]);
    window[overlap + through..].copy_from_slice(&run[through..]);
    if below < through {
        merge(&mut window[below..overlap + through], overlap, &run[below..through]);
    }
}

fn merge(items: &mut [f64], held: usize, run: &[f64]) {
    #[cfg(x86_kernels)]
    if let Some(avx2) = avx2::Avx2::detect() {
        return avx2.merge(items, held, run);
    }
    portable::merge(items, held, run);
}

/// Runs `work`, compiled for the widest vectors at hand. Mark the closure `#[inline(always)]`.
#[inline(always)]
pub fn vectorised<T>(work: impl FnOnce() -> T) -> T {
    #[cfg(x86_kernels)]
    if let Some(avx2) = avx2::Avx2::detect() {
        return avx2.run(work);
    }
    work()
}

/// Moves the first of each pair, or else the `second`, to the front half of `items`.
pub fn halve(items: &mut [f64], second: bool) {
    let pairs = items.len() / 2;
    let second = usize::from(second);
    let whole = pairs - pairs % 8;
    for start in (0..whole).step_by(8) {
        // A block at a time needs two bounds checks rather than sixteen.
        let block = &items[2 * start + second..][..15];
        let kept: [f64; 8] = std::array::from_fn(|index| block[2 * index]);
        items[start..start + 8].copy_from_slice(&kept);
    }
    for index in whole..pairs {
        items[index] = items[2 * index + second];
    }
}

/// The smallest and the largest of `values`.
pub fn range(values: &[f64]) -> Option<(f64, f64)> {
    let first = *values.first()?;
    let (blocks, rest) = values.as_chunks::<8>();
    let (mut lows, mut highs) = ([first; 8], [first; 8]);
    for block in blocks {
        lows = std::array::from_fn(|lane| portable::lesser(lows[lane], block[lane]));
        highs = std::array::from_fn(|lane| portable::greater(highs[lane], block[lane]));
    }
    let low = rest.iter().copied().chain(lows).fold(first, portable::lesser);
    Some((low, rest.iter().copied().chain(highs).fold(first, portable::greater)))
}

/// The sum of products, added in four lanes.
#[inline]
pub fn dot(left: &[f64], right: &[f64]) -> f64 {
    let ((lefts, left_rest), (rights, right_rest)) =
        (left.as_chunks::<4>(), right.as_chunks::<4>());
    let mut sums = [0.0; 4];
    for (left, right) in lefts.iter().zip(rights) {
        sums = std::array::from_fn(|lane| sums[lane] + left[lane] * right[lane]);
    }
    left_rest.iter().zip(right_rest).map(|(left, right)| left * right).chain(sums).sum()
}
