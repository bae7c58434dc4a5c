//! Reads one series' windows.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::plan::{Resolution, Segment, cover};
use super::record;
use crate::base::{Seconds, TimeRange, align_down, align_up};
use crate::model::Window;
use crate::store::catalog::Listing;
use crate::store::keys::SeriesId;
use crate::store::kv::KvSnapshot;
use crate::store::manifest::TierSet;
use crate::store::scan::Scan;
use crate::store::{Damage, StoreError};

/// One view of the keys, with what has been met in it.
pub struct Source<'a> {
    pub snapshot: Box<dyn KvSnapshot + 'a>,
    pub damage: Damage,
    /// How many windows of each length were read.
    pub windows_read: Mutex<BTreeMap<Seconds, u64>>,
}

impl Source<'_> {
    /// A scan that is not yet on any key.
    pub fn scan(&self) -> Scan<'_> {
        Scan::new(&*self.snapshot, &self.damage)
    }
}

/// One series' windows in one tier set, read as they are asked for.
pub struct StoredWindows<'a> {
    source: &'a Source<'a>,
    series: SeriesId,
    /// The current one is last. Its range shrinks as it is read.
    segments: Vec<Segment<'a>>,
    scan: Option<Scan<'a>>,
    /// Whether the scan has been moved to the current segment.
    in_segment: bool,
    /// Windows read from the current segment.
    read: u64,
}

impl<'a> StoredWindows<'a> {
    /// The windows of a series that cover `range`, as coarse as `resolution` allows.
    pub(in crate::store) fn new(
        source: &'a Source<'a>,
        tier_set: &'a TierSet,
        Listing { id, lifetime }: Listing,
        range: TimeRange,
        resolution: Resolution,
    ) -> Self {
        let mut segments = cover(tier_set, range, resolution);
        for Segment { tier, range, .. } in &mut segments {
            let from = align_down(lifetime.from, tier.length);
            *range = range.intersect(TimeRange { from, to: lifetime.to.min(tier_set.newest) });
        }
        segments.retain(|segment| !segment.range.is_empty());
        segments.reverse();
        Self { source, series: id, segments, scan: None, in_segment: false, read: 0 }
    }

    /// Hops from partition to partition, over other series' keys and over empty time.
    fn next_in_segment(&mut self) -> Result<Option<Window>, StoreError> {
        let (source, series) = (self.source, self.series);
        let Some(Segment { tier, range, finest_length }) = self.segments.last_mut() else {
            return Ok(None);
        };
        let scan = self.scan.get_or_insert_with(|| source.scan());
        let mut must_seek = !std::mem::replace(&mut self.in_segment, true);
        while !range.is_empty() {
            let wanted = tier.key(series, range.from);
            if std::mem::take(&mut must_seek) {
                scan.seek(&wanted.encode());
            }
            let Some((key, value)) = scan.window(tier.id)? else {
                break;
            };
            if key < wanted || key.series != series {
                let next_partition =
                    key.partition + if key.series > series { tier.partition_length } else { 0 };
                range.from = range.from.max(next_partition);
                must_seek = true;
                continue;
            }
            if key.start >= range.to {
                break;
            }
            let window = record::decode(value, key.start);
            range.from = key.start + tier.length;
            if !range.is_empty() {
                scan.advance();
            }
            match window {
                Ok(Window { start, end, aggregate }) => {
                    self.read += 1;
                    return Ok(Some(Window {
                        start: align_down(start, *finest_length),
                        end: align_up(end, *finest_length),
                        aggregate,
                    }));
                }
                Err(error) => source.damage.report(format_args!(
                    "the window at {} of series {series}: {error}",
                    key.start
                )),
            }
        }
        Ok(None)
    }

    fn finish_segment(&mut self) {
        self.in_segment = false;
        if let Some(segment) = self.segments.pop().filter(|_| self.read > 0) {
            *self.source.windows_read.lock().entry(segment.tier.length).or_default() +=
                std::mem::take(&mut self.read);
        }
    }
}

impl Iterator for StoredWindows<'_> {
    type Item = Result<Window, StoreError>;

    fn next(&mut self) -> Option<Self::Item> {
        while !self.segments.is_empty() {
            match self.next_in_segment().transpose() {
                None => self.finish_segment(),
                Some(Err(error)) => {
                    self.segments.clear();
                    return Some(Err(error));
                }
                window => return window,
            }
        }
        self.scan = None;
        None
    }
}

impl Drop for StoredWindows<'_> {
    fn drop(&mut self) {
        self.finish_segment();
    }
}
