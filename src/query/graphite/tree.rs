//! The tree of statsd's generated names, worked out from the stored series when it is asked for.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use super::flush_field::FlushField;
use super::pattern::PathPattern;
use super::{Graphite, Result};
use crate::base::TimeRange;
use crate::format::graphite::{GraphiteKey, TimerField};
use crate::model::{
    Glob, MetricType, Pattern, Sanitizer, Selector, SeriesKey, SeriesRef, TagFilter,
};

/// A path in the tree. One path can be both a leaf and a branch.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Node {
    /// Branches sort first.
    pub is_leaf: bool,
    /// The whole path, from the root.
    pub path: String,
}

impl Node {
    /// The last segment.
    pub fn name(&self) -> &str {
        self.path.rsplit('.').next().unwrap_or_default()
    }
}

/// A leaf, with all that it takes to read its points.
pub struct Metric {
    /// The path without its tags.
    pub path: String,
    /// Empty, or `;key=value` for each tag.
    pub tags: String,
    /// The stored series that have this path, each with its lifetime.
    pub sources: Vec<(SeriesKey, TimeRange)>,
    pub field: FlushField,
}

/// A stored series, as a walk of the tree meets it under one prefix.
pub struct Candidate<'a> {
    series: SeriesRef<'a>,
    lifetime: TimeRange,
    pub key: &'a GraphiteKey,
    /// The prefix and the name.
    stem: &'a str,
    family: &'a Family,
    /// How many series of its family the walk has met, with this one.
    pub met: usize,
}

/// The paths that share a prefix and a type of series.
struct Family {
    prefix: String,
    /// The fields that end the paths. For timers, those asked for by name, which need not have been configured.
    fields: Vec<FlushField>,
    kind: MetricType,
    /// The fewest segments that follow a name. A histogram's bin has one more.
    ending: usize,
}

/// Which series a walk meets.
#[derive(Clone, Copy)]
pub enum WalkScope<'a> {
    /// The series that may have a leaf that matches.
    Leaves(&'a PathPattern),
    /// The series that may have a leaf or branch that matches.
    Nodes(&'a PathPattern),
    /// All series that pass the filters. The words may name timer fields.
    Tagged(&'a [TagFilter], &'a [String]),
}

impl Graphite<'_> {
    /// The nodes that match `query`. As in Graphite, series with tags are not in the tree.
    pub fn find(&self, query: &str) -> Result<BTreeSet<Node>> {
        let mut nodes = BTreeSet::new();
        for pattern in &PathPattern::parse(query)? {
            self.walk(WalkScope::Nodes(pattern), |candidate| {
                let mut add = |path: &str, is_leaf| {
                    if !nodes.insert(Node { is_leaf, path: path.into() }) {
                        return Ok(());
                    }
                    self.context.budget.add_series(1)?;
                    self.spend(size_of::<Node>() + path.len())
                };
                if !candidate.key.tags.is_empty() {
                    return Ok(ControlFlow::Continue(()));
                }
                let is_above_stem =
                    |node: &&str| node.len() < candidate.stem.len() && !pattern.is_deep();
                match pattern.leading_node(candidate.stem).filter(is_above_stem) {
                    Some(branch) => {
                        add(branch, false)?;
                        if branch.len() < candidate.family.prefix.len() {
                            return Ok(ControlFlow::Break(()));
                        }
                    }
                    None => self.each_path(candidate, |path, _| {
                        pattern.nodes(path).into_iter().try_for_each(|node| add(node, node == path))
                    })?,
                }
                Ok(ControlFlow::Continue(()))
            })?;
        }
        Ok(nodes)
    }

    /// The leaves that match `text`, which may end in the exact tags of a series.
    pub(super) fn leaves(&self, text: &str) -> Result<Vec<Metric>> {
        let (text, tags) = text.split_at(text.find(';').unwrap_or(text.len()));
        let tags: BTreeSet<_> = tags.split(';').skip(1).collect();
        let mut metrics = Vec::new();
        for pattern in &PathPattern::parse(text)? {
            let has_tags = |key: &GraphiteKey| Ok(tags == key.tags.split(';').skip(1).collect());
            let is_match = |path: &str| Ok(pattern.matches(path));
            self.collect(WalkScope::Leaves(pattern), has_tags, is_match, &mut metrics)?;
        }
        Ok(metrics)
    }

    pub(super) fn collect(
        &self,
        scope: WalkScope<'_>,
        keeps_key: impl Fn(&GraphiteKey) -> Result<bool>,
        keeps_path: impl Fn(&str) -> Result<bool>,
        metrics: &mut Vec<Metric>,
    ) -> Result<()> {
        self.walk(scope, |candidate| {
            if keeps_key(candidate.key)? {
                self.each_path(candidate, |path, field| {
                    if keeps_path(path)? {
                        self.context.budget.add_series(1)?;
                        self.context.budget.hold(
                            size_of::<Metric>() + 4 * (path.len() + candidate.key.tags.len()),
                        )?;
                        metrics.push(Metric {
                            path: path.to_owned(),
                            tags: candidate.key.tags.clone(),
                            sources: vec![(candidate.series.to_key(), candidate.lifetime)],
                            field: field.clone(),
                        });
                    }
                    Ok(())
                })?;
            }
            Ok(ControlFlow::Continue(()))
        })
    }

    /// Visits each leaf of `candidate`.
    pub(super) fn each_path(
        &self,
        candidate: &Candidate<'_>,
        mut visit: impl FnMut(&str, &FlushField) -> Result<()>,
    ) -> Result<()> {
        let Candidate { key, stem, family, .. } = candidate;
        let sent = match family.kind {
            MetricType::Timer => self.settings.timers.sent(&[&*key.name, &key.tags].concat()),
            _ => &[],
        };
        let sent = sent.iter().map(|(name, field)| FlushField::Timer(name.clone(), field.clone()));
        let others = sent.filter(|field| !family.fields.contains(field));
        let mut path = String::from(*stem);
        for field in others.chain(family.fields.iter().cloned()) {
            path.truncate(stem.len());
            self.settings.namespace.push_ending(field.leaf(), &mut path);
            visit(&path, &field)?;
        }
        Ok(())
    }

    /// Visits the stored series in `scope`. `visit` breaks to skip the rest of the candidate's family.
    pub(super) fn walk(
        &self,
        scope: WalkScope<'_>,
        mut visit: impl FnMut(&Candidate<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let (mut key, mut stem) = (GraphiteKey::default(), String::new());
        let mut sanitizer = Sanitizer::default();
        let filters = if let WalkScope::Tagged(filters, _) = scope { filters } else { &[] };
        for family in &self.families(scope) {
            let mut met = 0;
            for name in self.name_patterns(scope, family)? {
                let selector = Selector {
                    name,
                    filters: filters.to_vec(),
                    kind: Some(family.kind),
                    only: None,
                };
                let flow =
                    self.context.find_series(&selector, TimeRange::ALL, |series, lifetime| {
                        match self.settings.namespace.shown(series, &mut sanitizer) {
                            Some(shown) => key.set(shown),
                            None => return Ok(ControlFlow::Continue(())),
                        }
                        stem.clear();
                        stem.extend([&*family.prefix, &key.name]);
                        met += 1;
                        visit(&Candidate { series, lifetime, key: &key, stem: &stem, family, met })
                    })?;
                if flow.is_break() {
                    break;
                }
            }
        }
        Ok(())
    }

    fn families(&self, scope: WalkScope<'_>) -> Vec<Family> {
        let namespace = &self.settings.namespace;
        let family = |field: FlushField| {
            let (mut prefix, mut ending) = (String::new(), String::new());
            namespace.push_prefix(field.leaf(), &mut prefix);
            namespace.push_ending(field.leaf(), &mut ending);
            let (kind, ending) = (field.kind(), ending.matches('.').count());
            Family { prefix, kind, ending, fields: vec![field] }
        };
        let mut timers = family(FlushField::Timer("mean".into(), TimerField::Mean));
        let words = match scope {
            WalkScope::Leaves(pattern) | WalkScope::Nodes(pattern) => {
                pattern.last_words(timers.ending)
            }
            WalkScope::Tagged(_, words) => words.to_vec(),
        };
        let asked_for =
            |word: String| TimerField::parse(&word).map(|parsed| FlushField::Timer(word, parsed));
        timers.fields = BTreeSet::from_iter(words).into_iter().filter_map(asked_for).collect();

        let totals = namespace.counter_totals.then_some(FlushField::CounterTotal);
        let others = [FlushField::CounterRate, FlushField::Gauge, FlushField::SetSize]
            .into_iter()
            .chain(totals);
        others.map(family).chain([timers]).collect()
    }

    /// Patterns that between them match, once each, the names in `family` that are in `scope`.
    fn name_patterns(&self, scope: WalkScope<'_>, family: &Family) -> Result<Vec<Pattern>> {
        let everything = || Ok(vec![Pattern::anything()]);
        let (pattern, wants_branches) = match scope {
            WalkScope::Leaves(pattern) => (pattern, pattern.is_deep()),
            WalkScope::Nodes(pattern) => (pattern, true),
            WalkScope::Tagged(..) => return everything(),
        };
        let prefix: Vec<_> = family.prefix.split_terminator('.').collect();
        let rest = pattern.globs.get(prefix.len()..).unwrap_or_default();
        if !pattern.allows_prefix(&prefix) || (rest.is_empty() && !wants_branches) {
            return Ok(Vec::new());
        }
        // Unsanitised, a name may hold its tags, which no pattern for its path matches.
        if rest.is_empty() || !self.settings.namespace.sanitizes() {
            return everything();
        }
        let has_bins = family.kind == MetricType::Timer && self.settings.timers.has_bins();
        let shortest = if wants_branches { 0 } else { family.ending };
        let depths = (shortest..=family.ending + usize::from(has_bins))
            .filter_map(|ending| rest.len().checked_sub(ending).filter(|&depth| depth > 0));
        let mut names: Vec<_> = depths.map(|depth| Glob::join(&rest[..depth])).collect();
        if wants_branches {
            names.push(Glob::join(rest.iter().chain([&Glob::of_name("**")?])));
        }
        Ok(names.into_iter().map(Glob::compile).collect::<Result<_, _>>()?)
    }
}
