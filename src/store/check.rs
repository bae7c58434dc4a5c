//! Verifies every record, and rebuilds a damaged store from those that are sound.

use std::collections::BTreeMap;

use super::engine::{Durability, Engine, Snapshot};
use super::keys::{self, WindowKey};
use super::scan::Scan;
use super::{Store, StoreError, WriterState, marks, record};
use crate::model::Event;

/// A rebuild commits after this much.
const COPY_BYTES: usize = 16 << 20;

/// What a store holds.
#[derive(Debug, Default)]
pub struct CheckReport {
    /// Series in the index.
    pub series: usize,
    /// Sound windows and their bytes, by window length in seconds.
    pub windows: BTreeMap<i64, (u64, u64)>,
    /// Sound events.
    pub events: u64,
    /// Records that do not decode, and stretches of files that cannot be read. The log names them.
    pub damaged: u64,
}

impl Store {
    /// Reads and decodes everything.
    pub fn check(&self) -> Result<CheckReport, StoreError> {
        let manifest = self.writer.lock().manifest.clone();
        let tiers: BTreeMap<_, _> = manifest
            .ladders
            .iter()
            .flat_map(|ladder| &ladder.tiers)
            .map(|tier| (tier.id, tier.length))
            .collect();
        let mut report =
            CheckReport { series: self.catalog.read().len(), ..CheckReport::default() };
        self.for_each_sound(&*self.engine.snapshot()?, |key, value| {
            report.events += u64::from(key.first() == Some(&keys::EVENTS));
            if let Some(&length) = WindowKey::decode(key).and_then(|key| tiers.get(&key.tier)) {
                let (count, bytes) = report.windows.entry(length).or_default();
                (*count, *bytes) = (*count + 1, *bytes + value.len() as u64);
            }
            Ok(())
        })?;
        Ok(CheckReport { damaged: self.damage.count(), ..report })
    }

    /// Rewrites the store without what is damaged. It needs room for a second copy while it runs.
    pub fn repair(&self) -> Result<(), StoreError> {
        self.rebuild(&mut self.writer.lock())
    }

    /// A compaction that meets damage stops all writes, and would meet it again. Other results pass through.
    pub(super) fn repair_if_damaged(
        &self,
        state: &mut WriterState,
        result: Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        let Err(StoreError::Damaged(cause)) = result else {
            return result;
        };
        self.damage.report(format_args!("{cause}"));
        let usage = self.space.usage().unwrap_or_default();
        if usage.free_bytes < usage.disk_bytes {
            return Err(StoreError::Damaged(format!(
                "{cause}; rebuilding it needs room for a second copy"
            )));
        }
        log::warn!("rebuilding the store without its damaged parts");
        self.rebuild(state)
    }

    fn rebuild(&self, state: &mut WriterState) -> Result<(), StoreError> {
        self.engine.rebuild(&|old: &dyn Snapshot, new: &dyn Engine| {
            let (mut transaction, mut bytes) = (new.begin(), 0);
            self.for_each_sound(old, |key, value| {
                transaction.put(key, value);
                bytes += key.len() + value.len();
                if bytes < COPY_BYTES {
                    return Ok(());
                }
                bytes = 0;
                std::mem::replace(&mut transaction, new.begin()).commit(Durability::Buffered)
            })?;
            // The copies in memory are whole, whatever has happened to the files since they were read.
            let (catalog, mut scratch) = (self.catalog.read(), Vec::new());
            (0..catalog.len() as u32)
                .for_each(|index| _ = catalog.write(index, &mut scratch, &mut *transaction));
            state.manifest.write(&mut *transaction);
            transaction.commit(Durability::Synced)
        })
    }

    /// Visits the records besides the catalog and the manifest that decode, and reports those that do not.
    fn for_each_sound(
        &self,
        snapshot: &dyn Snapshot,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        let mut scan = Scan::new(snapshot, &self.damage);
        scan.seek(&[]);
        while let Some((key, value)) = scan.entry()? {
            let decoded = match key.first() {
                Some(&keys::WINDOWS | &keys::GAUGES) => {
                    Some(record::decode(value, 0).map(drop).map_err(|error| error.to_string()))
                }
                Some(&keys::EVENTS) => Some(
                    serde_json::from_slice::<Event>(value)
                        .map(drop)
                        .map_err(|error| error.to_string()),
                ),
                Some(&keys::MARKS) => {
                    Some(marks::decode(value).map(drop).ok_or_else(|| "it is malformed".to_owned()))
                }
                Some(&keys::CHANGES) => Some(Ok(())),
                _ => None,
            };
            match decoded {
                Some(Ok(())) => visit(key, value)?,
                Some(Err(error)) => {
                    self.damage.report(format_args!("{}: {error}", self.describe(key)))
                }
                None => {}
            }
            scan.advance();
        }
        Ok(())
    }

    fn describe(&self, key: &[u8]) -> String {
        let catalog = self.catalog.read();
        match WindowKey::decode(key).and_then(|key| Some((catalog.by_id(key.series)?, key.start))) {
            Some((series, start)) => format!("the window at {start} of {series}"),
            None => format!("the record {}", key.escape_ascii()),
        }
    }
}
