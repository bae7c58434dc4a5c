//! The memory that all acknowledged writes in progress share.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// The bytes that are taken. The limit comes with each call, since a reload can change it.
#[derive(Default)]
pub struct WriteBudget {
    taken: Mutex<usize>,
    released: Condvar,
}

/// One write's part of the budget, which it gives back when dropped.
pub struct Allowance<'a> {
    budget: &'a WriteBudget,
    bytes: usize,
    limit: usize,
}

impl WriteBudget {
    /// Waits for `wanted` bytes, or for the whole `limit` if that is less. `None` after `timeout`.
    pub fn take(&self, wanted: usize, limit: usize, timeout: Duration) -> Option<Allowance<'_>> {
        let (bytes, mut taken) = (wanted.min(limit), self.taken.lock());
        self.released.wait_while_for(&mut taken, |taken| *taken + bytes > limit, timeout);
        if *taken + bytes > limit {
            return None;
        }
        *taken += bytes;
        Some(Allowance { budget: self, bytes, limit })
    }
}

impl Allowance<'_> {
    /// Grows towards `wanted` bytes as far as it can without waiting, and gives its size.
    pub fn grow_to(&mut self, wanted: usize) -> usize {
        let mut taken = self.budget.taken.lock();
        let more = wanted.saturating_sub(self.bytes).min(self.limit.saturating_sub(*taken));
        *taken += more;
        self.bytes += more;
        self.bytes
    }
}

impl Drop for Allowance<'_> {
    fn drop(&mut self) {
        *self.budget.taken.lock() -= self.bytes;
        self.budget.released.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn allowances_together_stay_within_the_limit() {
        let budget = WriteBudget::default();
        let take = |wanted| budget.take(wanted, 100, Duration::ZERO);
        let (mut first, second) = (take(60).unwrap(), take(30).unwrap());
        assert!(take(20).is_none());
        assert_eq!(first.grow_to(90), 70);
        drop((first, second));
        assert_eq!(take(500).unwrap().grow_to(500), 100);
    }
}
