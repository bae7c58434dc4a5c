//! Describes what the search found, and scores it so that changes of all names and kinds can be ranked.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::candidate::{Candidate, Family};
use super::effect::Measure;
use super::histogram::{Histogram, rounded};
use super::profile::{Profile, merge_into};
use super::ranges::{AFTER, BEFORE, Ranges};
use super::search::Finding;
use crate::base::TimeRange;
use crate::model::{self, Aggregate, MetricType, Pattern, unescaped_mark};
use crate::query::format::Number;
use crate::query::{QueryContext, Result, Unit};

/// A change of a whole name says less about where to look than one of a tag value.
const WHOLE_NAME_FACTOR: f64 = 0.4;
/// The size of a series' arrival or end. It is below that of an arrival with other timings.
const APPEARED_SIZE: f64 = 0.95;
const VANISHED_SIZE: f64 = 0.9;
/// About the memory of a change, without its texts.
const BYTES_PER_CHANGE: usize = 4096;

/// The answer to a comparison.
#[derive(Debug, Serialize, Deserialize)]
pub struct Report {
    /// The best explanation first.
    pub changes: Vec<Change>,
    /// Why there are no changes, if there are none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    /// Whether the limit left changes out.
    pub truncated: bool,
    /// The baseline, moved to the edges of stored windows.
    pub before: TimeRange,
    /// The range, likewise.
    pub after: TimeRange,
    /// How many series have data in either.
    pub series: usize,
    /// How many names and tag values were tested.
    pub candidates: usize,
    /// Why the answer may mislead.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

/// A name, or one value of one of its tags, that changed.
#[derive(Debug, Serialize, Deserialize)]
pub struct Change {
    /// The name of its series.
    pub name: String,
    /// Their type.
    #[serde(rename = "type")]
    pub metric_type: MetricType,
    /// The tag's key. `None` if the whole name changed.
    pub tag: Option<String>,
    /// The tag's value.
    pub value: Option<String>,
    /// What changed most clearly.
    pub kind: ChangeKind,
    /// From 0 to 1.
    pub score: f64,
    /// Set for timings.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unit: Option<Unit>,
    /// The figures of its series together in the baseline.
    pub before: Map<String, Value>,
    /// The same in the range.
    pub after: Map<String, Value>,
    /// A pipeline that shows the change.
    pub query: String,
    /// Set for a timer.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub histogram: Option<Histogram>,
}

/// What changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ChangeKind {
    /// The bulk of a timer's values moved.
    Median,
    /// A timer's highest values became more or less common.
    Tail,
    /// A timer or a set got more or fewer values a second.
    Volume,
    /// A counter's rate.
    Rate,
    /// A gauge's mean, or the number of a set's members.
    Level,
    /// The series have no data in the baseline.
    Appeared,
    /// The series have data only in the baseline.
    Vanished,
}

/// A change for each candidate among `findings`, of the kind that scores highest.
pub fn describe(
    context: &QueryContext<'_>,
    family: &Family<'_>,
    findings: &[Finding],
    ranges: &Ranges,
    selector: &str,
) -> Result<Vec<Change>> {
    let mut candidates: Vec<_> = findings.iter().map(|finding| finding.candidate).collect();
    candidates.sort_unstable();
    candidates.dedup();
    let mut changes = Vec::new();
    for position in candidates {
        let candidate = &family.candidates[position];
        let mut totals = [None, None];
        for profile in family.members(candidate) {
            context.budget.check()?;
            for (total, own) in totals.iter_mut().zip(&profile.totals) {
                if let Some(own) = own {
                    merge_into(total, own);
                }
            }
        }
        let figures = [BEFORE, AFTER]
            .map(|side| figures(family.kind, totals[side].as_ref(), ranges.seconds[side]));
        let own = findings.iter().filter(|finding| finding.candidate == position);
        let scored = own.filter_map(|finding| score(family, candidate, finding, &figures));
        let Some((kind, score)) = scored.max_by(|a, b| a.1.total_cmp(&b.1)) else { continue };

        let name = family.profiles[0].series.name();
        let query = pipeline(family.kind, kind, &narrowed(selector, name, candidate.tag));
        context.budget.hold(BYTES_PER_CHANGE + 2 * query.len())?;
        let [before, after] = figures;
        let are_timings = family.kind == MetricType::Timer
            && family
                .members(candidate)
                .all(|it| context.snapshot.unit(it.series) == model::Unit::Milliseconds);
        changes.push(Change {
            name: name.to_owned(),
            metric_type: family.kind,
            tag: candidate.tag.map(|(key, _)| key.to_owned()),
            value: candidate.tag.map(|(_, value)| value.to_owned()),
            kind,
            score: rounded(score),
            unit: are_timings.then_some(Unit::Milliseconds),
            before,
            after,
            query,
            histogram: Histogram::of(totals.each_ref().map(|total| match total {
                Some(Aggregate::Timer(timer)) => Some(timer),
                _ => None,
            })),
        });
    }
    Ok(changes)
}

/// The figures that suit a type. One that a side without data lacks is null.
fn figures(kind: MetricType, total: Option<&Aggregate>, seconds: f64) -> Map<String, Value> {
    let count = total.map_or(0.0, Aggregate::count);
    let figure = |name: &str| match (name, total) {
        ("count", _) => Some(count),
        ("p50", Some(Aggregate::Timer(timer))) => Some(timer.sketch.quantile(0.5)?.value),
        ("p99", Some(Aggregate::Timer(timer))) => Some(timer.sketch.quantile(0.99)?.value),
        ("mean", Some(Aggregate::Timer(timer))) => timer.weighted.mean(),
        ("mean", Some(Aggregate::Gauge(gauge))) => gauge.totals.mean(),
        ("unique", Some(Aggregate::Set(set))) => Some(set.unique()),
        ("sum", Some(Aggregate::Counter(counter))) => Some(counter.sum),
        ("rate", Some(Aggregate::Counter(counter))) => Some(counter.sum / seconds),
        ("rate" | "sum" | "unique", _) => Some(count / seconds),
        _ => None,
    };
    let names: &[&str] = match kind {
        MetricType::Timer => &["count", "p50", "p99", "mean", "rate"],
        MetricType::Counter => &["count", "sum", "rate"],
        MetricType::Gauge => &["count", "mean"],
        MetricType::Set => &["count", "unique", "rate"],
    };
    names.iter().map(|&name| (name.to_owned(), json!(figure(name).map(Number)))).collect()
}

/// The size of the change, times how much of the name it touches, times how sure it is.
fn score(
    family: &Family<'_>,
    candidate: &Candidate<'_>,
    finding: &Finding,
    figures: &[Map<String, Value>; 2],
) -> Option<(ChangeKind, f64)> {
    // 0.5 for a figure that doubled or halved.
    let moved = |name: &str| {
        let [before, after] =
            figures.each_ref().map(|side| side.get(name).and_then(Value::as_f64).unwrap_or(0.0));
        ((after - before).abs() / before.abs().max(after.abs()).max(f64::MIN_POSITIVE)).min(1.0)
    };
    let is_volume = finding.measure == Measure::Volume;
    // A few very slow values push up the ranks of the body too, but leave the median far behind.
    let is_tail = finding.measure == Measure::Tail
        || moved("p99") > 4.0 * moved("p50") && moved("mean") > 2.0 * moved("p50");
    let (kind, size) = match (finding.measure, family.kind) {
        _ if family.is_absent(candidate, BEFORE) => {
            (ChangeKind::Appeared, if is_volume { APPEARED_SIZE } else { 1.0 })
        }
        _ if family.is_absent(candidate, AFTER) => (ChangeKind::Vanished, VANISHED_SIZE),
        // How often a gauge is set says nothing about what it measures.
        (Measure::Volume, MetricType::Gauge) => return None,
        (Measure::Volume, MetricType::Counter) => (ChangeKind::Rate, moved("rate")),
        (Measure::Volume, _) => (ChangeKind::Volume, moved("rate")),
        (Measure::Level, _) => (ChangeKind::Level, moved("mean").max(moved("unique"))),
        _ if is_tail => (ChangeKind::Tail, moved("p99").max(moved("mean"))),
        _ => (ChangeKind::Median, moved("p50").max(moved("mean"))),
    };
    // A slow corner matters more than a corner's traffic does.
    let reach = match candidate.tag {
        Some(_) => share(family, candidate).powf(if is_volume { 0.5 } else { 0.1 }),
        None => WHOLE_NAME_FACTOR,
    };
    Some((kind, size * reach * finding.certainty))
}

/// The candidate's share of its name's volume, on the side where that is larger.
fn share(family: &Family<'_>, candidate: &Candidate<'_>) -> f64 {
    let on_side = |side: usize| {
        let volume = |profile: &Profile<'_>| profile.amounts()[side].abs();
        let all: f64 = family.profiles.iter().map(volume).sum();
        if all > 0.0 { family.members(candidate).map(volume).sum::<f64>() / all } else { 0.0 }
    };
    on_side(BEFORE).max(on_side(AFTER))
}

/// The selector of a candidate: its name and tag, with the filters that were asked for. It may stand in double quotes.
fn narrowed(asked: &str, name: &str, tag: Option<(&str, &str)>) -> String {
    let quotable = |text: &str| text.split(unescaped_mark("\"")).collect::<Vec<_>>().join("\\\"");
    if asked.starts_with('=') {
        return quotable(asked);
    }
    let mut parts = vec![Pattern::escape(name)];
    parts.extend(asked.split(unescaped_mark(";")).skip(1).map(quotable));
    if let Some((key, value)) = tag {
        let escaped = |c: char| "\\;\"=!<>".contains(c).then_some('\\').into_iter().chain([c]);
        let key: String = key.chars().flat_map(escaped).collect();
        parts.push(if value.is_empty() {
            key
        } else {
            format!("{key}={}", Pattern::escape(value))
        });
    }
    parts.join(";")
}

fn pipeline(metric_type: MetricType, kind: ChangeKind, selector: &str) -> String {
    let source = format!("combine(fetch(\"{selector}\", type=\"{metric_type}\"))");
    match (metric_type, kind) {
        (MetricType::Timer, ChangeKind::Volume) | (MetricType::Counter, _) => {
            format!("rate({source})")
        }
        (MetricType::Timer, _) => format!("quantile({source}, 0.5, 0.99)"),
        (MetricType::Gauge, _) => format!("mean({source})"),
        (MetricType::Set, ChangeKind::Volume) => format!("count({source})"),
        (MetricType::Set, _) => format!("unique({source})"),
    }
}
