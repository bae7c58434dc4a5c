//! Which batch goes to which server, and when. It does no I/O.
//!
//! A batch is *bound* to a server that may have stored it, and otherwise *free* to go to any.
//! A server remembers only the highest number that it has stored of each session. So free batches are
//! offered one at a time and oldest first, and a server gets none while one is bound to it.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use serde::Serialize;

use super::spool::SpoolFile;
use crate::base::Millis;
use crate::base::net::backoff;

const HEARTBEAT_EVERY: Duration = Duration::from_secs(10);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// What a server's thread is to do next.
#[derive(Debug, PartialEq)]
pub enum Task {
    Send(SpoolFile),
    /// Sends a heartbeat, which also finds out whether a server is back, without holding up a batch.
    Heartbeat,
    /// Waits until this time or a change.
    Wait(Instant),
}

/// Totals since the start.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Totals {
    pub delivered: u64,
    pub dropped: u64,
    pub set_aside: u64,
    pub last_set_aside: Option<String>,
    pub windows_rejected: u64,
}

/// The state of one server.
pub struct Route {
    /// The batches that may go nowhere else.
    pub bound: BTreeSet<SpoolFile>,
    /// Why the latest request failed, if it did.
    pub problem: Option<String>,
    pub failures: u64,
    pub failed_at: Option<Instant>,
    /// When the next retry or heartbeat is due.
    due: Instant,
    failures_in_a_row: u32,
}

/// The batches that wait, and the state of each server.
pub struct Queue {
    free: BTreeSet<SpoolFile>,
    /// The free batch that is being sent now.
    offered: Option<SpoolFile>,
    pub routes: Vec<Route>,
    pub bytes: u64,
    pub totals: Totals,
}

impl Queue {
    pub fn new(servers: usize, now: Instant) -> Self {
        let route = |_| Route {
            bound: BTreeSet::new(),
            problem: None,
            failures: 0,
            failed_at: None,
            due: now,
            failures_in_a_row: 0,
        };
        let routes = (0..servers).map(route).collect();
        Self { free: BTreeSet::new(), offered: None, routes, bytes: 0, totals: Totals::default() }
    }

    /// Adds a batch that is free, or bound to `server`.
    pub fn add(&mut self, file: SpoolFile, server: Option<usize>) {
        self.bytes += file.bytes;
        server.map_or(&mut self.free, |server| &mut self.routes[server].bound).insert(file);
    }

    /// Gives up the oldest free batches until the rest fit, though never the newest.
    pub fn shed(&mut self, max_bytes: u64) -> Vec<SpoolFile> {
        let mut shed = Vec::new();
        while self.bytes > max_bytes
            && self.free.len() > 1
            && let Some(oldest) = self.free.pop_first()
        {
            self.bytes -= oldest.bytes;
            self.totals.dropped += 1;
            shed.push(oldest);
        }
        shed
    }

    /// The server's next task. Pass a batch that it gives to [`Queue::take`] before asking again.
    pub fn next(&mut self, server: usize, now: Instant) -> Task {
        let is_open = |route: &Route| route.problem.is_none() && route.bound.is_empty();
        if self.offered.is_none() && self.routes.iter().position(is_open) == Some(server) {
            self.offered = self.free.pop_first();
            if let Some(file) = self.offered {
                return Task::Send(file);
            }
        }
        let route = &self.routes[server];
        match route.bound.first() {
            Some(&file) if route.problem.is_none() || now >= route.due => Task::Send(file),
            None if now >= route.due => Task::Heartbeat,
            _ => Task::Wait(route.due),
        }
    }

    /// Removes a batch that [`Queue::next`] gave. If it is not finished with, add it again at once.
    pub fn take(&mut self, file: &SpoolFile, server: usize) {
        self.bytes -= file.bytes;
        if !self.routes[server].bound.remove(file) {
            debug_assert_eq!(self.offered, Some(*file), "a batch is either bound or offered");
            self.offered = None;
        }
    }

    /// Notes that the server has answered. Only taking a batch proves that it has got over its failures.
    pub fn succeed(&mut self, server: usize, took_batch: bool, now: Instant) {
        let is_idle = self.free.is_empty();
        let route = &mut self.routes[server];
        (route.problem, route.due) = (None, now + HEARTBEAT_EVERY);
        if took_batch || is_idle {
            route.failures_in_a_row = 0;
        }
    }

    /// Backs off. `jitter`, from 0 to 1, keeps a fleet from coming back all at once.
    pub fn fail(&mut self, server: usize, problem: String, jitter: f64, now: Instant) {
        let route = &mut self.routes[server];
        (route.problem, route.failed_at) = (Some(problem), Some(now));
        route.failures += 1;
        let pause = backoff(FIRST_PAUSE, LONGEST_PAUSE, route.failures_in_a_row);
        route.due = now + pause.mul_f64(0.5 + jitter / 2.0);
        route.failures_in_a_row = route.failures_in_a_row.saturating_add(1);
    }

    /// Makes every failing server due for a retry now.
    pub fn hurry(&mut self, now: Instant) {
        let failing = self.routes.iter_mut().filter(|route| route.problem.is_some());
        failing.for_each(|route| route.due = now);
    }

    pub fn len(&self) -> usize {
        let bound: usize = self.routes.iter().map(|route| route.bound.len()).sum();
        self.free.len() + usize::from(self.offered.is_some()) + bound
    }

    /// When the oldest batch besides `except` was made.
    pub fn oldest(&self, except: Option<&SpoolFile>) -> Option<Millis> {
        let bound = self.routes.iter().flat_map(|route| route.bound.iter().take(2));
        let candidates = bound.chain(self.free.first()).chain(&self.offered);
        candidates.filter(|&file| Some(file) != except).map(|file| file.made).min()
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::model::BatchId;

    fn file(number: u64) -> SpoolFile {
        SpoolFile {
            made: Millis(number as i64),
            id: BatchId { stream: 1, number },
            bound_to: None,
            bytes: 10,
        }
    }

    /// Three servers that keep only a highest number, and fail in every way at any moment.
    #[test]
    fn every_batch_is_stored_once_whatever_fails() {
        for seed in 0..200 {
            let (mut random, mut now) = (SmallRng::seed_from_u64(seed), Instant::now());
            let mut queue = Queue::new(3, now);
            let (mut highest, mut in_flight, mut stored) = ([0; 3], [None, None, None], Vec::new());
            for step in 1..5000 {
                if step <= 400 && step % 4 == 0 {
                    queue.add(file(step / 4), None);
                }
                now += Duration::from_millis(random.random_range(0..2000));
                let (server, luck) = (random.random_range(0..3), random.random_range(0..6));
                match in_flight[server].take() {
                    None => in_flight[server] = Some(queue.next(server, now)),
                    Some(Task::Wait(_)) => {}
                    Some(Task::Heartbeat) if luck < 2 => {
                        queue.fail(server, "down".into(), 0.5, now)
                    }
                    Some(Task::Heartbeat) => queue.succeed(server, false, now),
                    Some(Task::Send(sent)) => {
                        let (is_refused, is_written, is_heard) = (luck == 0, luck > 1, luck > 2);
                        if is_written && sent.id.number > highest[server] {
                            highest[server] = sent.id.number;
                            stored.push(sent.id.number);
                        }
                        queue.take(&sent, server);
                        if is_heard {
                            queue.succeed(server, true, now);
                            continue;
                        }
                        let is_bound = sent.bound_to.is_some() || !is_refused;
                        let kept = SpoolFile { bound_to: is_bound.then_some(0), ..sent };
                        queue.add(kept, is_bound.then_some(server));
                        queue.fail(server, "down".into(), 0.5, now);
                    }
                }
            }
            stored.sort_unstable();
            assert_eq!((stored, queue.len(), queue.bytes), ((1..=100).collect(), 0, 0), "{seed}");
        }
    }

    #[test]
    fn a_full_spool_gives_up_its_oldest_free_batches() {
        let mut queue = Queue::new(1, Instant::now());
        queue.add(file(1), Some(0));
        (2..=5).for_each(|number| queue.add(file(number), None));
        assert_eq!(queue.shed(30), [file(2), file(3)]);
        assert_eq!(queue.shed(0), [file(4)]);
        assert_eq!(
            (queue.len(), queue.oldest(None), queue.totals.dropped),
            (2, Some(Millis(1)), 3)
        );
    }

    #[test]
    fn pauses_double_up_to_a_limit() {
        let now = Instant::now();
        let mut queue = Queue::new(1, now);
        for millis in [100, 200, 400, 800, 1600, 3200, 6400, 10_000, 10_000] {
            queue.fail(0, "down".into(), 1.0, now);
            assert_eq!(queue.next(0, now), Task::Wait(now + Duration::from_millis(millis)));
        }
    }
}
