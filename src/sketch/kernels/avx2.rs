//! Sorting networks on four floats at a time.
#![allow(unsafe_code)]

use std::arch::asm;
use std::arch::x86_64::{
    __m256d, _mm256_loadu_pd, _mm256_max_pd, _mm256_min_pd, _mm256_permute2f128_pd,
    _mm256_permute4x64_pd, _mm256_storeu_pd, _mm256_unpackhi_pd, _mm256_unpacklo_pd,
};
use std::hint::select_unpredictable;

/// Eight values in two registers.
type Eight = [__m256d; 2];

/// This many values are sorted without leaving the registers.
const LEAF: usize = 32;

/// Up to this many values go through one network. It compares more than merging does, but no step waits for the last.
const LARGEST_NETWORK: usize = 2048;

type Leaf = [f64; LEAF];

/// A token that exists only if the processor has AVX2, and the bit instructions that came with it.
#[derive(Clone, Copy)]
pub struct Avx2(());

impl Avx2 {
    #[inline]
    pub fn detect() -> Option<Self> {
        let has_bits = is_x86_feature_detected!("bmi1") && is_x86_feature_detected!("bmi2");
        (is_x86_feature_detected!("avx2") && has_bits).then_some(Self(()))
    }

    pub fn sort(self, values: &mut [f64]) {
        // SAFETY: `self` exists only where the features were detected.
        unsafe { sort(values, &mut Vec::new()) }
    }

    /// As [`super::portable::merge`].
    pub fn merge(self, items: &mut [f64], held: usize, run: &[f64]) {
        // SAFETY: `self` exists only where the features were detected.
        unsafe { merge(items, held, run) }
    }

    #[inline(always)]
    pub fn run<T>(self, work: impl FnOnce() -> T) -> T {
        #[target_feature(enable = "avx2,bmi1,bmi2")]
        fn run<T>(work: impl FnOnce() -> T) -> T {
            work()
        }
        // SAFETY: `self` exists only where the features were detected.
        unsafe { run(work) }
    }
}

#[target_feature(enable = "avx2")]
fn sort(values: &mut [f64], scratch: &mut Vec<f64>) {
    if values.len() < LEAF {
        let mut padded = [f64::INFINITY; LEAF];
        padded[..values.len()].copy_from_slice(values);
        sort_leaf(&mut padded);
        return values.copy_from_slice(&padded[..values.len()]);
    }
    if values.len() <= LARGEST_NETWORK {
        if let (leaves, []) = values.as_chunks_mut() {
            return sort_leaves(leaves);
        }
        scratch.clear();
        scratch.reserve(values.len() + LEAF);
        scratch.extend_from_slice(values);
        scratch.resize(values.len().next_multiple_of(LEAF), f64::INFINITY);
        sort_leaves(scratch.as_chunks_mut().0);
        return values.copy_from_slice(&scratch[..values.len()]);
    }
    let middle = (values.len() / 2).next_multiple_of(LEAF);
    let (low, high) = values.split_at_mut(middle);
    sort(low, scratch);
    sort(high, scratch);
    scratch.clear();
    scratch.extend_from_slice(high);
    merge(values, middle, scratch);
}

/// Batcher's bitonic sort. Leaves past the end count as infinite, so comparisons with them are left out.
#[target_feature(enable = "avx2")]
fn sort_leaves(leaves: &mut [Leaf]) {
    leaves.iter_mut().for_each(|leaf| sort_leaf(leaf));
    for half in (0..leaves.len().next_power_of_two().ilog2()).map(|power| 1 << power) {
        for group in leaves.chunks_mut(2 * half).filter(|group| group.len() > half) {
            let (lows, highs) = group.split_at_mut(half);
            for (low, high) in eights(lows).iter_mut().rev().zip(eights(highs)) {
                let (least, greatest) = order_eights(load(low), reverse(load(high)));
                store(low, least);
                store(high, reverse(greatest));
            }
            for distance in (0..half.ilog2()).rev().map(|power| 1 << power) {
                for block in group.chunks_mut(2 * distance) {
                    let (lows, highs) = block.split_at_mut(distance.min(block.len()));
                    for (low, high) in eights(lows).iter_mut().zip(eights(highs)) {
                        let (least, greatest) = order_eights(load(low), load(high));
                        store(low, least);
                        store(high, greatest);
                    }
                }
            }
            for leaf in group {
                let slots = leaf.as_chunks_mut::<8>().0;
                let (a, c) = order_eights(load(&slots[0]), load(&slots[2]));
                let (b, d) = order_eights(load(&slots[1]), load(&slots[3]));
                finish_leaf(slots, [a, b, c, d]);
            }
        }
    }
}

fn eights(leaves: &mut [Leaf]) -> &mut [[f64; 8]] {
    leaves.as_flattened_mut().as_chunks_mut().0
}

/// Sorts and stores two bitonic halves, of which the first holds the smaller values.
#[inline]
#[target_feature(enable = "avx2")]
fn finish_leaf(slots: &mut [[f64; 8]], [a, b, c, d]: [Eight; 4]) {
    let ((a, b), (c, d)) = (order_eights(a, b), order_eights(c, d));
    for (slot, eight) in slots.iter_mut().zip([a, b, c, d]) {
        store(slot, sort_bitonic(eight));
    }
}

/// Each step merges eight carried values with the next eight of whichever input has the larger
/// top, writes out the larger half and carries the rest. Writing stays above what is unread.
#[target_feature(enable = "avx2")]
fn merge(items: &mut [f64], mut held: usize, run: &[f64]) {
    let mut unwritten = items.len();
    let mut carried = load_top(run);
    let mut left = run.len().saturating_sub(8);
    while let (Some(ours), Some(theirs)) =
        (items[..held].last_chunk::<8>(), run[..left].last_chunk())
    {
        let take_ours = ours[7] > theirs[7];
        let (low, high) =
            merge_eights(carried, load(select_unpredictable(take_ours, ours, theirs)));
        held -= 8 * usize::from(take_ours);
        left -= 8 * usize::from(!take_ours);
        store_top(&mut items[..unwritten], high);
        unwritten -= 8;
        carried = low;
    }
    while held > 0 || left > 0 {
        let next;
        if items[..held].last() > run[..left].last() {
            next = load_top(&items[..held]);
            held = held.saturating_sub(8);
        } else {
            next = load_top(&run[..left]);
            left = left.saturating_sub(8);
        }
        let (low, high) = merge_eights(carried, next);
        store_top(&mut items[..unwritten], high);
        unwritten = unwritten.saturating_sub(8);
        carried = low;
    }
    store_top(&mut items[..unwritten], carried);
}

#[inline]
#[target_feature(enable = "avx2")]
fn load(values: &[f64; 8]) -> Eight {
    // SAFETY: both loads lie within the array, and need no alignment.
    unsafe { [_mm256_loadu_pd(values.as_ptr()), _mm256_loadu_pd(values[4..].as_ptr())] }
}

#[inline]
#[target_feature(enable = "avx2")]
fn store(values: &mut [f64; 8], [low, high]: Eight) {
    // SAFETY: both stores lie within the array, and need no alignment.
    unsafe {
        _mm256_storeu_pd(values.as_mut_ptr(), low);
        _mm256_storeu_pd(values[4..].as_mut_ptr(), high);
    }
}

/// The last eight of `values`, padded below with minus infinity.
#[inline]
#[target_feature(enable = "avx2")]
fn load_top(values: &[f64]) -> Eight {
    if let Some(top) = values.last_chunk() {
        return load(top);
    }
    let mut padded = [f64::NEG_INFINITY; 8];
    padded[8 - values.len()..].copy_from_slice(values);
    load(&padded)
}

/// Writes as many of the largest of `eight` as fit at the end of `values`.
#[inline]
#[target_feature(enable = "avx2")]
fn store_top(values: &mut [f64], eight: Eight) {
    if let Some(top) = values.last_chunk_mut() {
        return store(top, eight);
    }
    let mut all = [0.0; 8];
    store(&mut all, eight);
    values.copy_from_slice(&all[8 - values.len()..]);
}

#[inline]
#[target_feature(enable = "avx2")]
fn order(a: __m256d, b: __m256d) -> Eight {
    [_mm256_min_pd(a, b), _mm256_max_pd(a, b)]
}

#[inline]
#[target_feature(enable = "avx2")]
fn order_eights(a: Eight, b: Eight) -> (Eight, Eight) {
    let ([low_0, high_0], [low_1, high_1]) = (order(a[0], b[0]), order(a[1], b[1]));
    ([low_0, low_1], [high_0, high_1])
}

#[inline]
#[target_feature(enable = "avx2")]
fn reverse([low, high]: Eight) -> Eight {
    [_mm256_permute4x64_pd::<0x1b>(high), _mm256_permute4x64_pd::<0x1b>(low)]
}

/// The low halves of both registers, then their high halves.
#[inline]
#[target_feature(enable = "avx2")]
fn swap_halves([a, b]: Eight) -> Eight {
    [_mm256_permute2f128_pd::<0x20>(a, b), _mm256_permute2f128_pd::<0x31>(a, b)]
}

/// The even lanes of both registers, then their odd lanes.
#[inline]
#[target_feature(enable = "avx2")]
fn swap_lanes([a, b]: Eight) -> Eight {
    [_mm256_unpacklo_pd(a, b), _mm256_unpackhi_pd(a, b)]
}

/// Sorts eight values that rise and then fall, or fall and then rise.
#[inline]
#[target_feature(enable = "avx2")]
fn sort_bitonic([a, b]: Eight) -> Eight {
    let [a, b] = swap_halves(order(a, b));
    let [a, b] = swap_lanes(order(a, b));
    let [a, b] = swap_lanes(order(a, b));
    swap_halves([opaque(a), opaque(b)])
}

/// Keeps the compiler from fusing two cheap shuffles into ones that take twice as long on AMD.
#[inline]
#[target_feature(enable = "avx2")]
fn opaque(mut register: __m256d) -> __m256d {
    // SAFETY: the assembly is only a comment.
    unsafe {
        asm!("/* {0} */", inout(ymm_reg) register, options(pure, nomem, nostack, preserves_flags))
    };
    register
}

/// The smaller and the larger half of two ascending runs, each ascending.
#[inline]
#[target_feature(enable = "avx2")]
fn merge_eights(a: Eight, b: Eight) -> (Eight, Eight) {
    let (low, high) = order_eights(a, reverse(b));
    (sort_bitonic(low), sort_bitonic(high))
}

/// Sorts four columns of eight, turns them into rows, and merges those.
#[target_feature(enable = "avx2")]
fn sort_leaf(values: &mut Leaf) {
    let (eights, _) = values.as_chunks_mut::<8>();
    let ([r0, r1], [r2, r3]) = (load(&eights[0]), load(&eights[1]));
    let ([r4, r5], [r6, r7]) = (load(&eights[2]), load(&eights[3]));
    let mut rows = [r0, r1, r2, r3, r4, r5, r6, r7];
    macro_rules! network {
        ($($a:literal $b:literal),*) => { $([rows[$a], rows[$b]] = order(rows[$a], rows[$b]);)* };
    }
    // Batcher's odd-even merge sort.
    network!(0 1, 2 3, 4 5, 6 7, 0 2, 1 3, 4 6, 5 7, 1 2, 5 6);
    network!(0 4, 1 5, 2 6, 3 7, 2 4, 3 5, 1 2, 3 4, 5 6);
    let low = transpose([rows[0], rows[1]], [rows[2], rows[3]]);
    let high = transpose([rows[4], rows[5]], [rows[6], rows[7]]);
    let (a, b) = merge_eights([low[0], high[0]], [low[1], high[1]]);
    let (c, d) = merge_eights([low[2], high[2]], [low[3], high[3]]);
    let ((a, c), (b, d)) = (order_eights(a, reverse(d)), order_eights(b, reverse(c)));
    finish_leaf(eights, [a, b, c, d]);
}

/// The columns of four rows, in the order 0, 2, 1, 3.
#[inline]
#[target_feature(enable = "avx2")]
fn transpose(upper: Eight, lower: Eight) -> [__m256d; 4] {
    let (upper, lower) = (swap_lanes(upper), swap_lanes(lower));
    let ([a, b], [c, d]) = (swap_halves([upper[0], lower[0]]), swap_halves([upper[1], lower[1]]));
    [a, b, c, d]
}
