//! The retention policy: which window lengths are kept, and for how long.

use std::fmt;
use std::str::FromStr;

use serde::{Serialize, Serializer};

use crate::base::{DAY, Seconds, parse_duration, short_duration};

const MAX_TIERS: usize = 8;
const LONGEST_WINDOW: Seconds = 366 * DAY;
const LONGEST_KEEP: Seconds = 1000 * 366 * DAY;

/// One tier of a policy, in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TierPolicy {
    /// The length of its windows.
    pub length: Seconds,
    /// How long they are kept.
    pub keep: Seconds,
}

/// Tiers from finest to coarsest, written as in `10s:1d,1m:7d`. Never empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Retention {
    tiers: Vec<TierPolicy>,
}

impl Retention {
    /// A policy that was checked before it was stored.
    pub fn from_tiers(tiers: Vec<TierPolicy>) -> Self {
        Self { tiers }
    }

    /// From finest to coarsest.
    pub fn tiers(&self) -> &[TierPolicy] {
        &self.tiers
    }

    /// The length of the windows that ingest fills.
    pub fn finest_length(&self) -> Seconds {
        self.tiers[0].length
    }

    /// The age past which nothing is kept.
    pub fn longest_keep(&self) -> Seconds {
        self.keep_finer_than(i64::MAX)
    }

    /// For how long the policy wants windows shorter than `length`.
    pub fn keep_finer_than(&self, length: Seconds) -> Seconds {
        self.tiers.iter().rfind(|tier| tier.length < length).unwrap_or(&self.tiers[0]).keep
    }
}

impl Default for Retention {
    fn default() -> Self {
        let tiers = [(10, DAY), (60, 7 * DAY), (600, 28 * DAY), (3600, 365 * DAY)];
        Self { tiers: tiers.map(|(length, keep)| TierPolicy { length, keep }).into() }
    }
}

impl FromStr for Retention {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut tiers: Vec<TierPolicy> = Vec::new();
        for piece in text.split(',').map(str::trim) {
            let (length, keep) = piece
                .split_once(':')
                .ok_or_else(|| format!("{piece:?} is not WINDOW:KEEP, as in 10s:1d"))?;
            let tier = TierPolicy {
                length: seconds(length, LONGEST_WINDOW)?,
                keep: seconds(keep, LONGEST_KEEP)?,
            };
            let fault = match tiers.last() {
                _ if tier.keep < tier.length => Some("is kept for less than one window"),
                Some(finer) if tier.length <= finer.length || tier.length % finer.length != 0 => {
                    Some("must have windows that are a multiple of the previous tier's")
                }
                Some(finer) if tier.keep < finer.keep => {
                    Some("must be kept at least as long as the previous tier")
                }
                _ if tiers.len() == MAX_TIERS => Some("is past the limit of 8 tiers"),
                _ => None,
            };
            if let Some(fault) = fault {
                return Err(format!("the tier {piece} {fault}"));
            }
            tiers.push(tier);
        }
        Ok(Self { tiers })
    }
}

fn seconds(text: &str, longest: Seconds) -> Result<Seconds, String> {
    let duration = parse_duration(text)?;
    if duration.subsec_nanos() != 0 || !(1..=longest as u64).contains(&duration.as_secs()) {
        return Err(format!(
            "{text:?} is not a whole number of seconds from 1s to {}",
            short_duration(longest)
        ));
    }
    Ok(duration.as_secs() as i64)
}

impl fmt::Display for Retention {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tier = |tier: &TierPolicy| {
            format!("{}:{}", short_duration(tier.length), short_duration(tier.keep))
        };
        f.write_str(&self.tiers.iter().map(tier).collect::<Vec<_>>().join(","))
    }
}

impl Serialize for Retention {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

crate::base::deserialize_from_str!(Retention);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_reads_back() {
        let text = "10s:1d,1m:7d,10m:28d,1h:365d";
        assert_eq!(Retention::default().to_string(), text);
        assert_eq!(text.parse(), Ok(Retention::default()));
    }

    #[test]
    fn a_bad_policy_names_the_tier() {
        for (text, cause) in [
            ("10s", "WINDOW:KEEP"),
            ("10s:1d,15s:2d", "15s:2d must have windows that are a multiple"),
            ("10s:2d,1m:1d", "1m:1d must be kept at least as long"),
            ("1m:10s", "less than one window"),
            ("200ms:1d", "whole number of seconds"),
            ("0s:1d", "whole number of seconds"),
            ("10x:1d", "unknown time unit"),
        ] {
            let error = text.parse::<Retention>().unwrap_err();
            assert!(error.contains(cause), "{error}");
        }
    }
}
