//! Keeps a flood of events from flooding the log, without losing count of them.

use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_secs(10);

/// Counts events of one kind between two lines of the log.
#[derive(Debug, Default)]
pub struct LogThrottle {
    unlogged: u64,
    logged_at: Option<Instant>,
}

impl LogThrottle {
    /// Counts `events` more. Gives the number that are not logged yet, if there are any and it is time to log them.
    pub fn add(&mut self, events: u64) -> Option<u64> {
        self.unlogged = self.unlogged.saturating_add(events);
        let is_due = self.logged_at.is_none_or(|at| at.elapsed() >= INTERVAL);
        if is_due { self.take() } else { None }
    }

    /// Gives the number of events that are not logged yet, if there are any, however soon it is.
    pub fn take(&mut self) -> Option<u64> {
        if self.unlogged == 0 {
            return None;
        }
        self.logged_at = Some(Instant::now());
        Some(std::mem::take(&mut self.unlogged))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_events_are_logged_at_once_and_none_goes_uncounted() {
        let mut throttle = LogThrottle::default();
        let logged = [0, 2, 3, 4].map(|events| throttle.add(events));
        assert_eq!((logged, throttle.take()), ([None, Some(2), None, None], Some(7)));
    }
}
