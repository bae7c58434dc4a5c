//! Lists a tier's generations and parts again from its keys, when damage has taken the latest manifest.
//!
//! An older manifest would hide the later keys, and their ids would be given out a second time.

use std::collections::BTreeSet;

use super::key::{Address, Key};
use super::section::first_partition;
use crate::base::TimeRange;
use crate::store::StoreError;
use crate::store::keys::read_big_endian;
use crate::store::layout::{FORMAT_1_GENERATION, Generation, Part, Place};
use crate::store::manifest::Tier;
use crate::store::scan::Scan;

/// Mends the layout of `tier` if its keys are newer than it, and says so. `is_new` if there was no manifest at all.
pub fn relist(scan: &mut Scan<'_>, tier: &mut Tier, is_new: bool) -> Result<bool, StoreError> {
    let (open, next_part) = (tier.layout.open.id, tier.layout.next_part);
    let is_behind = is_new
        || !ids_from(scan, tier, Place::Packed, next_part)?.is_empty()
        || !generations_from(scan, tier, open + 1)?.is_empty();
    if !is_behind {
        return Ok(false);
    }
    let before = tier.layout.clone();
    let ids = ids_from(scan, tier, Place::Packed, 0)?;
    tier.layout.next_part = ids.last().map_or(0, |last| last + 1).max(next_part);
    tier.layout.parts.clear();
    for id in ids {
        // A part without its last key was never finished, unless the manifest lists it.
        let key = Key::end_of_part(tier.id, id);
        scan.seek(&key);
        let described = (scan.entry()?.filter(|entry| *entry.0 == *key))
            .and_then(|(_, value)| serde_json::from_slice::<Part>(value).ok());
        let listed = before.parts.iter().find(|part| part.id == id).copied();
        tier.layout.parts.extend(listed.or(described.filter(|part| part.id == id)));
    }

    let format_1 = first_partition(scan, tier, Place::Loose(FORMAT_1_GENERATION), TimeRange::ALL)?;
    let mut generations = Vec::from_iter(format_1.map(|_| FORMAT_1_GENERATION));
    generations.extend(generations_from(scan, tier, FORMAT_1_GENERATION + 1)?);
    let mut newest =
        generations.into_iter().rev().map(|id| Generation { id, span: TimeRange::ALL });
    tier.layout.open = newest.next().unwrap_or(before.open);
    tier.layout.frozen = newest
        .next()
        .map(|frozen| Generation { span: TimeRange { from: 0, to: tier.rolled_until }, ..frozen });
    if !tier.layout.is_well_formed() {
        tier.layout = before;
        return Ok(false);
    }
    Ok(tier.layout != before)
}

/// The ids from `first` on of the tier's generations that have records.
fn generations_from(
    scan: &mut Scan<'_>,
    tier: &Tier,
    first: u32,
) -> Result<BTreeSet<u32>, StoreError> {
    let blocks = ids_from(scan, tier, Place::Blocks, first)?;
    Ok(blocks.into_iter().chain(ids_from(scan, tier, Place::Loose, first)?).collect())
}

/// The ids from `first` on of the tier's places of one kind that have records.
fn ids_from(
    scan: &mut Scan<'_>,
    tier: &Tier,
    place: fn(u32) -> Place,
    mut first: u32,
) -> Result<Vec<u32>, StoreError> {
    let mut ids = Vec::new();
    while first < u32::MAX - 1 {
        let prefix = Key::of_place(tier.id, place(first));
        scan.seek(&prefix);
        let Some((key, _)) = scan.entry()?.filter(|(key, _)| key.starts_with(&prefix[..3])) else {
            break;
        };
        let id = read_big_endian(key.get(3..7).unwrap_or_default()) as u32;
        ids.extend(Address::decode(key).map(|_| id));
        first = id.max(first).saturating_add(1);
    }
    Ok(ids)
}
