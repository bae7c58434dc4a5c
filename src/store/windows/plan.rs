//! Covers a range with the coarsest windows that fit.

use crate::base::{Seconds, TimeRange, align_down, align_up};
use crate::model::Window;
use crate::store::manifest::{Tier, TierSet};

/// The coarsest windows that a query can use without changing its answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resolution {
    /// The finest that are still kept.
    Finest,
    /// Any that do not cross a multiple of this many seconds.
    Within(i64),
    /// Any at all.
    Coarsest,
}

impl Resolution {
    fn allows(self, length: Seconds) -> bool {
        match self {
            Self::Finest => false,
            Self::Within(step) => step % length == 0,
            Self::Coarsest => true,
        }
    }

    /// Whether the window of `length` at `start` may be merged with the one before it.
    pub(super) fn joins_at(self, start: Seconds, length: Seconds) -> bool {
        self.allows(length) && !matches!(self, Self::Within(step) if step != 0 && start % step == 0)
    }
}

/// A stretch of one tier's windows.
#[derive(Clone, Copy, Debug)]
pub struct Segment<'a> {
    /// The tier to read.
    pub tier: &'a Tier,
    /// The windows that start in here.
    pub range: TimeRange,
    /// The length of the finest windows still kept for this time.
    pub finest_length: Seconds,
}

impl Segment<'_> {
    /// `window` with the start and end that the finest windows in it have.
    pub fn aligned(&self, window: Window) -> Window {
        let Self { finest_length, .. } = *self;
        let (start, end) = (window.start, window.end);
        Window {
            start: align_down(start, finest_length),
            end: align_up(end, finest_length),
            ..window
        }
    }
}

/// Disjoint segments in order of time.
pub fn cover(tier_set: &TierSet, range: TimeRange, resolution: Resolution) -> Vec<Segment<'_>> {
    let tiers = &tier_set.tiers[..];
    let range = range.intersect(TimeRange::ALL);
    let mut segments = Vec::new();
    for (finest, tier) in tiers.iter().enumerate().rev() {
        let finer_min_time =
            finest.checked_sub(1).map_or(TimeRange::ALL.to, |finer| tiers[finer].min_time);
        let wanted = range.intersect(TimeRange { from: tier.min_time, to: finer_min_time });
        if wanted.is_empty() {
            continue;
        }
        // Where finer windows have expired, the one that `from` falls in is better than none.
        let align_from = if finest == 0 { align_up } else { align_down };
        let aligned = TimeRange {
            from: align_from(wanted.from, tier.length),
            to: align_up(wanted.to, tier.length),
        };
        let coarser =
            tiers[finest + 1..].iter().take_while(|tier| resolution.allows(tier.length)).count();
        split(&tiers[finest..=finest + coarser], aligned, &mut segments);
    }
    segments
}

/// Gives the middle of `range` to the last of `tiers`, and the edges to the others.
fn split<'a>(tiers: &'a [Tier], range: TimeRange, segments: &mut Vec<Segment<'a>>) {
    let Some((tier, finer)) = tiers.split_last().filter(|_| !range.is_empty()) else {
        return;
    };
    let middle = TimeRange {
        from: align_up(range.from, tier.length),
        to: align_down(range.to.min(tier.rolled_until), tier.length),
    };
    if middle.is_empty() {
        return split(finer, range, segments);
    }
    split(finer, TimeRange { to: middle.from, ..range }, segments);
    segments.push(Segment { tier, range: middle, finest_length: tiers[0].length });
    split(finer, TimeRange { from: middle.to, ..range }, segments);
}
