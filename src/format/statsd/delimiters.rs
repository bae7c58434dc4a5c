//! The vector kernel of the parser: finds the bytes that divide a line, 64 at a time.
#![allow(unsafe_code, reason = "calling a function with a target feature")]

pub const BLOCK: usize = 64;

/// A way to find delimiters. Code that is generic over it is compiled for each processor.
///
/// That code must be `#[inline(always)]` all the way, with no closure around a call. A function that stays apart
/// lacks the target feature and calls each vector instruction, which makes a tagged line half as dear again.
pub trait Kernel: Copy {
    /// A bit for each byte that equals `delimiter`.
    fn mask(self, block: &[u8; BLOCK], delimiter: u8) -> u64;

    /// The mask of the bytes from `start` on, as far as a block reaches. `bytes` must hold `start`, and a whole block.
    #[inline(always)]
    fn mask_from(self, bytes: &[u8], start: usize, delimiter: u8) -> u64 {
        let first = start.min(bytes.len() - BLOCK);
        let Some(block) = bytes[first..].first_chunk() else { return 0 };
        self.mask(block, delimiter) >> (start - first)
    }
}

/// Work that needs a kernel.
pub trait Work {
    fn run(self, kernel: impl Kernel);
}

/// Does `work` with the best kernel that the processor has.
pub fn with_best_kernel(work: impl Work) {
    #[cfg(x86_kernels)]
    if let Some(avx2) = avx2::Avx2::detect() {
        return avx2.run(work);
    }
    work.run(Portable);
}

/// Eight bytes at a time, in a word.
#[derive(Clone, Copy)]
pub struct Portable;

impl Kernel for Portable {
    #[inline(always)]
    fn mask(self, block: &[u8; BLOCK], delimiter: u8) -> u64 {
        const LOW_BITS: u64 = u64::from_ne_bytes([0x7f; 8]);
        block.as_chunks::<8>().0.iter().rfold(0, |mask, word| {
            let differences = u64::from_le_bytes(*word) ^ u64::from_ne_bytes([delimiter; 8]);
            let zero_bytes = !(((differences & LOW_BITS) + LOW_BITS) | differences | LOW_BITS);
            // The product gathers the top bit of each byte into the top byte.
            mask << 8 | (zero_bytes >> 7).wrapping_mul(0x0102_0408_1020_4080) >> 56
        })
    }
}

#[cfg(x86_kernels)]
mod avx2 {
    use std::arch::x86_64::{
        _mm256_cmpeq_epi8, _mm256_loadu_si256, _mm256_movemask_epi8, _mm256_set1_epi8,
    };

    use super::{BLOCK, Kernel, Work};

    /// Proof that the processor has AVX2, and the bit instructions that came with it.
    #[derive(Clone, Copy)]
    pub struct Avx2(());

    impl Avx2 {
        #[inline]
        pub fn detect() -> Option<Self> {
            let has_bits = is_x86_feature_detected!("bmi1")
                && is_x86_feature_detected!("bmi2")
                && is_x86_feature_detected!("popcnt");
            (has_bits && is_x86_feature_detected!("avx2")).then_some(Self(()))
        }

        pub fn run(self, work: impl Work) {
            #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
            fn run(kernel: Avx2, work: impl Work) {
                work.run(kernel);
            }
            // SAFETY: `self` exists only where the features were detected.
            unsafe { run(self, work) }
        }
    }

    impl Kernel for Avx2 {
        #[inline(always)]
        fn mask(self, block: &[u8; BLOCK], delimiter: u8) -> u64 {
            let mut mask = 0;
            for (index, half) in block.as_chunks::<32>().0.iter().enumerate() {
                // SAFETY: `self` exists only where AVX2 was detected, and `half` has the 32 bytes that are loaded.
                let bits = unsafe {
                    let bytes = _mm256_loadu_si256(half.as_ptr().cast());
                    _mm256_movemask_epi8(_mm256_cmpeq_epi8(
                        bytes,
                        _mm256_set1_epi8(delimiter as i8),
                    ))
                };
                mask |= u64::from(bits as u32) << (32 * index);
            }
            mask
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Checks;

    impl Work for Checks {
        fn run(self, kernel: impl Kernel) {
            for byte in 0..=u8::MAX {
                let block = std::array::from_fn(|at| {
                    [byte, b':', byte, b'\n', b'a', b'|', 0][(at * at + usize::from(byte)) % 7]
                });
                for delimiter in [b'\n', b':', b'|'] {
                    assert_eq!(kernel.mask(&block, delimiter), Portable.mask(&block, delimiter));
                }
            }
            for colon in 0..100 {
                let bytes: [u8; 100] =
                    std::array::from_fn(|at| if at == colon { b':' } else { b'a' });
                for start in 0..100 {
                    let is_in_reach = (start..start + BLOCK).contains(&colon);
                    let expected = if is_in_reach { 1 << (colon - start) } else { 0 };
                    assert_eq!(kernel.mask_from(&bytes, start, b':'), expected);
                }
            }
        }
    }

    #[test]
    fn the_kernel_agrees_with_its_portable_twin_and_finds_marks_at_every_offset() {
        with_best_kernel(Checks);
        Checks.run(Portable);
    }
}
