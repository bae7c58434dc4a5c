//! The series behind each handle, in a table that batches share, so that a flush copies no names.
//!
//! A shared table cannot change. So new series wait in a second one, and sealing moves them over.

use std::ops::ControlFlow;
use std::sync::Arc;

use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};

use crate::model::{Selector, SeriesRef, SeriesTable, Unit};

/// How many series are searched or copied before new ones may be added again.
pub const READ_AT_ONCE: usize = 2048;

/// A list of distinct series that only grows. Its lock is taken after those of a memtable.
#[derive(Default)]
pub struct SeriesNames(RwLock<Names>);

#[derive(Default)]
pub struct Names {
    shared: Arc<SeriesTable>,
    /// The series from the handle `first_recent` on. While they are being moved, some are in both tables.
    recent: SeriesTable,
    first_recent: u32,
}

impl Names {
    pub fn get(&self, series: SeriesRef<'_>) -> Option<u32> {
        let (kind, text, hash) = (series.kind, series.text.as_bytes(), series.table_hash());
        let recent = || Some(self.first_recent + self.recent.get_hashed(hash, kind, text)?);
        self.shared.get_hashed(hash, kind, text).or_else(recent)
    }

    pub fn at(&self, handle: u32) -> SeriesRef<'_> {
        match handle.checked_sub(self.first_recent) {
            Some(index) => self.recent.at(index),
            None => self.shared.at(handle),
        }
    }

    /// Adds a series that is not here yet, if it would fit in one table with all the others.
    pub fn push(&mut self, series: SeriesRef<'_>) -> Option<u32> {
        u32::try_from(self.heap_bytes()).ok()?;
        Some(self.first_recent + self.recent.push(series)?)
    }

    pub fn len(&self) -> usize {
        self.first_recent as usize + self.recent.len()
    }

    pub fn heap_bytes(&self) -> usize {
        self.shared.heap_bytes() + self.recent.heap_bytes()
    }
}

impl From<SeriesTable> for SeriesNames {
    fn from(table: SeriesTable) -> Self {
        let first_recent = table.len() as u32;
        Self(RwLock::new(Names { shared: table.into(), first_recent, ..Names::default() }))
    }
}

impl SeriesNames {
    pub fn read(&self) -> RwLockReadGuard<'_, Names> {
        self.0.read()
    }

    pub fn write(&self) -> RwLockWriteGuard<'_, Names> {
        self.0.write()
    }

    /// Visits each selected series whose handle `keep` accepts. `keep` runs without the lock.
    pub fn find(
        &self,
        selector: &Selector,
        keep: impl Fn(u32) -> bool,
        mut visit: impl FnMut(SeriesRef<'_>),
    ) {
        let names = self.read();
        let larger =
            if names.recent.len() > names.shared.len() { &names.recent } else { &names.shared };
        let (search, length, mut found) = (larger.plan_search(selector), names.len(), Vec::new());
        drop(names);
        for first in (0..length).step_by(READ_AT_ONCE) {
            let (names, end) = (self.read(), first + READ_AT_ONCE);
            let split = names.first_recent as usize;
            for (table, offset, indexes) in [
                (&*names.shared, 0, first..end.min(split)),
                (
                    &names.recent,
                    names.first_recent,
                    first.saturating_sub(split)..end.saturating_sub(split),
                ),
            ] {
                let _ = table.search(&search, indexes, |index| {
                    found.push(offset + index);
                    ControlFlow::Continue(())
                });
            }
            drop(names);
            found.retain(|&handle| keep(handle));
            let names = self.read();
            found.drain(..).for_each(|handle| visit(names.at(handle)));
        }
    }

    /// The table for a batch of these series, and whether their handles are its indexes. If not, their places are.
    ///
    /// Only the flush thread calls it.
    pub fn table_for(&self, members: &[(u32, Unit)]) -> (Arc<SeriesTable>, bool) {
        if members.len() >= self.read().len() / 2 {
            return (self.share(members), true);
        }
        // A batch is charged for its whole table while it waits for the disk, so a small one has its own.
        let mut table = SeriesTable::default();
        for members in members.chunks(READ_AT_ONCE) {
            let names = self.read();
            for &(handle, unit) in members {
                if let Some(index) = table.push(names.at(handle)) {
                    table.set_unit(index, unit);
                }
            }
        }
        (table.into(), false)
    }

    /// The shared table, once it has every series and these units.
    fn share(&self, units: &[(u32, Unit)]) -> Arc<SeriesTable> {
        let names = self.read();
        let (shared, has_recent) = (names.shared.clone(), !names.recent.is_empty());
        drop(names);
        if !has_recent && units.iter().all(|&(handle, unit)| shared.unit(handle) == unit) {
            return shared;
        }
        if Arc::strong_count(&shared) > 2 {
            // An earlier batch still has it.
            let copy = Arc::new(SeriesTable::clone(&shared));
            self.write().shared = copy;
        }
        drop(shared);
        while !self.move_some_recent() {}
        for units in units.chunks(16 * READ_AT_ONCE) {
            let mut names = self.write();
            let table = Arc::make_mut(&mut names.shared);
            units.iter().for_each(|&(handle, unit)| table.set_unit(handle, unit));
        }
        self.read().shared.clone()
    }

    /// Copies a few recent series to the shared table, which no batch has. True once it has them all.
    fn move_some_recent(&self) -> bool {
        let mut names = self.write();
        let Names { shared, recent, first_recent } = &mut *names;
        let table = Arc::make_mut(shared);
        if table.is_empty() {
            std::mem::swap(table, recent);
        }
        let moved = table.len() - *first_recent as usize;
        for index in (moved..recent.len()).take(READ_AT_ONCE / 8) {
            // `Names::push` has made sure that they fit.
            table.push(recent.at(index as u32));
        }
        let is_done = moved + READ_AT_ONCE / 8 >= recent.len();
        if is_done {
            (*first_recent, *recent) = (table.len() as u32, SeriesTable::default());
        }
        RwLockWriteGuard::unlock_fair(names);
        is_done
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{MetricType, SeriesKey};

    #[test]
    fn handles_hold_while_batches_share_the_table() {
        let key = |n: u32| SeriesKey::new(MetricType::Timer, &format!("s{n}"), []);
        let (names, mut batches) = (SeriesNames::default(), Vec::new());
        for (round, handles) in
            [0..3000, 3000..3001, 3001..5500, 5500..5500].into_iter().enumerate()
        {
            for handle in handles.clone() {
                assert_eq!(names.write().push(key(handle).as_ref()), Some(handle));
            }
            let mut found = 0;
            names.find(&"s*00".parse().unwrap(), |handle| handle != 100, |_| found += 1);
            assert_eq!(found, (handles.end - 1) / 100 - 1);

            let unit = [Unit::None, Unit::Milliseconds][round % 2];
            let (table, is_by_handle) =
                names.table_for(&Vec::from_iter((0..handles.end).map(|it| (it, unit))));
            assert!(is_by_handle);
            batches.push((table, handles.end, unit));
        }
        for (table, length, unit) in batches {
            assert_eq!(table.len(), length as usize);
            for handle in 0..length {
                assert_eq!((table.at(handle), table.unit(handle)), (key(handle).as_ref(), unit));
                assert_eq!(names.read().get(key(handle).as_ref()), Some(handle));
            }
        }
        let (own, is_by_handle) = names.table_for(&[(7, Unit::None)]);
        assert_eq!((own.len(), own.at(0), is_by_handle), (1, key(7).as_ref(), false));
    }
}
