//! What a daemon owes the system that runs it.

use std::io::Write;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sd_notify::NotifyState;

/// `EX_SOFTWARE`, from `sysexits.h`.
const EXIT_PANICKED: i32 = 70;

/// Makes a panic on any thread end the process, so that it is restarted and not left half alive.
pub fn exit_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        log::error!("a thread has died, so sketchd is stopping");
        std::process::exit(EXIT_PANICKED);
    }));
}

/// Connections and the store's files need more than the 1,024 descriptors that a shell starts with.
pub fn raise_file_limit() {
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        log::debug!("cannot raise the limit on open files: {error}");
    }
}

/// Tells systemd, and scripts that wait for statsd's words.
pub fn announce_ready() {
    // A closed standard output is no reason to stop.
    let _ = writeln!(std::io::stdout(), "server is up");
    if let Err(error) = sd_notify::notify(&[NotifyState::Ready]) {
        log::warn!("cannot notify systemd: {error}");
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    /// Runs itself as a child process, in which a thread dies.
    #[test]
    fn a_thread_that_dies_ends_the_process() {
        const IS_CHILD: &str = "SKETCHD_TEST_DYING_THREAD";
        if std::env::var_os(IS_CHILD).is_some() {
            super::exit_on_panic();
            let _ = std::thread::spawn(|| panic!("on purpose")).join();
        } else {
            let mut child = Command::new(std::env::current_exe().unwrap());
            child.arg("a_thread_that_dies_ends_the_process").env(IS_CHILD, "1");
            assert_eq!(child.output().unwrap().status.code(), Some(super::EXIT_PANICKED));
        }
    }
}
