//! Huge pages make a busy server faster, and an idle one several megabytes larger.

use std::sync::atomic::{AtomicBool, Ordering};

static IS_DEFERRED: AtomicBool = AtomicBool::new(false);

/// Keeps the process to small pages until [`allow_huge_pages`], unless it was started that way.
pub fn defer_huge_pages() {
    #[cfg(target_os = "linux")]
    if rustix::thread::transparent_huge_pages_are_disabled() == Ok(false) {
        let is_deferred = rustix::thread::disable_transparent_huge_pages(true).is_ok();
        IS_DEFERRED.store(is_deferred, Ordering::Relaxed);
    }
}

/// Undoes [`defer_huge_pages`].
pub fn allow_huge_pages() {
    if IS_DEFERRED.load(Ordering::Relaxed) && IS_DEFERRED.swap(false, Ordering::Relaxed) {
        #[cfg(target_os = "linux")]
        let _ = rustix::thread::disable_transparent_huge_pages(false);
    }
}
