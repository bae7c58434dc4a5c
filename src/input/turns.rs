//! Lets threads that work side by side take one step in the order of their tickets.

use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Condvar, Mutex};

/// How often a thread looks before it sleeps. A turn takes microseconds, and so does waking up.
const SPINS: usize = 2000;

/// Tickets count from 0, and each must be waited for once.
#[derive(Default)]
pub struct Turns {
    current: AtomicU64,
    sleeping: Mutex<()>,
    changed: Condvar,
}

/// Passes the turn on when it is dropped.
pub struct Turn<'a>(&'a Turns);

impl Turns {
    /// Waits until every earlier ticket has had its turn.
    pub fn wait_for(&self, ticket: u64) -> Turn<'_> {
        let must_wait = || self.current.load(Ordering::Acquire) != ticket;
        for _ in 0..SPINS {
            if !must_wait() {
                return Turn(self);
            }
            std::hint::spin_loop();
        }
        self.changed.wait_while(&mut self.sleeping.lock(), |()| must_wait());
        Turn(self)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let sleeping = self.0.sleeping.lock();
        self.0.current.fetch_add(1, Ordering::Release);
        drop(sleeping);
        self.0.changed.notify_all();
    }
}
