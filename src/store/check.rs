//! Verifies every record, and rebuilds a damaged store from those that are valid.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::keys;
use super::kv::Durability;
use super::manifest::Manifest;
use super::scan::Scan;
use super::windows::{self, record};
use super::{Store, StoreError, WriterState, delivery_offsets, directory};
use crate::model::Event;

/// After a rebuild, the names of series are written again this many at a time.
const NAMES_IN_A_COMMIT: usize = 1 << 18;

/// What a store holds.
#[derive(Debug, Default)]
pub struct CheckReport {
    /// Series in the index.
    pub series: usize,
    /// Valid windows and their bytes, by window length in seconds.
    pub windows: BTreeMap<i64, (u64, u64)>,
    /// How many of those windows belong to a series that was deleted, or whose name is lost.
    pub nameless_windows: u64,
    /// The folder with what repairs could not use, if there is one.
    pub lost: Option<PathBuf>,
    /// Valid events.
    pub events: u64,
    /// Records that do not decode, and stretches of files that cannot be read. The log names them.
    pub damaged: u64,
}

impl Store {
    /// Reads and decodes everything.
    pub fn check(&self) -> Result<CheckReport, StoreError> {
        let manifest = self.writer.lock().manifest.clone();
        let tiers: BTreeMap<_, _> = manifest
            .tier_sets
            .iter()
            .flat_map(|tier_set| &tier_set.tiers)
            .map(|tier| (tier.id, tier.length))
            .collect();
        let mut report =
            CheckReport { series: self.catalog.read().len(), ..CheckReport::default() };
        let snapshot = self.kv.snapshot()?;
        let mut scan = Scan::new(&*snapshot, &self.damage);
        scan.seek(&[]);
        while let Some((key, value)) = scan.entry()? {
            if self.is_valid(key, value) {
                report.events += u64::from(key.first() == Some(&keys::EVENTS));
                if let Some((tier, series, _)) = windows::locate(key)
                    && let Some(&length) = tiers.get(&tier)
                {
                    let (count, bytes) = report.windows.entry(length).or_default();
                    (*count, *bytes) = (*count + 1, *bytes + value.len() as u64);
                    report.nameless_windows +=
                        u64::from(self.catalog.read().by_id(series).is_none());
                }
            }
            scan.advance();
        }
        let lost = Some(self.settings.data_dir.join(directory::LOST)).filter(|lost| lost.exists());
        Ok(CheckReport { damaged: self.damage.count(), lost, ..report })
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
        if let Err(StoreError::Damaged(obstacle)) = self.kv.check_rebuild() {
            return Err(StoreError::Damaged(format!("{cause}; {obstacle}")));
        }
        self.rebuild(state)
    }

    fn rebuild(&self, state: &mut WriterState) -> Result<(), StoreError> {
        self.kv.rebuild(&|key, value| {
            // Loading the catalog has reported each name that it could not take.
            let is_refused_name = key.first() == Some(&keys::SERIES)
                && self.catalog.read().by_id(keys::series_id(key)).is_none();
            !is_refused_name && self.is_valid(key, value)
        })?;
        // The copies in memory are whole, whatever has happened to the files since they were read.
        let (catalog, mut scratch) = (self.catalog.read(), Vec::new());
        for first in (0..catalog.len()).step_by(NAMES_IN_A_COMMIT) {
            let mut transaction = self.kv.begin();
            for index in first..catalog.len().min(first + NAMES_IN_A_COMMIT) {
                catalog.write(index as u32, &mut scratch, &mut *transaction);
            }
            transaction.commit(Durability::Buffered)?;
        }
        // A commit that reported failure may have taken effect, and must not be repeated.
        let stored = Manifest::read(&*self.kv.snapshot()?).map_or(0, |stored| stored.sequence);
        state.manifest.sequence = state.manifest.sequence.max(stored);
        let mut transaction = self.kv.begin();
        state.manifest.write(&mut *transaction);
        transaction.commit(Durability::Synced)
    }

    /// Whether a record decodes. One that does not is reported. A kind that is unknown here counts as valid.
    fn is_valid(&self, key: &[u8], value: &[u8]) -> bool {
        let fault = match key.first() {
            Some(&keys::WINDOWS | &keys::GAUGES) => {
                record::decode(value, 0).err().map(|error| error.to_string())
            }
            Some(&keys::EVENTS) => {
                serde_json::from_slice::<Event>(value).err().map(|error| error.to_string())
            }
            Some(&keys::DELIVERY_OFFSETS) if delivery_offsets::decode(value).is_none() => {
                Some("it is malformed".into())
            }
            _ => None,
        };
        if let Some(fault) = &fault {
            self.damage.report(format_args!("{}: {fault}", self.describe(key)));
        }
        fault.is_none()
    }

    fn describe(&self, key: &[u8]) -> String {
        let catalog = self.catalog.read();
        match windows::locate(key)
            .and_then(|(_, series, start)| Some((catalog.by_id(series)?, start)))
        {
            Some((series, start)) => format!("the window at {start} of {series}"),
            None => format!("the record {}", key.escape_ascii()),
        }
    }
}
