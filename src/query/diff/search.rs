//! Picks the candidates that explain a family's change, and passes over their echoes.
//!
//! If one build is slow, its racks and the whole name are slower too, but only by the build's share of their values.
//! So the build accounts for more of the change than they do. Once its series are set aside, they have nothing to show.

use super::candidate::Family;
use super::effect::{Column, Measure};
use super::evidence::{Evidence, Mean};
use crate::query::{Budget, Result};

/// How many causes are set aside before the scatter among the series is measured.
const CAUSES_BEFORE_SCATTER: usize = 3;
/// The whole name is not the cause if a tag value with this share of the evidence moved by under this share as much.
const SPARED_SHARE: f64 = 0.2;
/// The position of the whole name among the candidates.
const WHOLE: usize = 0;

/// A candidate whose change chance does not explain.
pub struct Finding {
    /// Its position in the family.
    pub candidate: usize,
    pub measure: Measure,
    /// From 0.5 for a change that only just counts, up to 1.
    pub certainty: f64,
}

/// Up to `limit` causes of the change in `columns`. `rarity` is the logarithm of the odds against which one must hold.
pub fn explain(
    family: &Family<'_>,
    columns: &[Column],
    rarity: f64,
    limit: usize,
    budget: &Budget,
) -> Result<Vec<Finding>> {
    let mut evidence: Vec<_> = columns.iter().map(Evidence::new).collect();
    let first = Search::new(family, &evidence, rarity).run(CAUSES_BEFORE_SCATTER, budget)?;
    if first.is_empty() {
        return Ok(first);
    }
    let mut is_grouped = vec![false; family.profiles.len()];
    let mut groups = Vec::new();
    let tags =
        first.iter().map(|finding| finding.candidate).filter(|&candidate| candidate != WHOLE);
    for candidate in tags.chain([WHOLE]) {
        let members = family.candidates[candidate].members.iter().copied();
        groups.push(
            members.filter(|&member| !std::mem::replace(&mut is_grouped[member], true)).collect(),
        );
    }
    for one in &mut evidence {
        one.allow_for_scatter(&groups);
    }
    Search::new(family, &evidence, rarity).run(limit, budget)
}

struct Search<'a> {
    family: &'a Family<'a>,
    evidence: &'a [Evidence<'a>],
    rarity: f64,
    /// For each series, whether a finding accounts for it.
    is_explained: Vec<bool>,
    /// For each column, the change of the whole name once that has been found. Tag values are then measured from it.
    centres: Vec<f64>,
}

/// A candidate in one column, over the series that are not explained yet.
struct Lead {
    candidate: usize,
    column: usize,
    mean: Mean,
    /// The logarithm of the odds that it is the cause, but for a constant.
    merit: f64,
}

impl<'a> Search<'a> {
    fn new(family: &'a Family<'a>, evidence: &'a [Evidence<'a>], rarity: f64) -> Self {
        let (is_explained, centres) =
            (vec![false; family.profiles.len()], vec![0.0; evidence.len()]);
        Self { family, evidence, rarity, is_explained, centres }
    }

    fn run(mut self, limit: usize, budget: &Budget) -> Result<Vec<Finding>> {
        let mut findings = Vec::<Finding>::new();
        while findings.len() < limit {
            let mut leads = self.leads(budget)?;
            leads.retain(|lead| findings.iter().all(|finding| finding.candidate != lead.candidate));
            let Some(finding) = self.best(&leads, budget)? else { break };
            if finding.candidate == WHOLE {
                self.centres =
                    self.evidence.iter().map(|it| it.mean(self.unexplained(WHOLE)).size).collect();
            } else {
                for &member in &self.family.candidates[finding.candidate].members {
                    self.is_explained[member] = true;
                }
            }
            findings.push(finding);
        }
        Ok(findings)
    }

    fn unexplained(&self, candidate: usize) -> impl Iterator<Item = usize> {
        let members = self.family.candidates[candidate].members.iter().copied();
        members.filter(|&member| !self.is_explained[member])
    }

    /// The leads that may pass the test, the most likely cause first.
    fn leads(&self, budget: &Budget) -> Result<Vec<Lead>> {
        let mut leads = Vec::new();
        for (candidate, details) in self.family.candidates.iter().enumerate() {
            budget.check()?;
            for (column, (evidence, centre)) in self.evidence.iter().zip(&self.centres).enumerate()
            {
                let mean = evidence.mean(self.unexplained(candidate));
                let distance = (mean.size - centre).abs();
                let merit = mean.weight * distance.powi(2) / 2.0 - details.rarity;
                // Series feel a change of the whole name unevenly, so one that differs by less is an echo of it.
                if merit > self.rarity / 2.0 && distance > centre.abs() {
                    leads.push(Lead { candidate, column, mean, merit });
                }
            }
        }
        leads.sort_by(|a, b| b.merit.total_cmp(&a.merit));
        Ok(leads)
    }

    fn best(&self, leads: &[Lead], budget: &Budget) -> Result<Option<Finding>> {
        for lead in leads {
            budget.check()?;
            let Some(finding) = self.test(lead) else { continue };
            if lead.candidate == WHOLE
                && let Some(key) = self.key_with_a_spared_value(lead)
            {
                let has_key = |other: &&Lead| {
                    self.family.candidates[other.candidate].tag.is_some_and(|tag| tag.0 == key)
                };
                let narrower = leads.iter().filter(has_key).find_map(|other| self.test(other));
                return Ok(narrower.or(Some(finding)));
            }
            return Ok(Some(finding));
        }
        Ok(None)
    }

    fn test(&self, lead: &Lead) -> Option<Finding> {
        let (candidate, evidence) =
            (&self.family.candidates[lead.candidate], &self.evidence[lead.column]);
        let unexplained: Vec<_> = self.unexplained(lead.candidate).collect();
        // The answer describes all of a candidate's series, so they must have moved the same way as a whole.
        let overall = evidence.mean(candidate.members.iter().copied());
        let is_a_remnant = lead.candidate == WHOLE && lead.mean.weight < overall.weight / 2.0;
        if overall.size * lead.mean.size <= 0.0 || is_a_remnant {
            return None;
        }
        let surprise = evidence
            .surprise(&unexplained, self.centres[lead.column])
            .min(evidence.surprise(&candidate.members, 0.0));
        let needed = self.rarity + candidate.rarity;
        (surprise > needed).then(|| Finding {
            candidate: lead.candidate,
            measure: evidence.column.measure,
            certainty: 1.0 - needed / surprise / 2.0,
        })
    }

    /// A key of which one value has much of the traffic, and clearly none of the whole name's change.
    fn key_with_a_spared_value(&self, whole: &Lead) -> Option<&'a str> {
        self.family.candidates.iter().enumerate().find_map(|(candidate, details)| {
            let Mean { size, weight } =
                self.evidence[whole.column].mean(self.unexplained(candidate));
            let is_spared = weight >= SPARED_SHARE * whole.mean.weight
                && size.abs() + 2.0 / weight.sqrt() < SPARED_SHARE * whole.mean.size.abs();
            details.tag.filter(|_| is_spared).map(|(key, _)| key)
        })
    }
}
