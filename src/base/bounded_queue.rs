//! A queue in front of a thread that may be slow. Whoever adds to it never waits.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::priority::{Priority, lower_thread_priority};
use super::throttle::LogThrottle;

/// What an item is taken to cost besides its content, so that empty ones are limited too.
const ITEM_BYTES: usize = 64;

/// Items in order. Past its limit the oldest data is dropped, though never the only item.
pub struct BoundedQueue<T> {
    name: &'static str,
    max_bytes: usize,
    state: Mutex<State<T>>,
    changed: Condvar,
}

struct State<T> {
    /// Control messages from among the data that was dropped. They are older than all of `items`.
    spared: VecDeque<Entry<T>>,
    items: VecDeque<Entry<T>>,
    bytes: usize,
    dropped: u64,
    drop_log: LogThrottle,
    is_closed: bool,
    has_ended: bool,
}

struct Entry<T> {
    item: T,
    bytes: usize,
    is_control: bool,
}

impl<T: Send + 'static> BoundedQueue<T> {
    /// Starts the thread `name`, which must return once [`BoundedQueue::pop`] gives `None`.
    pub fn start(
        name: &'static str,
        max_bytes: usize,
        run: impl FnOnce(&Self) + Send + 'static,
    ) -> io::Result<Arc<Self>> {
        let state = State {
            spared: VecDeque::new(),
            items: VecDeque::new(),
            bytes: 0,
            dropped: 0,
            drop_log: LogThrottle::default(),
            is_closed: false,
            has_ended: false,
        };
        let queue =
            Arc::new(Self { name, max_bytes, state: Mutex::new(state), changed: Condvar::new() });
        let shared = queue.clone();
        std::thread::Builder::new().name(name.to_owned()).spawn(move || {
            lower_thread_priority(Priority::Flush);
            run(&shared);
            shared.state.lock().has_ended = true;
            shared.changed.notify_all();
        })?;
        Ok(queue)
    }

    /// Adds data that holds `bytes` of memory.
    pub fn push(&self, item: T, bytes: usize) {
        self.add(Entry { item, bytes: bytes + ITEM_BYTES, is_control: false });
    }

    /// Adds a small message that tells the thread what to do. It is dropped only if such messages
    /// alone fill the queue.
    pub fn push_control(&self, item: T) {
        self.add(Entry { item, bytes: ITEM_BYTES, is_control: true });
    }

    fn add(&self, entry: Entry<T>) {
        let mut state = self.state.lock();
        let mut dropped = 0;
        while state.bytes + entry.bytes > self.max_bytes
            && let Some(oldest) = state.items.pop_front()
        {
            if oldest.is_control && state.spared.len() < self.max_bytes / ITEM_BYTES {
                state.spared.push_back(oldest);
            } else {
                state.bytes -= oldest.bytes;
                dropped += 1;
            }
        }
        state.bytes += entry.bytes;
        state.items.push_back(entry);
        let was_empty = state.items.len() == 1;
        drop(state);
        if was_empty {
            self.changed.notify_all();
        }
        if dropped > 0 {
            self.note_dropped(dropped, "it is full");
        }
    }

    /// Counts and logs `items` that had to be given up.
    pub fn note_dropped(&self, items: u64, cause: &str) {
        let mut state = self.state.lock();
        state.dropped += items;
        let is_due = state.drop_log.add(items).is_some();
        drop(state);
        if is_due {
            self.log_drops(cause);
        }
    }

    fn log_drops(&self, cause: &str) {
        log::warn!("the {} queue has dropped {} items so far: {cause}", self.name, self.dropped());
    }

    /// Waits for the next item. `None` once the queue is closed and empty.
    pub fn pop(&self) -> Option<T> {
        let mut state = self.state.lock();
        self.changed.wait_while(&mut state, |state| state.is_idle());
        state.take()
    }

    /// As [`BoundedQueue::pop`], but also `None` once `timeout` has passed.
    pub fn pop_within(&self, timeout: Duration) -> Option<T> {
        let mut state = self.state.lock();
        self.changed.wait_while_for(&mut state, |state| state.is_idle(), timeout);
        state.take()
    }

    /// Waits before another attempt, or until the queue is closed. False if it was closed already.
    pub fn pause(&self, duration: Duration) -> bool {
        let mut state = self.state.lock();
        let was_open = !state.is_closed;
        self.changed.wait_while_for(&mut state, |state| !state.is_closed, duration);
        was_open
    }

    pub fn is_closed(&self) -> bool {
        self.state.lock().is_closed
    }

    /// Whether the queue is at most half full.
    pub fn has_room(&self) -> bool {
        self.bytes() <= self.max_bytes / 2
    }

    /// Lets the thread finish what is queued, and waits for that until `deadline`.
    pub fn close(&self, deadline: Instant) {
        let mut state = self.state.lock();
        state.is_closed = true;
        self.changed.notify_all();
        self.changed.wait_while_until(&mut state, |state| !state.has_ended, deadline);
        let (has_ended, unsent) = (state.has_ended, state.spared.len() + state.items.len());
        state.dropped += unsent as u64;
        let has_unlogged_drops = state.drop_log.take().is_some();
        drop(state);
        if unsent > 0 {
            self.log_drops(&format!("{unsent} were still waiting at the stop"));
        } else if has_unlogged_drops {
            self.log_drops("that is the total at the stop");
        }
        if !has_ended {
            log::warn!("stopping without waiting longer for the {} queue", self.name);
        }
    }

    pub fn bytes(&self) -> usize {
        self.state.lock().bytes
    }

    pub fn dropped(&self) -> u64 {
        self.state.lock().dropped
    }
}

impl<T> State<T> {
    fn is_idle(&self) -> bool {
        self.spared.is_empty() && self.items.is_empty() && !self.is_closed
    }

    fn take(&mut self) -> Option<T> {
        let entry = self.spared.pop_front().or_else(|| self.items.pop_front())?;
        self.bytes -= entry.bytes;
        Some(entry.item)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    /// What a thread that was stalled throughout `fill` gets, and how many items were dropped.
    fn after_stall(max_bytes: usize, fill: impl FnOnce(&BoundedQueue<i32>)) -> (Vec<i32>, u64) {
        let (sender, taken) = mpsc::channel();
        let queue = BoundedQueue::start("test", max_bytes, move |queue| {
            while queue.pause(Duration::from_secs(60)) {}
            std::iter::from_fn(|| queue.pop()).for_each(|item| sender.send(item).unwrap());
        })
        .unwrap();
        fill(&queue);
        queue.close(Instant::now() + Duration::from_secs(60));
        (taken.iter().collect(), queue.dropped())
    }

    #[test]
    fn a_stalled_thread_gets_the_newest_items_in_order() {
        let fill = |queue: &BoundedQueue<i32>| (0..10).for_each(|item| queue.push(item, 100));
        assert_eq!(after_stall(3 * (100 + ITEM_BYTES), fill), (vec![7, 8, 9], 7));
    }

    #[test]
    fn control_messages_keep_their_places_when_data_is_dropped() {
        let fill = |queue: &BoundedQueue<i32>| {
            for item in 1..=4 {
                queue.push(item, 1000);
                queue.push_control(-item);
            }
        };
        assert_eq!(after_stall(2500, fill), (vec![-1, -2, 3, -3, 4, -4], 2));
    }

    #[test]
    fn control_messages_are_limited_too() {
        let fill = |queue: &BoundedQueue<i32>| (0..100).for_each(|item| queue.push_control(item));
        assert_eq!(after_stall(3 * ITEM_BYTES, fill), (vec![0, 1, 2, 99], 96));
    }
}
