//! The store's own state, written atomically with the data that it describes.
//!
//! A *tier set* is the set of tiers of one retention policy. Its invariant: a tier holds exactly the
//! data from its `min_time` up to its `rolled_until`, so any cover of a range by tiers counts each
//! value once. A new policy starts a new tier set. The old ones are still read, rolled up and expired.

use serde::{Deserialize, Serialize};

use super::StoreError;
use super::keys::{self, SeriesId};
use super::kv::{KvSnapshot, Transaction};
use super::layout::Layout;
use crate::base::{Seconds, TimeRange, align_down};
use crate::model::{Retention, TierPolicy};

/// How many of the coarsest tier's windows share a partition.
const WINDOWS_IN_LAST_PARTITION: i64 = 64;

/// The windows of one length.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Tier {
    /// The number that its windows' keys start with.
    pub id: u16,
    /// The length of its windows, in seconds.
    pub length: Seconds,
    /// The length of a partition: one window of the next tier.
    #[serde(rename = "bucket_length")]
    pub partition_length: Seconds,
    /// The shortest time that it has been kept for, which limits how far back it can be filled.
    pub shortest_keep: Seconds,
    /// Windows before this have expired. Never above the finer tier's minimum time.
    #[serde(rename = "floor")]
    pub min_time: Seconds,
    /// The finer tier's windows from here on are not in this one yet. Never above the finer tier's.
    pub rolled_until: Seconds,
    #[serde(default = "Layout::of_format_1")]
    pub layout: Layout,
}

/// The tiers of one policy, from finest to coarsest.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TierSet {
    /// The tiers, of which there is at least one.
    pub tiers: Vec<Tier>,
    /// The end of the latest window ever written here, or 0.
    pub newest: Seconds,
}

impl TierSet {
    fn new(retention: &Retention, first_id: u16, now: Seconds) -> Self {
        let policies = retention.tiers();
        let tier = |(index, policy): (usize, &TierPolicy)| {
            let next_length = policies.get(index + 1).map(|next| next.length);
            Tier {
                id: first_id + index as u16,
                length: policy.length,
                partition_length: next_length.unwrap_or(policy.length * WINDOWS_IN_LAST_PARTITION),
                shortest_keep: policy.keep,
                min_time: align_down(
                    (now - policy.keep).max(0),
                    next_length.unwrap_or(policy.length),
                ),
                rolled_until: if index == 0 {
                    TimeRange::ALL.to
                } else {
                    align_down(now, policy.length)
                },
                layout: Layout::empty(),
            }
        };
        Self { tiers: policies.iter().enumerate().map(tier).collect(), newest: 0 }
    }

    /// The time before which it holds nothing.
    pub fn min_time(&self) -> Seconds {
        self.tiers.last().map_or(0, |tier| tier.min_time)
    }

    /// How long a tier must be kept: while `retention` wants finer windows than the next tier's.
    pub fn keep(&self, index: usize, retention: &Retention) -> Seconds {
        retention.keep_finer_than(self.tiers.get(index + 1).map_or(i64::MAX, |next| next.length))
    }

    /// Whether it can hold all that `retention` wants kept.
    fn serves(&self, retention: &Retention) -> bool {
        let fits = |(tier, policy): (&Tier, &TierPolicy)| {
            tier.length == policy.length && tier.shortest_keep >= policy.keep
        };
        self.tiers.len() == retention.tiers().len()
            && self.tiers.iter().zip(retention.tiers()).all(fits)
    }

    fn is_well_formed(&self) -> bool {
        let is_time = |time: Seconds| (0..=TimeRange::ALL.to).contains(&time);
        let is_valid = |tier: &Tier| {
            (1..=tier.partition_length).contains(&tier.length)
                && tier.partition_length <= u32::MAX.into()
                && is_time(tier.min_time)
                && is_time(tier.rolled_until)
                && tier.layout.is_well_formed()
        };
        !self.tiers.is_empty() && self.tiers.iter().all(is_valid)
    }
}

/// The time after a change of policy in which expiry still honours the earlier ones.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Grace {
    /// When the policy changed, in epoch seconds.
    pub since: Seconds,
    /// What any of these keeps is not deleted yet.
    pub earlier: Vec<Retention>,
    /// The policy that a start without one goes back to.
    pub fallback: Option<Retention>,
}

impl Grace {
    /// How long the earlier policies keep a tier.
    pub fn keep(&self, tier_set: &TierSet, level: usize) -> Seconds {
        self.earlier.iter().map(|policy| tier_set.keep(level, policy)).max().unwrap_or(0)
    }
}

/// The state of the whole store, which is stored as JSON.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    /// The number of the latest batch written.
    pub sequence: u64,
    /// The highest id that a series has had.
    pub last_series: SeriesId,
    /// The latest time that rollups and expiry have believed.
    pub clock: Seconds,
    /// No new tier gets an id below this: expired windows may linger under the ids of dropped ones.
    #[serde(default)]
    pub retired_tiers: u16,
    /// Set from a change of policy that would delete data until that may happen.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub grace: Option<Grace>,
    /// A tier set for each policy that still has data. New data goes to the last.
    ///
    /// Format 1 has another name for it, so a release that knows only that format cannot read this manifest.
    #[serde(alias = "ladders")]
    pub tier_sets: Vec<TierSet>,
}

impl Manifest {
    /// The manifest in `snapshot`, or an empty one in a new store.
    pub fn read(snapshot: &dyn KvSnapshot) -> Result<Self, StoreError> {
        let read_copy = |key| match snapshot.get(key)? {
            None => Ok(None),
            Some(bytes) => (serde_json::from_slice(&bytes).ok())
                .filter(|manifest: &Self| manifest.tier_sets.iter().all(TierSet::is_well_formed))
                .map(Some)
                .ok_or_else(|| StoreError::Damaged("its manifest is malformed".to_owned())),
        };
        let [first, second] = keys::MANIFESTS;
        match read_copy(first) {
            Ok(Some(manifest)) => Ok(manifest),
            failed => read_copy(second)?.map_or(failed.map(Option::unwrap_or_default), Ok),
        }
    }

    /// Adds both copies of the manifest to `transaction`.
    pub fn write(&self, transaction: &mut dyn Transaction) {
        for [finer, coarser] in self.tier_sets.iter().flat_map(|set| set.tiers.array_windows()) {
            debug_assert!(coarser.min_time <= finer.min_time, "a finer tier expires first");
            debug_assert!(
                coarser.rolled_until <= finer.rolled_until,
                "a finer tier is rolled up first"
            );
        }
        let json = serde_json::json!(self).to_string();
        for key in keys::MANIFESTS {
            transaction.put(key, json.as_bytes());
        }
    }

    /// The tiers of every tier set.
    pub fn tiers(&self) -> impl Iterator<Item = &Tier> {
        self.tier_sets.iter().flat_map(|tier_set| &tier_set.tiers)
    }

    /// As [`Manifest::tiers`], to change them.
    pub fn tiers_mut(&mut self) -> impl Iterator<Item = &mut Tier> {
        self.tier_sets.iter_mut().flat_map(|tier_set| &mut tier_set.tiers)
    }

    /// The policy that the store was last opened with.
    pub fn retention(&self) -> Option<Retention> {
        let tiers = self.tier_sets.last()?.tiers.iter();
        Some(Retention::from_tiers(
            tiers
                .map(|tier| TierPolicy { length: tier.length, keep: tier.shortest_keep })
                .collect(),
        ))
    }

    /// Makes the last tier set one that serves `retention`.
    pub fn adopt(&mut self, retention: &Retention, now: Seconds) -> Result<(), StoreError> {
        self.tier_sets.retain(|tier_set| tier_set.newest > 0);
        if self.tier_sets.is_empty() {
            self.clock = now;
        }
        let tier_set = match self.tier_sets.iter().rposition(|tier_set| tier_set.serves(retention))
        {
            Some(index) => self.tier_sets.remove(index),
            None => TierSet::new(
                retention,
                self.free_tier_ids(retention.tiers().len())?,
                now.min(self.clock),
            ),
        };
        self.tier_sets.push(tier_set);
        for tier_set in &mut self.tier_sets {
            for index in 0..tier_set.tiers.len() {
                let keep = tier_set.keep(index, retention);
                let tier = &mut tier_set.tiers[index];
                tier.shortest_keep = tier.shortest_keep.min(keep);
            }
        }
        Ok(())
    }

    fn free_tier_ids(&self, count: usize) -> Result<u16, StoreError> {
        let first = self
            .tiers()
            .map(|tier| usize::from(tier.id) + 1)
            .fold(self.retired_tiers.into(), usize::max);
        u16::try_from(first + count).map(|_| first as u16).map_err(|_| {
            StoreError::Engine("the retention policy has changed too many times".to_owned())
        })
    }

    /// The time before which changes are not recorded.
    pub fn finest_min_time(&self) -> Seconds {
        self.tier_sets.last().map_or(0, |tier_set| tier_set.tiers[0].min_time)
    }

    /// The time before which the store holds nothing.
    pub fn min_time(&self) -> Seconds {
        self.tier_sets.iter().map(TierSet::min_time).min().unwrap_or(0)
    }
}
