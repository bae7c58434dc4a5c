//! The groups of series that may explain a change.

use std::collections::BTreeMap;

use super::profile::Profile;
use crate::model::MetricType;

/// The series of one name and type.
pub struct Family<'a> {
    pub kind: MetricType,
    pub profiles: &'a [Profile<'a>],
    /// The whole name, then each tag value that only some of the series have.
    pub candidates: Vec<Candidate<'a>>,
}

pub struct Candidate<'a> {
    /// A key and its value. `None` stands for the whole name.
    pub tag: Option<(&'a str, &'a str)>,
    /// Positions among the family's profiles.
    pub members: Vec<usize>,
    /// The logarithm of the odds against picking this candidate blindly. The whole name and each key are equally
    /// likely, so a key with a thousand values does not make the others harder to report.
    pub rarity: f64,
}

impl<'a> Family<'a> {
    /// `profiles` is not empty.
    pub fn new(profiles: &'a [Profile<'a>]) -> Self {
        let mut keys = BTreeMap::<&str, BTreeMap<&str, Vec<usize>>>::new();
        for (position, profile) in profiles.iter().enumerate() {
            for (key, value) in profile.series.tags() {
                let members = keys.entry(key).or_default().entry(value).or_default();
                if members.last() != Some(&position) {
                    members.push(position);
                }
            }
        }
        keys.retain(|_, values| {
            values.retain(|_, members| members.len() < profiles.len());
            !values.is_empty()
        });
        let rarity = (keys.len() as f64 + 1.0).ln();
        let mut candidates =
            vec![Candidate { tag: None, members: (0..profiles.len()).collect(), rarity }];
        for (key, values) in keys {
            let rarity = rarity + (values.len().max(2) as f64).ln();
            for (value, members) in values {
                candidates.push(Candidate { tag: Some((key, value)), members, rarity });
            }
        }
        Self { kind: profiles[0].series.kind, profiles, candidates }
    }

    pub fn members(&self, candidate: &Candidate<'_>) -> impl Iterator<Item = &'a Profile<'a>> {
        candidate.members.iter().map(|&member| &self.profiles[member])
    }

    /// Whether none of a candidate's series has data on one side.
    pub fn is_absent(&self, candidate: &Candidate<'_>, side: usize) -> bool {
        self.members(candidate).all(|profile| profile.totals[side].is_none())
    }
}
