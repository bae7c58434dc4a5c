//! Reads many series at once, by scanning each section once for all of them.

use super::key::Address;
use super::plan::{Resolution, Segment};
use super::read::{Source, segments};
use super::run::Run;
use super::section::Section;
use crate::base::TimeRange;
use crate::model::Window;
use crate::store::StoreError;
use crate::store::keys::SeriesId;
use crate::store::manifest::TierSet;
use crate::store::scan::Scan;

/// A series to read, and its position among the query's.
pub type Member = (SeriesId, usize);

/// Goes through the records of many series in one tier set: by slice, then by section, then by series.
pub struct WideScan<'a> {
    pub(super) source: &'a Source<'a>,
    /// In order of id.
    members: Vec<Member>,
    /// What is left to read after this slice, and of this slice. The earliest come last.
    segments: Vec<Segment<'a>>,
    sections: Vec<Section<'a>>,
    /// How many members have been read from the last of `sections`.
    done: usize,
    scan: Scan<'a>,
}

impl<'a> WideScan<'a> {
    /// A scan of the windows that cover `range`, as coarse as `resolution` allows, of series that all lived within `lifetime`.
    pub(in crate::store) fn new(
        source: &'a Source<'a>,
        tier_set: &'a TierSet,
        (members, lifetime): (Vec<Member>, TimeRange),
        range: TimeRange,
        resolution: Resolution,
    ) -> Self {
        debug_assert!(members.is_sorted());
        let segments = segments(tier_set, lifetime, range, resolution);
        Self { source, members, segments, sections: Vec::new(), done: 0, scan: source.scan() }
    }

    /// Moves on to the next slice, and gives the part of a segment that it is.
    pub(super) fn next_slice(&mut self) -> Result<Option<Segment<'a>>, StoreError> {
        while let Some(mut segment) = self.segments.pop() {
            let tier = segment.tier;
            let Some(range) = tier.take_slice(&mut segment.range) else { continue };
            self.segments.push(segment);
            self.sections = Section::list(&mut self.scan, tier, tier.layout.places(range))?;
            self.sections.reverse();
            return Ok(Some(Segment { range, ..segment }));
        }
        Ok(None)
    }

    /// Visits some more records of the slice, each with its member's position. False if none were left.
    pub(super) fn read_some(
        &mut self,
        mut visit: impl FnMut(&Section<'_>, (Address, &[u8]), usize),
    ) -> Result<bool, StoreError> {
        let Self { source, members, sections, done, scan, .. } = self;
        let Some(section) = sections.last() else { return Ok(false) };
        let rest = &members[*done..];
        let found = match rest.first() {
            Some(&(wanted, _)) => {
                if *done == 0 {
                    section.seek(scan, wanted);
                }
                section.skip_to(scan, wanted)?
            }
            None => None,
        };
        let Some(found) = found else {
            sections.pop();
            *done = 0;
            return Ok(true);
        };
        let together = section.stored_with(found);
        let passed = rest.iter().take_while(|member| member.0 < together.end).count();
        let wanted = &rest[rest[..passed].partition_point(|it| it.0 < together.start)..passed];
        if !wanted.is_empty() {
            section.read_series(scan, found, &source.damage, |address, value| {
                let first = wanted.partition_point(|member| member.0 < address.series);
                for member in wanted[first..].iter().take_while(|it| it.0 == address.series) {
                    visit(section, (address, value), member.1);
                }
            })?;
        }
        *done += passed;
        Ok(true)
    }

    /// Gives up what is left, after an error.
    pub(super) fn abandon(&mut self) {
        self.segments.clear();
        self.sections.clear();
    }
}

/// The windows of many series as they lie in the store, each with its member's position.
pub struct WindowsOfEach<'a> {
    scan: WideScan<'a>,
    slice: Option<Segment<'a>>,
    run: Run,
    /// What has been read and not yet taken, the earliest last.
    ready: Vec<(usize, Window)>,
    /// Windows read from the slice.
    read: u64,
}

impl<'a> WindowsOfEach<'a> {
    pub(in crate::store) fn new(scan: WideScan<'a>) -> Self {
        Self { scan, slice: None, run: Run::default(), ready: Vec::new(), read: 0 }
    }

    fn read_some(&mut self) -> Result<bool, StoreError> {
        let Self { scan, slice, run, ready, read } = self;
        let damage = &scan.source.damage;
        if let Some(slice) = slice
            && scan.read_some(|section, record, position| {
                section.decode(record, run, damage, |it| ready.push((position, slice.aligned(it))));
            })?
        {
            ready.reverse();
            *read += ready.len() as u64;
            return Ok(true);
        }
        self.finish_slice();
        self.slice = self.scan.next_slice()?;
        Ok(self.slice.is_some())
    }

    fn finish_slice(&mut self) {
        if let Some(slice) = self.slice.take() {
            self.scan.source.count_read(slice.tier, std::mem::take(&mut self.read));
        }
    }
}

impl Iterator for WindowsOfEach<'_> {
    type Item = Result<(usize, Window), StoreError>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        while self.ready.is_empty() {
            match self.read_some() {
                Ok(true) => {}
                Ok(false) => return None,
                Err(error) => {
                    self.scan.abandon();
                    self.ready.clear();
                    return Some(Err(error));
                }
            }
        }
        self.ready.pop().map(Ok)
    }
}

impl Drop for WindowsOfEach<'_> {
    fn drop(&mut self) {
        self.finish_slice();
    }
}
