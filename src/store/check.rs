//! Verifies every record, and rebuilds a damaged store from those that are valid.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::keys::{self, SeriesId};
use super::kv::Durability;
use super::manifest::Manifest;
use super::scan::Scan;
use super::windows::{self, Address, record};
use super::{Store, StoreError, WriterState, delivery_offsets, directory};
use crate::base::{TimeRange, short_duration};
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
        let tiers: BTreeMap<_, _> = manifest.tiers().map(|tier| (tier.id, tier)).collect();
        let mut report =
            CheckReport { series: self.catalog.read().len(), ..CheckReport::default() };
        let snapshot = self.kv.snapshot()?;
        let mut scan = Scan::new(&*snapshot, &self.damage);
        scan.seek(&[]);
        while let Some((key, value)) = scan.entry()? {
            let windows = self.verify(key, value);
            report.events += u64::from(windows.is_some() && key.first() == Some(&keys::EVENTS));
            if let (Some(windows), Some(address)) = (windows, Address::decode(key))
                && let Some(tier) = tiers.get(&address.tier)
                && tier.layout.places(TimeRange::ALL).any(|(place, _)| place == address.place)
            {
                let (count, bytes) = report.windows.entry(tier.length).or_default();
                *bytes += value.len() as u64;
                for (series, windows) in windows {
                    *count += windows as u64;
                    if self.catalog.read().by_id(series).is_none() {
                        report.nameless_windows += windows as u64;
                    }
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

    /// Mends the layouts in `manifest` where the keys are newer than it. `is_new` if none was stored.
    pub(super) fn relist(&self, manifest: &mut Manifest, is_new: bool) -> Result<(), StoreError> {
        // A bucket loses no files, and its deleted keys linger.
        if self.is_shared() {
            return Ok(());
        }
        let snapshot = self.kv.snapshot()?;
        let mut scan = Scan::new(&*snapshot, &self.damage);
        for tier in manifest.tiers_mut() {
            if windows::relist(&mut scan, tier, is_new)? {
                let length = short_duration(tier.length);
                log::warn!(
                    "the manifest is older than the {length} windows, so they were listed again"
                );
            }
        }
        Ok(())
    }

    fn rebuild(&self, state: &mut WriterState) -> Result<(), StoreError> {
        state.packer.abandon_job();
        self.kv.rebuild(&|key, value| {
            // Loading the catalog has reported each name that it could not take.
            let is_refused_name = key.first() == Some(&keys::SERIES)
                && self.catalog.read().by_id(keys::series_id(key)).is_none();
            !is_refused_name && self.verify(key, value).is_some()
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
        // The stored manifest may be what was damaged.
        let _ = self.settle_sequence(state);
        let mut transaction = self.kv.begin();
        state.manifest.write(&mut *transaction);
        transaction.commit(Durability::Synced)
    }

    /// How many windows a record has of each series, or `None` and a report if it does not decode. An unknown kind counts as valid.
    fn verify(&self, key: &[u8], value: &[u8]) -> Option<Vec<(SeriesId, usize)>> {
        let verified = match (Address::decode(key), key.first()) {
            (Some(address), _) => windows::verify(address, value).map_err(|it| it.to_string()),
            (_, Some(&keys::GAUGES)) => {
                record::decode(value, 0).map(|_| Vec::new()).map_err(|it| it.to_string())
            }
            (_, Some(&keys::EVENTS)) => serde_json::from_slice::<Event>(value)
                .map(|_| Vec::new())
                .map_err(|it| it.to_string()),
            (_, Some(&keys::DELIVERY_OFFSETS)) if delivery_offsets::decode(value).is_none() => {
                Err("it is malformed".into())
            }
            _ => Ok(Vec::new()),
        };
        let report =
            |fault: &String| self.damage.report(format_args!("{}: {fault}", self.describe(key)));
        verified.inspect_err(report).ok()
    }

    fn describe(&self, key: &[u8]) -> String {
        let catalog = self.catalog.read();
        match Address::decode(key).and_then(|it| Some((catalog.by_id(it.series)?, it.time))) {
            Some((series, start)) => format!("the window at {start} of {series}"),
            None => format!("the record {}", key.escape_ascii()),
        }
    }
}
