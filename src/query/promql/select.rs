//! Gathers the stored series that give one series of an answer.

use std::ops::ControlFlow;

use promql_parser::parser::VectorSelector;

use super::labels::{Grouping, Labels, NAME};
use super::matching::{Form, Matchers, Sketches};
use super::series::grouped;
use super::{Promql, Result};
use crate::base::{Seconds, TimeRange};
use crate::format::prometheus::{Metric, Scale};
use crate::model::{MetricType, SeriesKey, Unit};
use crate::query::spelling::shown;

/// How many unlike series of its group a total is compared with, so that joining takes linear time.
const KINDS_SEARCHED: usize = 16;

/// One stored series.
pub struct Source {
    pub key: SeriesKey,
    pub lifetime: TimeRange,
    pub scale: Scale,
}

/// Stored series of one type that are read as one.
pub struct Selected {
    /// Without the label that the form adds.
    pub labels: Labels,
    pub form: Form,
    /// The silence after which it is absent. `None` keeps it for as long as it has data.
    pub ttl: Option<Seconds>,
    /// Never empty.
    pub sources: Vec<Source>,
}

impl Selected {
    /// From its first window's start to some time after its last one's end.
    pub fn lifetime(&self) -> TimeRange {
        let lifetimes = self.sources.iter().map(|source| source.lifetime);
        lifetimes.reduce(TimeRange::union).unwrap_or(TimeRange::NONE)
    }

    fn kind(&self) -> MetricType {
        self.sources[0].key.as_ref().kind
    }

    /// Of series with equal labels, the lowest is answered. Its type is what the query can use.
    fn precedence(&self, sketches: Sketches) -> u8 {
        match self.form {
            Form::Histogram { .. } if sketches == Sketches::NativeAndClassic => 0,
            Form::Counter => 1,
            Form::Gauge => 2,
            Form::Count | Form::Sum => 3,
            Form::Histogram { .. } => 4,
            Form::Buckets(_) => 5,
            Form::Quantiles { .. } => 6,
        }
    }
}

pub fn ttl_of(metric: &Metric) -> Option<Seconds> {
    metric.options.ttl.map(|ttl| (ttl.as_secs_f64().ceil() as Seconds).min(TimeRange::ALL.to))
}

/// Whether a series with this lifetime and `ttl` may be present at some time in `range`.
pub fn may_be_present(lifetime: TimeRange, ttl: Option<Seconds>, range: TimeRange) -> bool {
    lifetime.from < range.to && ttl.is_none_or(|ttl| lifetime.to + ttl >= range.from)
}

impl Promql<'_> {
    /// What `selector` matches and may be present in `range`, in order of labels.
    pub(super) fn select(
        &self,
        selector: &VectorSelector,
        range: TimeRange,
        sketches: Sketches,
    ) -> Result<Vec<Selected>> {
        let (matchers, mut found, mut is_matched) = (Matchers::of(selector), Vec::new(), false);
        self.find(&matchers, sketches, |it| {
            is_matched = true;
            if may_be_present(it.lifetime, ttl_of(&it.exposed.metric), range) {
                self.budget().add_series(1)?;
                let bytes = it.labels.heap_bytes() + it.series.text.len();
                self.budget().hold(bytes + size_of::<(Selected, Source)>())?;
                found.push((it.labels, it.exposed.clone(), it.series.to_key(), it.lifetime));
            }
            Ok(ControlFlow::Continue(()))
        })?;
        if !is_matched {
            let bare = VectorSelector { offset: None, at: None, ..selector.clone() };
            self.unmatched.lock().insert((bare.to_string(), matchers.name.map(str::to_owned)));
        }

        let mut each = Vec::with_capacity(found.len());
        for (labels, exposed, key, lifetime) in found {
            let is_timer = key.as_ref().kind == MetricType::Timer;
            let unit = if is_timer { self.context.snapshot.unit(key.as_ref()) } else { Unit::None };
            let sources = vec![Source { key, lifetime, scale: exposed.metric.scale(unit) }];
            let (form, ttl) = (exposed.form.clone(), ttl_of(&exposed.metric));
            each.push(Selected { labels, form, ttl, sources });
        }
        each.sort_unstable_by(|a, b| {
            let precedence = || a.precedence(sketches).cmp(&b.precedence(sketches));
            let key = || a.sources[0].key.cmp(&b.sources[0].key);
            a.labels.cmp(&b.labels).then_with(precedence).then_with(key)
        });
        each.dedup_by(|later, earlier| self.absorb(earlier, later, sketches));
        Ok(each)
    }

    /// Whether `later` is the same series as `earlier`, which then takes its sources if they are of its type.
    fn absorb(&self, earlier: &mut Selected, later: &mut Selected, sketches: Sketches) -> bool {
        if earlier.labels != later.labels {
            return false;
        }
        if earlier.precedence(sketches) == later.precedence(sketches) {
            earlier.ttl = earlier.ttl.zip(later.ttl).map(|(ours, theirs)| ours.max(theirs));
            earlier.sources.append(&mut later.sources);
            return true;
        }
        if later.form.choices().is_some() {
            return false;
        }
        let (name, kept, left_out) = (earlier.labels.get(NAME), earlier.kind(), later.kind());
        self.warn(&format!(
            "{} names both a {kept} and a {left_out}, and the {left_out} was left out",
            shown(name)
        ));
        true
    }
}

/// Joins the totals that a sum by `grouping` would add, so that one scan reads each group.
///
/// Several may be left with the same labels, so the sum must still be taken.
pub fn join_for_sum(selected: Vec<Selected>, grouping: &Grouping<'_>) -> Vec<Selected> {
    let mut joined = Vec::<Selected>::new();
    for (labels, members) in grouped(selected, |it| grouping.key(&it.labels)) {
        let first = joined.len();
        for mut member in members {
            let is_alike = |it: &&mut Selected| it.form == member.form && it.ttl == member.ttl;
            if !member.form.is_total() {
                joined.push(member);
            } else if let Some(group) =
                joined[first..].iter_mut().rev().take(KINDS_SEARCHED).find(is_alike)
            {
                group.sources.append(&mut member.sources);
            } else {
                joined.push(Selected { labels: labels.clone(), ..member });
            }
        }
    }
    joined
}
