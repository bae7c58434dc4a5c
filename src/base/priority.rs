//! Lets the receive threads go first when cores are scarce.

/// What is added to a thread's niceness. Raising the receivers' priority instead would take privileges.
#[derive(Clone, Copy)]
pub enum Priority {
    /// Sealing and writing, which must keep up but can wait.
    Flush = 8,
    /// Queries, which must never cost datagrams.
    Query = 12,
}

/// Lowers the calling thread's priority. Only Linux has one for each thread.
pub fn lower_thread_priority(priority: Priority) {
    #[cfg(linux_calls)]
    if let Ok(base) = rustix::process::getpriority_process(Some(rustix::process::getpid())) {
        let niceness = (base + priority as i32).min(19);
        if let Err(error) =
            rustix::process::setpriority_process(Some(rustix::thread::gettid()), niceness)
        {
            log::debug!("cannot lower a thread's priority: {error}");
        }
    }
    #[cfg(not(linux_calls))]
    let _ = priority;
}
