//! Which retention policy is in force, and the grace period before a shorter one deletes anything.

use std::ops::ControlFlow;

use bytesize::ByteSize;

use super::kv::Durability;
use super::manifest::{Grace, Manifest};
use super::scan::Scan;
use super::{Store, StoreError, WriterState, keys, windows};
use crate::base::Seconds;
use crate::model::Retention;

/// Counting what a policy would delete stops after this many records, so that a start stays quick.
const MOST_COUNTED: u64 = 1_000_000;

/// What a policy would delete.
#[derive(Default)]
struct Loss {
    windows: u64,
    events: u64,
    bytes: u64,
    /// The start of the oldest window.
    oldest: Option<Seconds>,
}

impl Loss {
    fn records(&self) -> u64 {
        self.windows + self.events
    }
}

impl Store {
    /// Settles on the given policy or the stored one, and begins a grace period if that would delete data.
    pub(super) fn adopt_retention(&mut self, now: Seconds) -> Result<(), StoreError> {
        if self.is_read_only() {
            return Ok(());
        }
        let mut manifest = self.writer.get_mut().manifest.clone();
        let stored = manifest.retention();
        let fallback = manifest.grace.as_ref().and_then(|grace| grace.fallback.clone());
        let fallback = fallback.or(stored.clone());
        if self.settings.keeps_stored_retention
            && let Some(fallback) = &fallback
        {
            self.settings.retention = fallback.clone();
            log::info!("no retention is given, so the store keeps its own: {fallback}");
        }
        let policy = &self.settings.retention;
        manifest.adopt(policy, now)?;
        self.relist(&mut manifest, stored.is_none())?;
        if let Some(stored) = stored.filter(|stored| stored != policy) {
            log::info!("the retention changes from {stored} to {policy}");
            let mut earlier = manifest.grace.take().map_or(Vec::new(), |grace| grace.earlier);
            earlier.push(stored);
            earlier.retain(|earlier| earlier != policy);
            let fallback = fallback.filter(|fallback| fallback != policy);
            manifest.grace = Some(Grace { since: now.max(manifest.clock), earlier, fallback });
        }
        if let Some(grace) = &manifest.grace {
            let loss = self.loss(&manifest, grace, self.grace_end(grace).max(now))?;
            if loss.records() == 0 {
                manifest.grace = None;
            } else {
                self.announce(grace, &loss);
            }
        }

        let state = &mut *self.writer.lock();
        (state.packer, state.manifest) = (windows::Packer::new(&manifest), manifest);
        let mut transaction = self.kv.begin();
        state.manifest.write(&mut *transaction);
        self.repair_if_damaged(state, transaction.commit(Durability::Synced))
    }

    /// Lets the policy in force delete, once its grace period is over.
    pub(super) fn end_grace_if_due(&self, state: &mut WriterState, now: Seconds) {
        if state.manifest.grace.take_if(|grace| self.grace_end(grace) <= now).is_some() {
            log::warn!(
                "the grace period is over: deleting what the retention {} does not keep",
                self.settings.retention
            );
        }
    }

    fn grace_end(&self, grace: &Grace) -> Seconds {
        let length = self.settings.retention_grace.as_secs().min(u32::MAX.into());
        grace.since.saturating_add(length as i64)
    }

    fn announce(&self, grace: &Grace, loss: &Loss) {
        let earlier: Vec<_> = grace.earlier.iter().map(Retention::to_string).collect();
        log::warn!(
            "the retention {} is shorter than the earlier {}. It will delete {}{} windows and {} events ({}){}. \
            That waits until {}, the end of a grace period of {} (store.retention_grace). \
            Until then, a restart with the earlier retention loses nothing",
            self.settings.retention,
            earlier.join(" and "),
            if loss.records() >= MOST_COUNTED { "at least " } else { "" },
            loss.windows,
            loss.events,
            ByteSize(loss.bytes),
            loss.oldest.map_or(String::new(), |time| format!(", from {} on", timestamp(time))),
            timestamp(self.grace_end(grace)),
            humantime::format_duration(self.settings.retention_grace),
        );
    }

    /// What the policy in force deletes by `time` from the tiers that the earlier ones keep for longer.
    fn loss(&self, manifest: &Manifest, grace: &Grace, time: Seconds) -> Result<Loss, StoreError> {
        let (policy, snapshot) = (&self.settings.retention, self.kv.snapshot()?);
        let (mut scan, mut loss) = (Scan::new(&*snapshot, &self.damage), Loss::default());
        for tier_set in &manifest.tier_sets {
            // The coarsest tier comes first, since it holds the only copy of the oldest data.
            for (level, tier) in tier_set.tiers.iter().enumerate().rev() {
                let keep = tier_set.keep(level, policy);
                if keep >= grace.keep(tier_set, level) {
                    continue;
                }
                windows::extent::visit_ended_by(
                    &mut scan,
                    tier,
                    time - keep,
                    &self.damage,
                    |start, bytes| {
                        loss.windows += 1;
                        loss.bytes += bytes as u64;
                        loss.oldest = Some(loss.oldest.unwrap_or(start).min(start));
                        match loss.records() < MOST_COUNTED {
                            true => ControlFlow::Continue(()),
                            false => ControlFlow::Break(()),
                        }
                    },
                )?;
            }
        }
        if grace.earlier.iter().any(|earlier| earlier.longest_keep() > policy.longest_keep()) {
            let end = keys::event_key(time - policy.longest_keep(), 0, 0);
            scan.seek(&[keys::EVENTS]);
            while loss.records() < MOST_COUNTED
                && let Some((key, value)) = scan.entry()?
                && *key < *end
            {
                loss.events += 1;
                loss.bytes += value.len() as u64;
                scan.advance();
            }
        }
        Ok(loss)
    }
}

/// Epoch seconds, for the log.
pub fn timestamp(seconds: Seconds) -> jiff::Timestamp {
    jiff::Timestamp::from_second(seconds).unwrap_or(jiff::Timestamp::MAX)
}
