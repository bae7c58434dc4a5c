//! Spreads a query's work over the cores that no other query has borrowed.
//!
//! A shared pool would make a small query wait behind the jobs of a large one. Here the query's own
//! thread always works, and it is joined only by threads that can start at once.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use parking_lot::Mutex;

use super::panics::catch_panic;
use super::{QueryContext, Result};

impl QueryContext<'_> {
    /// The results of `work` for all `items`, in their order, or the first error.
    pub fn map_in_parallel<'i, I: Sync, T: Send>(
        &self,
        items: &'i [I],
        work: impl Fn(&'i I) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        let results = Vec::from_iter(items.iter().map(|_| Mutex::new(None)));
        self.each_in_parallel(items.len(), &|index| {
            *results[index].lock() = Some(work(&items[index])?);
            Ok(())
        })?;
        Ok(results.into_iter().filter_map(Mutex::into_inner).collect())
    }

    /// Not generic, so that the threads' code is compiled once.
    fn each_in_parallel(
        &self,
        count: usize,
        work: &(dyn Fn(usize) -> Result<()> + Sync),
    ) -> Result<()> {
        let next = AtomicUsize::new(0);
        let first_failure = || {
            loop {
                let index = Some(next.fetch_add(1, Relaxed)).filter(|&index| index < count)?;
                if let Err(error) = self.budget.check().and_then(|()| catch_panic(|| work(index))?)
                {
                    next.store(count, Relaxed);
                    return Some((index, error));
                }
            }
        };
        thread::scope(|threads| {
            // A new thread inherits this one's low priority.
            let start_helper = |_| {
                let core = self.spare_cores.try_acquire().ok()?;
                let help = move || {
                    let _held_until_done = core;
                    first_failure()
                };
                thread::Builder::new().spawn_scoped(threads, help).ok()
            };
            let helpers: Vec<_> = (1..count).map_while(start_helper).collect();
            let own = first_failure();
            let others = helpers.into_iter().filter_map(|helper| {
                helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            });
            others
                .chain(own)
                .min_by_key(|(index, _)| *index)
                .map_or(Ok(()), |(_, error)| Err(error))
        })
    }
}
