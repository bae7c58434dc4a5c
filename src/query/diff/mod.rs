//! What changed between two ranges, and which name or tag value explains it best.
//!
//! Each series is compared with its own past, so a shift of traffic from a quick route to a slow one is a change in
//! volume and not in speed. `profile` reads the series, `columns` says how far each moved, `search` picks the
//! candidates that account for the most, `evidence` decides whether chance could, and `report` ranks what is left.

mod candidate;
mod columns;
mod effect;
mod evidence;
mod histogram;
mod level;
mod profile;
mod ranges;
mod report;
mod search;
mod shape;
#[cfg(test)]
mod tests;

use super::warnings::abridged;
use super::{QueryContext, Result};
use crate::base::{Seconds, TimeRange};
use crate::model::{Selector, SeriesKey};
use candidate::Family;
use ranges::{AFTER, BEFORE, Ranges};
pub use report::{Change, ChangeKind, Report};

/// The share of comparisons without a change that may report one, however many candidates they have.
const FALSE_ALARMS: f64 = 0.01;

/// What to compare.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    /// A pattern with tag filters, as in `fetch`.
    pub selector: &'a str,
    /// The later of the two ranges.
    pub range: TimeRange,
    /// How much earlier the other is. `None` puts it just before.
    pub baseline: Option<Seconds>,
    /// The most changes to give.
    pub limit: usize,
}

/// Compares the two ranges for every name and tag value that is selected.
pub fn compare(context: &QueryContext<'_>, request: &Request<'_>) -> Result<Report> {
    let _compiled = context.budget.reserve_for_patterns(&[request.selector])?;
    let selector: Selector = request.selector.parse()?;
    let mut warnings = Vec::new();
    let ranges = Ranges::new(context, request.range, request.baseline, &mut warnings)?;
    let keys = select(context, &selector, &ranges)?;
    if keys.is_empty() {
        warnings.extend(context.why_nothing_matches(request.selector, None));
    }
    let profiles = profile::read(context, &keys, &ranges)?;
    if !profiles.is_empty() && profiles.iter().all(|profile| profile.totals[BEFORE].is_none()) {
        warnings.push("the baseline has no data, so every series is new".to_owned());
    }
    if context.snapshot.reads().skipped > 0 {
        warnings
            .push("damaged data was skipped, so a change may be false: run sketchd check".into());
    }

    let families: Vec<_> = profiles.chunk_by(|a, b| a.family() == b.family()).collect();
    let rarity = (families.len() as f64 / FALSE_ALARMS).ln();
    let outcomes = context.map_in_parallel(&families, |profiles| {
        let family = Family::new(profiles);
        let aspects = columns::by_aspect(&family, &ranges, &context.budget)?;
        let rarity = rarity + (aspects.iter().map(Vec::len).sum::<usize>() as f64).ln();
        let mut findings = Vec::new();
        for columns in &aspects {
            findings.extend(search::explain(
                &family,
                columns,
                rarity,
                request.limit + 1,
                &context.budget,
            )?);
        }
        let changes = report::describe(context, &family, &findings, &ranges, request.selector)?;
        Ok((family.candidates.len(), changes))
    })?;

    let candidates = outcomes.iter().map(|outcome| outcome.0).sum();
    let mut changes: Vec<_> = outcomes.into_iter().flat_map(|outcome| outcome.1).collect();
    changes.sort_by(|a, b| b.score.total_cmp(&a.score));
    let truncated = changes.len() > request.limit;
    let message = changes.is_empty().then(|| match candidates {
        0 => "there is no data to compare".to_owned(),
        _ => "nothing changed by more than chance or the sketches' error could explain".to_owned(),
    });
    changes.truncate(request.limit);
    let (before, after) = (ranges.sides[BEFORE], ranges.sides[AFTER]);
    let (series, warnings) = (profiles.len(), abridged(warnings));
    Ok(Report { changes, message, truncated, before, after, series, candidates, warnings })
}

/// The selected series that may have data in either range, with those of one name and type together.
fn select(
    context: &QueryContext<'_>,
    selector: &Selector,
    ranges: &Ranges,
) -> Result<Vec<SeriesKey>> {
    let mut keys = Vec::new();
    if ranges.sides[BEFORE].is_empty() {
        return Ok(keys);
    }
    context.select(selector, ranges.sides[BEFORE].union(ranges.sides[AFTER]), |series| {
        context.budget.add_series(1)?;
        context.budget.hold(2 * size_of::<SeriesKey>() + series.text.len())?;
        keys.push(series.to_key());
        Ok(())
    })?;
    keys.sort_unstable_by(|a, b| (a.as_ref().kind, a).cmp(&(b.as_ref().kind, b)));
    Ok(keys)
}
