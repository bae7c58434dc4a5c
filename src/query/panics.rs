//! Lets a query fail alone when it panics.
//!
//! A panic anywhere else ends the process. Code that runs here may hold shared locks for reading
//! only: the locks are not poisoned, so an unwound write would go unnoticed.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::{QueryError, QueryFault, Result};

thread_local! {
    static IS_CATCHING: Cell<bool> = const { Cell::new(false) };
}

/// Whether a panic on this thread would now fail a query and nothing else.
pub fn is_panic_caught() -> bool {
    IS_CATCHING.get()
}

/// Runs `work`, and turns a panic into an error.
pub(super) fn catch_panic<T>(work: impl FnOnce() -> T) -> Result<T> {
    let was_catching = IS_CATCHING.replace(true);
    let outcome = catch_unwind(AssertUnwindSafe(work));
    IS_CATCHING.set(was_catching);
    outcome.map_err(|_| {
        QueryError::new(QueryFault::Panic, "the request met a bug in sketchd")
            .advise("the server's log has the details, and no data was lost")
    })
}
