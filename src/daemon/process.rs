//! The process as a whole: panics, the limit on open files, and telling systemd that it is ready.

use std::io::Write;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sd_notify::NotifyState;

/// `EX_SOFTWARE`, from `sysexits.h`.
const EXIT_PANICKED: i32 = 70;

/// Makes a panic on any thread end the process, so that it is restarted and not left half alive.
/// Only a query or an export fails alone, since it changes nothing.
pub fn exit_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        if crate::query::is_panic_caught() {
            log::error!("a query or export has failed on a bug, and sketchd goes on");
            return;
        }
        log::error!("a thread has died, so sketchd is stopping");
        std::process::exit(EXIT_PANICKED);
    }));
}

/// Raises the limit on open files: connections and the store need more than a shell's usual 1,024.
pub fn raise_file_limit() {
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        log::debug!("cannot raise the limit on open files: {error}");
    }
}

/// Tells systemd that the server is ready, and prints statsd's line for scripts that wait for it.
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
    use std::sync::Barrier;

    use super::*;
    use crate::http::ApiError;
    use crate::query::{Engine, Options, Output, QueryContext, QueryError, Settings, pipeline};
    use crate::testing::Fixture;

    /// Runs `body` under [`exit_on_panic`] in a child process, which is the test `name` again.
    fn exit_status_of(name: &str, body: impl FnOnce()) -> Option<i32> {
        const IS_CHILD: &str = "SKETCHD_TEST_PANICKING_CHILD";
        if std::env::var_os(IS_CHILD).is_some() {
            exit_on_panic();
            body();
            std::process::exit(SURVIVED);
        }
        let mut child = Command::new(std::env::current_exe().unwrap());
        let output = child.args([name, "--nocapture"]).env(IS_CHILD, "1").output().unwrap();
        eprintln!("{}", String::from_utf8_lossy(&output.stderr));
        output.status.code()
    }

    const SURVIVED: i32 = 42;

    #[test]
    fn a_thread_that_dies_ends_the_process() {
        let status = exit_status_of("a_thread_that_dies_ends_the_process", || {
            let _ = std::thread::spawn(|| panic!("on purpose")).join();
        });
        assert_eq!(status, Some(EXIT_PANICKED));
    }

    /// Panics on the query's thread and, if there is a spare core, on a helper as well.
    fn panic_in_parallel(context: &QueryContext<'_>) -> Result<Vec<()>, QueryError> {
        let threads = std::thread::available_parallelism().map_or(1, usize::from).min(2);
        let barrier = Barrier::new(threads);
        context.map_in_parallel(&vec![(); threads], |()| {
            barrier.wait();
            panic!("on purpose")
        })
    }

    #[test]
    fn a_query_that_panics_fails_alone() {
        let status = exit_status_of("a_query_that_panics_fails_alone", || {
            let fixture = Fixture::new();
            fixture.receive(b"open:7|c");
            let settings = Settings { max_concurrent: 1, ..Settings::default() };
            let engine = Engine::new(fixture.db.clone(), &settings).unwrap();
            let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build();
            runtime.unwrap().block_on(async {
                let errors = [
                    engine.run::<()>(|_| panic!("on purpose")).await.unwrap_err(),
                    engine.run(panic_in_parallel).await.unwrap_err(),
                    engine.catch_panic::<()>(|| panic!("as an export would")).unwrap_err(),
                ];
                assert_eq!(errors.map(|error| ApiError::from(error).status.as_u16()), [500; 3]);
                let answer = engine
                    .run(|context| pipeline::evaluate(context, "'open'", &Options::default()));
                let output = answer.await.unwrap().output;
                assert!(matches!(output, Output::Series(all) if all[0].points[0].value == 7.0));
            });
            let status = engine.status();
            assert_eq!((status.panics, status.failed, status.memory_bytes), (3, 2, 0));
        });
        assert_eq!(status, Some(SURVIVED));
    }
}
