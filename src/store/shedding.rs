//! Drops old windows to meet a limit on disk space, but only where that can meet it.

use std::time::{Duration, Instant};

use bytesize::ByteSize;

use super::manifest::{Manifest, Tier, TierSet};
use super::space::DiskUsage;
use super::windows::extent;
use super::{Store, StoreError, WriterState};
use crate::base::{Seconds, align_down};

/// How often, during a shortage, the space of expired windows is sought again.
const TIDY_EVERY: Duration = Duration::from_secs(60);
/// Dropping less than this may not show in the size of the files.
const NOTICEABLE_BYTES: u64 = 64 << 10;

/// What has been tried during the present shortage.
#[derive(Default)]
pub struct Shedding {
    tidied_at: Option<Instant>,
    /// The size of the store's unshared files after a step that freed nothing. No step follows until it falls.
    stuck_at: Option<u64>,
    has_explained: bool,
}

/// The oldest quarter of what one tier can spare. Steps sort in the order that they are taken.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Step {
    is_only_copy: bool,
    window_length: Seconds,
    tier_set: usize,
    level: usize,
    min_time: Seconds,
}

impl Store {
    /// Measures the disk, and takes one step towards its limits if they are broken. True if it took one.
    pub(super) fn make_room(
        &self,
        state: &mut WriterState,
        instant: Instant,
    ) -> Result<bool, StoreError> {
        let Some(usage) = self.space.measure(&self.settings).filter(DiskUsage::is_short) else {
            state.shedding = Shedding::default();
            return Ok(false);
        };
        // What costs no data comes first.
        if usage.can_be_met_by(usage.disk_bytes)
            && state.shedding.tidied_at.is_none_or(|tidied| instant - tidied >= TIDY_EVERY)
        {
            state.shedding.tidied_at = Some(instant);
            self.reclaim(state);
            self.space.measure(&self.settings);
            return Ok(true);
        }
        if state.shedding.stuck_at.is_some_and(|stuck_at| usage.unshared_bytes() >= stuck_at) {
            return Ok(false);
        }
        let spare = self.spare_bytes(&state.manifest);
        if usage.can_be_met_by(spare) {
            return self.shed(state, &usage);
        }
        if !std::mem::replace(&mut state.shedding.has_explained, true) {
            log::warn!(
                "short of disk space, but dropping windows cannot meet the limit, so they stay: \
                those that may go take {}, and {} of the store is shared with backups",
                ByteSize(spare),
                ByteSize(usage.disk_bytes - usage.unshared_bytes())
            );
        }
        Ok(false)
    }

    fn shed(&self, state: &mut WriterState, before: &DiskUsage) -> Result<bool, StoreError> {
        for Step { tier_set, level, min_time, .. } in self.steps(&state.manifest)? {
            let tier = &state.manifest.tier_sets[tier_set].tiers[level];
            let expected = self.bytes_before(tier, min_time);
            let dropped = self.raise_min_times(state, |index, _, finer| {
                if index == tier_set && finer <= level { min_time } else { 0 }
            })?;
            if dropped.is_empty() {
                continue;
            }
            for windows in dropped {
                log::warn!("short of disk space for {}: dropped {windows}", before.broken_limit());
            }
            self.sweep(state)?;
            self.reclaim(state);
            let after = self.space.measure(&self.settings).unwrap_or_default().unshared_bytes();
            let is_stuck = expected >= NOTICEABLE_BYTES && after >= before.unshared_bytes();
            state.shedding.stuck_at = is_stuck.then_some(after);
            if is_stuck {
                log::warn!("dropping them freed no space, so no more are dropped until it has");
            }
            return Ok(true);
        }
        Ok(false)
    }

    /// The next step of each tier that can spare any windows.
    fn steps(&self, manifest: &Manifest) -> Result<Vec<Step>, StoreError> {
        let mut steps = Vec::new();
        for (index, tier_set) in manifest.tier_sets.iter().enumerate() {
            for (level, tier) in tier_set.tiers.iter().enumerate() {
                let end = self.spare_until(manifest, tier_set, level);
                let Some(oldest) = self.first_start(tier, end)? else { continue };
                let quarter = ((end.min(tier_set.newest) - oldest) / 4).max(1);
                let min_time = extent::freeing_time(tier, oldest + quarter);
                if min_time > end {
                    continue;
                }
                steps.push(Step {
                    is_only_copy: level + 1 == tier_set.tiers.len(),
                    window_length: tier.length,
                    tier_set: index,
                    level,
                    min_time,
                });
            }
        }
        steps.sort_unstable();
        Ok(steps)
    }

    /// The time before which a tier may be dropped. Only whole parts and partitions leave the disk.
    ///
    /// The coarsest tier holds the only copy of its data, so it goes only by permission.
    fn spare_until(&self, manifest: &Manifest, tier_set: &TierSet, level: usize) -> Seconds {
        let tier = &tier_set.tiers[level];
        match tier_set.tiers.get(level + 1) {
            Some(next) => next.rolled_until,
            None if self.settings.drop_oldest => {
                align_down(manifest.clock.min(tier.rolled_until), tier.partition_length)
            }
            None => 0,
        }
    }

    /// About how much space all the windows that may be dropped take.
    fn spare_bytes(&self, manifest: &Manifest) -> u64 {
        let mut bytes = 0;
        for tier_set in &manifest.tier_sets {
            for (level, tier) in tier_set.tiers.iter().enumerate() {
                let end = self.spare_until(manifest, tier_set, level);
                bytes += self.bytes_before(tier, end);
            }
        }
        bytes
    }

    /// About how much space a minimum time of `time` would free.
    fn bytes_before(&self, tier: &Tier, time: Seconds) -> u64 {
        let keys = extent::keys_before(tier, time);
        keys.iter().map(|keys| self.kv.stored_bytes(&keys.start, &keys.end)).sum()
    }
}
