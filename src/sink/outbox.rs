//! A queue in front of a thread that may be slow. Whoever adds to it never waits.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::model::{Priority, lower_thread_priority};

/// What an item is taken to cost besides its content, so that empty ones are limited too.
const ITEM_BYTES: usize = 64;

/// Items in order. Past its limit the oldest are dropped, though never the only one.
pub struct Outbox<T> {
    name: &'static str,
    max_bytes: usize,
    state: Mutex<State<T>>,
    changed: Condvar,
}

struct State<T> {
    items: VecDeque<(T, usize)>,
    bytes: usize,
    dropped: u64,
    is_closed: bool,
    has_ended: bool,
}

impl<T: Send + 'static> Outbox<T> {
    /// Starts the thread `name`, which must return once [`Outbox::pop`] gives `None`.
    pub fn start(
        name: &'static str,
        max_bytes: usize,
        run: impl FnOnce(&Self) + Send + 'static,
    ) -> io::Result<Arc<Self>> {
        let state =
            State { items: [].into(), bytes: 0, dropped: 0, is_closed: false, has_ended: false };
        let outbox =
            Arc::new(Self { name, max_bytes, state: Mutex::new(state), changed: Condvar::new() });
        let shared = outbox.clone();
        std::thread::Builder::new().name(name.to_owned()).spawn(move || {
            lower_thread_priority(Priority::Flush);
            run(&shared);
            shared.state.lock().has_ended = true;
            shared.changed.notify_all();
        })?;
        Ok(outbox)
    }

    /// Adds an item that holds `bytes` of memory.
    pub fn push(&self, item: T, bytes: usize) {
        let mut state = self.state.lock();
        let dropped_before = state.dropped;
        while state.bytes + bytes + ITEM_BYTES > self.max_bytes && state.take().is_some() {
            state.dropped += 1;
        }
        state.bytes += bytes + ITEM_BYTES;
        state.items.push_back((item, bytes + ITEM_BYTES));
        let (dropped, was_empty) = (state.dropped, state.items.len() == 1);
        drop(state);
        if was_empty {
            self.changed.notify_all();
        }
        if dropped.checked_ilog2() > dropped_before.checked_ilog2() {
            log::warn!("the {} queue is full, so its oldest data is being dropped", self.name);
        }
    }

    /// Waits for the next item. `None` once it is closed and empty.
    pub fn pop(&self) -> Option<T> {
        let mut state = self.state.lock();
        self.changed.wait_while(&mut state, |state| state.items.is_empty() && !state.is_closed);
        state.take()
    }

    /// Waits before another attempt, or until it is closed. False if it was closed already.
    pub fn pause(&self, duration: Duration) -> bool {
        let mut state = self.state.lock();
        let was_open = !state.is_closed;
        self.changed.wait_while_for(&mut state, |state| !state.is_closed, duration);
        was_open
    }

    /// Whether it has been closed.
    pub fn is_closed(&self) -> bool {
        self.state.lock().is_closed
    }

    /// Whether it is less than half full.
    pub fn has_room(&self) -> bool {
        self.bytes() <= self.max_bytes / 2
    }

    /// Lets the thread finish what is queued, and waits for that until `deadline`.
    pub fn close(&self, deadline: Instant) {
        let mut state = self.state.lock();
        state.is_closed = true;
        self.changed.notify_all();
        self.changed.wait_while_until(&mut state, |state| !state.has_ended, deadline);
        if !state.has_ended {
            log::warn!("stopping without waiting longer for the {} queue", self.name);
        }
    }

    /// The memory of what is queued.
    pub fn bytes(&self) -> usize {
        self.state.lock().bytes
    }

    /// How many items were dropped for want of room.
    pub fn dropped(&self) -> u64 {
        self.state.lock().dropped
    }
}

impl<T> State<T> {
    fn take(&mut self) -> Option<T> {
        let (item, bytes) = self.items.pop_front()?;
        self.bytes -= bytes;
        Some(item)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn a_stalled_thread_gets_the_newest_items_in_order() {
        let (sender, taken) = mpsc::channel();
        let outbox = Outbox::start("test", 3 * (100 + ITEM_BYTES), move |outbox| {
            while outbox.pause(Duration::from_secs(60)) {}
            std::iter::from_fn(|| outbox.pop()).for_each(|item| sender.send(item).unwrap());
        })
        .unwrap();
        (0..10).for_each(|item| outbox.push(item, 100));
        outbox.close(Instant::now() + Duration::from_secs(60));
        assert_eq!((taken.iter().collect::<Vec<_>>(), outbox.dropped()), (vec![7, 8, 9], 7));
    }
}
