//! Drops windows that the policy no longer keeps, and the series that they leave empty.

use std::fmt;
use std::time::{Duration, Instant};

use super::keys::{self, SeriesId};
use super::kv::{Durability, Transaction};
use super::manifest::{Manifest, Tier, TierSet};
use super::policy::timestamp;
use super::scan::Scan;
use super::windows::extent;
use super::{Store, StoreError, WriterState, delivery_offsets};
use crate::base::{DAY, Seconds, TimeRange, align_down, short_duration};
use crate::model::Selector;

/// A leap of the clock past this, and past a thirty-second of the longest retention, is doubted.
const BELIEVABLE_LEAP: Seconds = DAY;
/// How long a doubted time must last to be believed.
const DOUBT_LASTS: Duration = Duration::from_secs(6 * 3600);
/// A tier's expiry is logged when it begins, and then each time that its minimum time has risen by this many seconds.
const LOG_EVERY: Seconds = 3600;

/// The windows that one tier has just lost.
pub struct Dropped {
    tier: u16,
    window_length: Seconds,
    before: Seconds,
    is_only_copy: bool,
}

impl fmt::Display for Dropped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let remains = if self.is_only_copy { "no copy remains" } else { "coarser windows remain" };
        let (length, before) = (short_duration(self.window_length), timestamp(self.before));
        write!(f, "{length} windows before {before}; {remains}")
    }
}

impl Store {
    /// Whether `now` can be acted on. A clock set years ahead by mistake must not expire everything.
    pub(super) fn believe_clock(
        &self,
        state: &mut WriterState,
        now: Seconds,
        instant: Instant,
    ) -> bool {
        let leap = now - state.manifest.clock;
        if leap > BELIEVABLE_LEAP.max(self.settings.retention.longest_keep() / 32) {
            let since = *state.clock_doubted_since.get_or_insert_with(|| {
                log::warn!("the clock is {} days past the store's: rollups and expiry wait 6 hours, in case it is wrong", leap / DAY);
                instant
            });
            if instant - since < DOUBT_LASTS {
                return false;
            }
        }
        state.clock_doubted_since = None;
        state.manifest.clock = state.manifest.clock.max(now);
        true
    }

    /// Raises each tier's minimum time to what the policy keeps at `now`.
    pub(super) fn expire(&self, state: &mut WriterState, now: Seconds) -> Result<(), StoreError> {
        self.end_grace_if_due(state, now);
        let (policy, grace) = (&self.settings.retention, state.manifest.grace.clone());
        let dropped = self.raise_min_times(state, |_, tier_set, level| {
            let earlier_keep = grace.as_ref().map_or(0, |grace| grace.keep(tier_set, level));
            now - tier_set.keep(level, policy).max(earlier_keep)
        })?;
        for windows in dropped {
            let logged = state.logged_min_times.entry(windows.tier).or_default();
            if windows.before - *logged >= LOG_EVERY {
                *logged = windows.before;
                log::info!("the retention {policy} has expired {windows}");
            } else {
                log::debug!("the retention {policy} has expired {windows}");
            }
        }
        Ok(())
    }

    /// Raises each minimum time towards `wanted(tier set index, tier set, level)`, and gives what that deleted.
    ///
    /// A minimum time stops short of windows that are not rolled up yet, and of the finer tier's minimum time.
    pub(super) fn raise_min_times(
        &self,
        state: &mut WriterState,
        wanted: impl Fn(usize, &TierSet, usize) -> i64,
    ) -> Result<Vec<Dropped>, StoreError> {
        let (mut manifest, mut dropped) = (state.manifest.clone(), Vec::new());
        for (index, tier_set) in manifest.tier_sets.iter_mut().enumerate() {
            let mut finer_min_time = TimeRange::ALL.to;
            for level in 0..tier_set.tiers.len() {
                let (limit, step) = match tier_set.tiers.get(level + 1) {
                    Some(next) => (next.rolled_until, next.length),
                    None => (TimeRange::ALL.to, tier_set.tiers[level].length),
                };
                let min_time =
                    align_down(wanted(index, tier_set, level).min(limit).min(finer_min_time), step);
                let is_only_copy = level + 1 == tier_set.tiers.len();
                let tier = &mut tier_set.tiers[level];
                if min_time > tier.min_time && self.first_start(tier, min_time)?.is_some() {
                    let (tier, window_length) = (tier.id, tier.length);
                    dropped.push(Dropped { tier, window_length, before: min_time, is_only_copy });
                }
                tier.min_time = tier.min_time.max(min_time);
                tier.layout.parts.retain(|part| part.span.to > tier.min_time);
                finer_min_time = tier.min_time;
            }
        }
        if manifest == state.manifest {
            return Ok(dropped);
        }

        let mut transaction = self.kv.begin();
        drop_empty_tier_sets(&mut manifest, &mut *transaction);
        let (earlier, later) = (state.manifest.finest_min_time(), manifest.finest_min_time());
        if earlier < later {
            transaction.delete_range(&keys::change_key(earlier), &keys::change_key(later));
        }
        let min_time = manifest.min_time();
        let mut dead = Vec::new();
        if min_time > state.manifest.min_time() {
            transaction.delete_range(&[keys::EVENTS], &keys::event_key(min_time, 0, 0));
            delivery_offsets::expire(
                &*self.kv.snapshot()?,
                &self.damage,
                min_time,
                &mut *transaction,
            )?;
            let catalog = self.catalog.read();
            dead.extend(
                catalog
                    .iter()
                    .filter(|(_, listing)| listing.lifetime.to <= min_time)
                    .map(|(_, listing)| listing.id),
            );
        }
        manifest.write(&mut *transaction);
        self.commit_without_series(state, &dead, transaction)?;
        state.rollup_resumes_at.take_if(|next| manifest.tiers().all(|tier| tier.id != next.tier));
        state.manifest = manifest;
        if !dead.is_empty() {
            log::info!(
                "forgot {} series with no windows since {}",
                dead.len(),
                timestamp(min_time)
            );
        }
        Ok(dropped)
    }

    /// About when a tier's first window starts, if that is before `time`.
    pub(super) fn first_start(
        &self,
        tier: &Tier,
        time: Seconds,
    ) -> Result<Option<Seconds>, StoreError> {
        let (snapshot, range) = (self.kv.snapshot()?, TimeRange { from: tier.min_time, to: time });
        extent::first_start(&mut Scan::new(&*snapshot, &self.damage), tier, range)
    }

    /// Makes the selected series unreadable at once. Their windows leave the disk as they expire.
    pub fn delete_series(&self, selector: &Selector) -> Result<usize, StoreError> {
        self.check_writable()?;
        let mut state = self.writer.lock();
        self.settle_sequence(&mut state)?;
        let mut ids = Vec::new();
        let _ = self.catalog.read().find(selector, |_, listing| {
            ids.push(listing.id);
            std::ops::ControlFlow::Continue(())
        });
        let mut transaction = self.kv.begin();
        state.manifest.write(&mut *transaction);
        self.commit_without_series(&mut state, &ids, transaction)?;
        Ok(ids.len())
    }

    /// Commits `transaction` with the removal of `ids`, which are sorted, from the catalog.
    fn commit_without_series(
        &self,
        state: &mut WriterState,
        ids: &[SeriesId],
        mut transaction: Box<dyn Transaction + '_>,
    ) -> Result<(), StoreError> {
        if ids.is_empty() {
            return transaction.commit(Durability::Buffered);
        }
        // The catalog is renumbered below, so records that a failed write left unsaved go now.
        self.save_series(state, usize::MAX, &mut *transaction);
        state.catalog_log.skip(&mut *transaction);
        for &id in ids {
            transaction.delete(&keys::series_key(keys::SERIES, id));
            transaction.delete(&keys::series_key(keys::GAUGES, id));
        }
        transaction.commit(Durability::Synced)?;
        state.unsaved_series = Vec::new();
        let remaining = self.catalog.read().without(ids);
        let old = std::mem::replace(&mut *self.catalog.write(), remaining);
        drop(old);
        Ok(())
    }
}

/// Deletes the tier sets of earlier policies whose data has all expired.
fn drop_empty_tier_sets(manifest: &mut Manifest, transaction: &mut dyn Transaction) {
    let earlier = ..manifest.tier_sets.len().saturating_sub(1);
    let empty = manifest.tier_sets.extract_if(earlier, |set| set.newest <= set.min_time());
    for tier in empty.flat_map(|tier_set| tier_set.tiers) {
        manifest.retired_tiers = manifest.retired_tiers.max(tier.id.saturating_add(1));
        for keys in extent::all_keys(&tier) {
            transaction.expire_range(&keys.start, &keys.end);
        }
    }
}
