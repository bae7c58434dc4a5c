//! Prefetches memory into the cache on x86-64, and does nothing elsewhere.
#![allow(unsafe_code, reason = "calling a function with a target feature")]

/// Starts to bring what `address` points to into the cache, without waiting for it.
#[inline(always)]
pub fn prefetch<T>(address: *const T) {
    #[cfg(x86_kernels)]
    // SAFETY: every x86-64 processor has SSE, and a prefetch neither reads nor faults, whatever the address.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(not(x86_kernels))]
    let _ = address;
}

/// The group of `size` items with this `number`, or none if it lies past the end. For looking ahead.
#[inline(always)]
pub fn nth_group<T>(items: &[T], size: usize, number: usize) -> &[T] {
    items.chunks(size).nth(number).unwrap_or_default()
}
