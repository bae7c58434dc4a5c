//! The vector kernel of the parser: finds the bytes that divide a line, 64 at a time.
#![allow(unsafe_code, reason = "calling a function with a target feature")]

const BLOCK: usize = 64;
const DELIMITERS: [u8; 3] = [b'\n', b':', b'|'];

/// Where the first line of some bytes is divided. A delimiter past its end is not its own.
#[derive(Debug, PartialEq)]
pub struct Delimiters {
    pub end: usize,
    pub first_colon: usize,
    pub first_bar: usize,
}

/// A way to find delimiters. Code that is generic over it is compiled for each processor.
pub trait Kernel: Copy {
    /// For each of [`DELIMITERS`], a bit for each byte that equals it.
    fn masks(self, block: &[u8; BLOCK]) -> [u64; 3];

    /// The delimiters of the line that `block` starts, if it ends there too.
    #[inline(always)]
    fn find_short(self, block: &[u8; BLOCK]) -> Option<Delimiters> {
        let masks = self.masks(block);
        let [end, first_colon, first_bar] = masks.map(|mask| mask.trailing_zeros() as usize);
        (end < BLOCK).then_some(Delimiters { end, first_colon, first_bar })
    }

    /// The delimiters of a line of any length.
    #[inline(always)]
    fn find(self, bytes: &[u8]) -> Delimiters {
        let (mut start, mut firsts) = (0, [usize::MAX; 3]);
        while firsts[0] == usize::MAX {
            let rest = &bytes[start..];
            let masks = match rest.first_chunk() {
                Some(block) => self.masks(block),
                None => {
                    let mut padded = [b'\n'; BLOCK];
                    padded[..rest.len()].copy_from_slice(rest);
                    self.masks(&padded)
                }
            };
            for (first, mask) in firsts.iter_mut().zip(masks) {
                let found =
                    if mask == 0 { usize::MAX } else { start + mask.trailing_zeros() as usize };
                *first = found.min(*first);
            }
            start += BLOCK;
        }
        let [end, first_colon, first_bar] = firsts;
        Delimiters { end, first_colon, first_bar }
    }
}

/// Work that needs a kernel.
pub trait Work {
    fn run(self, kernel: impl Kernel);
}

/// Does `work` with the best kernel that the processor has.
pub fn with_best_kernel(work: impl Work) {
    #[cfg(target_arch = "x86_64")]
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
    fn masks(self, block: &[u8; BLOCK]) -> [u64; 3] {
        const LOW_BITS: u64 = u64::from_ne_bytes([0x7f; 8]);
        DELIMITERS.map(|delimiter| {
            block.as_chunks::<8>().0.iter().rfold(0, |mask, word| {
                let differences = u64::from_le_bytes(*word) ^ u64::from_ne_bytes([delimiter; 8]);
                let zero_bytes = !(((differences & LOW_BITS) + LOW_BITS) | differences | LOW_BITS);
                // The product gathers the top bit of each byte into the top byte.
                mask << 8 | (zero_bytes >> 7).wrapping_mul(0x0102_0408_1020_4080) >> 56
            })
        })
    }
}

#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::x86_64::{
        _mm256_cmpeq_epi8, _mm256_loadu_si256, _mm256_movemask_epi8, _mm256_set1_epi8,
    };

    use super::{BLOCK, DELIMITERS, Kernel, Work};

    /// Proof that the processor has AVX2, and the bit instructions that came with it.
    #[derive(Clone, Copy)]
    pub struct Avx2(());

    impl Avx2 {
        #[inline]
        pub fn detect() -> Option<Self> {
            let has_bits = is_x86_feature_detected!("bmi1") && is_x86_feature_detected!("bmi2");
            (has_bits && is_x86_feature_detected!("avx2")).then_some(Self(()))
        }

        pub fn run(self, work: impl Work) {
            #[target_feature(enable = "avx2,bmi1,bmi2")]
            fn run(kernel: Avx2, work: impl Work) {
                work.run(kernel);
            }
            // SAFETY: `self` exists only where the features were detected.
            unsafe { run(self, work) }
        }
    }

    impl Kernel for Avx2 {
        #[inline(always)]
        fn masks(self, block: &[u8; BLOCK]) -> [u64; 3] {
            let mut masks = [0; 3];
            for (index, half) in block.as_chunks::<32>().0.iter().enumerate() {
                for (mask, delimiter) in masks.iter_mut().zip(DELIMITERS) {
                    // SAFETY: `self` exists only where AVX2 was detected, and `half` has the 32
                    // bytes that are loaded.
                    let bits = unsafe {
                        let bytes = _mm256_loadu_si256(half.as_ptr().cast());
                        _mm256_movemask_epi8(_mm256_cmpeq_epi8(
                            bytes,
                            _mm256_set1_epi8(delimiter as i8),
                        ))
                    };
                    *mask |= u64::from(bits as u32) << (32 * index);
                }
            }
            masks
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
                assert_eq!(kernel.masks(&block), Portable.masks(&block));
            }
            for length in 3..200 {
                let mut line = vec![b'a'; length];
                let Delimiters { end, first_colon, first_bar } = kernel.find(&line);
                assert!(end == length && first_colon.min(first_bar) >= end);
                (line[length / 3 - 1], line[length / 2], line[length - 1]) = (b'|', b':', b':');
                line.extend(b"\n:|\n");
                let delimiters =
                    Delimiters { end: length, first_colon: length / 2, first_bar: length / 3 - 1 };
                assert_eq!(kernel.find(&line), delimiters);
                line.resize(300, b':');
                let short = kernel.find_short(line.first_chunk().unwrap());
                assert_eq!(short, Some(delimiters).filter(|_| length < BLOCK));
            }
        }
    }

    #[test]
    fn the_kernel_agrees_with_its_portable_twin_and_finds_marks_at_every_offset() {
        with_best_kernel(Checks);
        Checks.run(Portable);
    }
}
