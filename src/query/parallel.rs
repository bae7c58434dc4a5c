//! Spreads a query's work over the cores that no other query has borrowed.
//!
//! A shared pool would make a small query wait behind the jobs of a large one. Here the query's own
//! thread always works, and it is joined only by threads that can start at once.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use super::panics::catch_panic;
use super::{QueryContext, Result};

impl QueryContext<'_> {
    /// The results of `work` for all `items`, in their order, or the first error.
    pub fn map_in_parallel<'i, I: Sync, T: Send>(
        &self,
        items: &'i [I],
        work: impl Fn(&'i I) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        let next = AtomicUsize::new(0);
        let drain = || {
            let mut done = Vec::new();
            loop {
                let index = next.fetch_add(1, Relaxed);
                let Some(item) = items.get(index) else {
                    return done;
                };
                let result = self.budget.check().and_then(|()| catch_panic(|| work(item))?);
                if result.is_err() {
                    next.store(items.len(), Relaxed);
                }
                done.push((index, result));
            }
        };
        let mut results = thread::scope(|threads| {
            // A new thread inherits this one's low priority.
            let start_helper = |_| {
                let core = self.spare_cores.try_acquire().ok()?;
                let help = move || {
                    let _held_until_done = core;
                    drain()
                };
                thread::Builder::new().spawn_scoped(threads, help).ok()
            };
            let helpers: Vec<_> = (1..items.len()).map_while(start_helper).collect();
            let mut results = drain();
            for helper in helpers {
                let joined = helper.join();
                results.extend(joined.unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
            }
            results
        });
        results.sort_by_key(|(index, _)| *index);
        results.into_iter().map(|(_, result)| result).collect()
    }
}
