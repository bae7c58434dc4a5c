//! Huge pages make a busy server a quarter larger, and in a virtual machine no faster.

/// Keeps the process to small pages, on systems that would give it huge ones unasked.
pub fn avoid_huge_pages() {
    #[cfg(linux_calls)]
    let _ = rustix::thread::disable_transparent_huge_pages(true);
}
