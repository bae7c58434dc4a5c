//! The vector kernel of the parser: finds a line's end and its first colon, 64 bytes at a time.
#![allow(unsafe_code, reason = "calling a function with a target feature")]

const BLOCK: usize = 64;

/// The length of the first line of `bytes`, and where its first colon is. A colon past the line is not its own.
#[inline]
pub fn find_marks(bytes: &[u8]) -> (usize, usize) {
    let (mut start, mut colon) = (0, usize::MAX);
    loop {
        let rest = &bytes[start..];
        let [ends, colons] = match rest.first_chunk() {
            Some(block) => masks(block),
            None => {
                let mut padded = [b'\n'; BLOCK];
                padded[..rest.len()].copy_from_slice(rest);
                masks(&padded)
            }
        };
        if colons != 0 {
            colon = colon.min(start + colons.trailing_zeros() as usize);
        }
        if ends != 0 {
            return (start + ends.trailing_zeros() as usize, colon);
        }
        start += BLOCK;
    }
}

/// A bit for each line feed, and one for each colon.
#[inline]
fn masks(block: &[u8; BLOCK]) -> [u64; 2] {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE2.
    return unsafe { masks_sse2(block) };
    #[cfg(not(target_arch = "x86_64"))]
    masks_portable(block)
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "sse2")]
#[inline]
fn masks_sse2(block: &[u8; BLOCK]) -> [u64; 2] {
    use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_movemask_epi8, _mm_set_epi64x, _mm_set1_epi8};

    let mut masks = [0; 2];
    for (index, lane) in block.as_chunks::<16>().0.iter().enumerate() {
        let lane = i128::from_le_bytes(*lane);
        let lane = _mm_set_epi64x((lane >> 64) as i64, lane as i64);
        for (mask, mark) in masks.iter_mut().zip([b'\n', b':']) {
            *mask |= (_mm_movemask_epi8(_mm_cmpeq_epi8(lane, _mm_set1_epi8(mark as i8))) as u64)
                << (16 * index);
        }
    }
    masks
}

#[cfg(any(test, not(target_arch = "x86_64")))]
fn masks_portable(block: &[u8; BLOCK]) -> [u64; 2] {
    const LOW_BITS: u64 = u64::from_ne_bytes([0x7f; 8]);
    [b'\n', b':'].map(|mark| {
        block.as_chunks::<8>().0.iter().rfold(0, |mask, word| {
            let differences = u64::from_le_bytes(*word) ^ u64::from_ne_bytes([mark; 8]);
            let zero_bytes = !(((differences & LOW_BITS) + LOW_BITS) | differences | LOW_BITS);
            // The product gathers the top bit of each byte into the top byte.
            mask << 8 | (zero_bytes >> 7).wrapping_mul(0x0102_0408_1020_4080) >> 56
        })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kernel_agrees_with_its_portable_twin() {
        for byte in 0..=u8::MAX {
            let block = std::array::from_fn(|at| {
                [byte, b':', byte, b'\n', b'a'][(at * at + usize::from(byte)) % 5]
            });
            assert_eq!(masks(&block), masks_portable(&block));
        }
    }

    #[test]
    fn marks_are_found_at_every_offset() {
        for length in 1..200 {
            let mut line = vec![b'a'; length];
            assert_eq!(find_marks(&line), (length, usize::MAX));
            (line[length / 2], line[length - 1]) = (b':', b':');
            line.extend(b"\n:\n");
            assert_eq!(find_marks(&line), (length, length / 2));
        }
    }
}
