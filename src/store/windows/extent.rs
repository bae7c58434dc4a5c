//! What time a tier's windows cover, and which keys they take up.

use std::ops::{ControlFlow, Range};

use super::key::{Key, whole_tier};
use super::run::Run;
use super::section::{Section, first_partition};
use crate::base::{Seconds, TimeRange, align_down, align_up};
use crate::store::keys::{BLOCKS, FORMAT_1_WINDOWS, LOOSE_WINDOWS, RUNS};
use crate::store::layout::{FORMAT_1_GENERATION, Generation, Place};
use crate::store::manifest::Tier;
use crate::store::scan::Scan;
use crate::store::{Damage, StoreError};

/// A range of keys.
pub type Keys = Range<Vec<u8>>;

/// A time in `range` before which no window of it starts. `None` if it has none.
pub fn first_start(
    scan: &mut Scan<'_>,
    tier: &Tier,
    range: TimeRange,
) -> Result<Option<Seconds>, StoreError> {
    let mut starts = Vec::new();
    for (place, span) in tier.layout.places(range) {
        starts.extend(match place {
            Place::Packed(_) => Some(span.from),
            _ => first_partition(scan, tier, place, span)?.map(|it| it.max(span.from)),
        });
    }
    Ok(starts.into_iter().min())
}

/// Visits the start and about the size of each window of a tier that has not expired and ends by `time`.
pub fn visit_ended_by(
    scan: &mut Scan<'_>,
    tier: &Tier,
    time: Seconds,
    damage: &Damage,
    mut visit: impl FnMut(Seconds, usize) -> ControlFlow<()>,
) -> Result<(), StoreError> {
    let mut rest = TimeRange { from: tier.min_time, to: align_down(time, tier.length) };
    let (mut run, mut is_done) = (Run::default(), false);
    while let Some(from) = first_start(scan, tier, rest)? {
        rest.from = from;
        let Some(slice) = tier.take_slice(&mut rest) else { break };
        for section in Section::list(scan, tier, tier.layout.places(slice))? {
            let mut next = 0;
            section.seek(scan, next);
            while let Some(series) = section.skip_to(scan, next)? {
                section.read_series(scan, series, damage, |address, value| {
                    if !section.is_packed() {
                        is_done = is_done || visit(address.time, value.len()).is_break();
                    } else if run.decode(value, address.time, section.range).is_ok() {
                        let size = value.len().div_ceil(run.starts.len());
                        let mut starts = run.starts[run.positions(section.range)].iter();
                        is_done = is_done || starts.any(|&start| visit(start, size).is_break());
                    }
                })?;
                if is_done {
                    return Ok(());
                }
                next = section.stored_with(series).end;
            }
        }
    }
    Ok(())
}

/// The keys that could be deleted if the tier's minimum time rose to `time`.
pub fn keys_before(tier: &Tier, time: Seconds) -> Vec<Keys> {
    let parts = tier.layout.parts.iter().filter(|part| part.span.to <= time);
    let mut keys: Vec<_> = parts.map(|part| parts_between(tier, part.id, part.id + 1)).collect();
    for (place, span) in tier.layout.places(TimeRange { from: tier.min_time, to: time }) {
        if !matches!(place, Place::Packed(_)) {
            let start = Key::of_partition(tier, place, span.from);
            keys.push(start.up_to(Key::of_partition(tier, place, time)));
        }
    }
    keys
}

/// The earliest minimum time from `time` on that leaves no part half expired, if `time` frees no part itself.
pub fn freeing_time(tier: &Tier, time: Seconds) -> Seconds {
    let ends = tier.layout.parts.iter().filter(|part| part.span.from < time).map(|it| it.span.to);
    align_up(ends.min().map_or(time, |end| end.max(time)), tier.partition_length)
}

/// The keys of a tier that its layout no longer lists, and never will. `draft` is a part that is being written.
pub fn dead_keys(tier: &Tier, draft: Option<u32>) -> Vec<Keys> {
    let layout = &tier.layout;
    let mut live: Vec<_> = layout.parts.iter().map(|part| part.id).chain(draft).collect();
    live.push(layout.next_part);
    live.sort_unstable();
    let (mut dead, mut first) = (Vec::new(), 0);
    for id in live {
        dead.push(parts_between(tier, first, id));
        first = id + 1;
    }
    let oldest = layout.oldest_generation();
    if oldest.id != FORMAT_1_GENERATION {
        dead.push(whole_tier(FORMAT_1_WINDOWS, tier.id));
    }
    let packed_until = layout.frozen.map_or(0, |frozen| frozen.span.from);
    let first = Generation { id: oldest.id.min(FORMAT_1_GENERATION + 1), ..oldest };
    for ((first, _), (place, _)) in first.places().zip(oldest.places()) {
        let end = Key::of_partition(tier, place, tier.min_time.max(packed_until));
        dead.push(Key::of_place(tier.id, first).up_to(end));
    }
    for (place, _) in layout.open.places().filter(|_| layout.frozen.is_some()) {
        dead.push(Key::of_place(tier.id, place).up_to(Key::of_partition(
            tier,
            place,
            tier.min_time,
        )));
    }
    dead.retain(|keys| !keys.is_empty());
    dead
}

/// Every key that a tier can have.
pub fn all_keys(tier: &Tier) -> [Keys; 4] {
    [RUNS, BLOCKS, LOOSE_WINDOWS, FORMAT_1_WINDOWS].map(|table| whole_tier(table, tier.id))
}

/// How many periods of a tier still have windows of format 1.
pub fn periods_to_convert(tier: &Tier, newest: Seconds) -> u64 {
    let generation = tier.layout.oldest_generation();
    let left = generation.span.intersect(TimeRange { from: tier.min_time, to: newest });
    if generation.id != FORMAT_1_GENERATION || left.is_empty() {
        return 0;
    }
    ((tier.period(left.to - 1).to - tier.period(left.from).from) / tier.period_length()) as u64
}

fn parts_between(tier: &Tier, first: u32, end: u32) -> Keys {
    Key::of_place(tier.id, Place::Packed(first)).up_to(Key::of_place(tier.id, Place::Packed(end)))
}
