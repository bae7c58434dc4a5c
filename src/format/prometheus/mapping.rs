//! Finds the rule for a statsd name.

use std::sync::Arc;

use parking_lot::RwLock;

use super::matcher::{GlobTree, Matcher};
use super::metric::{Metric, MetricOptions, escape};
use super::template::Template;
use crate::model::MetricType;

/// One entry of a file's `mappings`.
#[derive(Debug)]
pub(super) struct Rule {
    pub matcher: Matcher,
    /// The only type that it matches, if it names one.
    pub kind: Option<MetricType>,
    pub drops: bool,
    pub name: Template,
    pub labels: Vec<(String, Template)>,
    pub options: Arc<MetricOptions>,
}

/// The rules of a mapping file. The default has none, and only escapes names.
#[derive(Debug, Default)]
pub struct Mapping {
    /// Of two globs that match, or two regexes, the earlier wins.
    rules: Vec<Rule>,
    globs: GlobTree,
    /// The options of names that no rule matches.
    defaults: Arc<MetricOptions>,
    /// What is wrong with the file, though it can be used.
    pub warnings: Vec<String>,
}

/// What a mapping does with a name.
#[derive(Debug)]
pub enum Outcome {
    /// A rule names it.
    Mapped(Metric),
    /// No rule matches, so it keeps its name.
    Unmapped(Metric),
    /// A rule drops it.
    Dropped,
    /// Its rule's name expands to nothing.
    EmptyName,
    /// It is a set, for which Prometheus has no type.
    Unsupported,
}

impl Mapping {
    pub(super) fn new(rules: Vec<Rule>, defaults: MetricOptions, warnings: Vec<String>) -> Self {
        let mut globs = GlobTree::default();
        for (index, rule) in rules.iter().enumerate() {
            if let Matcher::Glob(segments) = &rule.matcher {
                globs.insert(segments, index);
            }
        }
        Self { rules, globs, defaults: Arc::new(defaults), warnings }
    }

    pub fn rule_count(&self) -> usize {
        self.rules.len()
    }

    /// The metric of the series with this type and name, unless Prometheus is not to see them.
    pub fn metric(&self, kind: MetricType, name: &str) -> Option<Metric> {
        match self.outcome(kind, name) {
            Outcome::Mapped(metric) | Outcome::Unmapped(metric) => Some(metric),
            _ => None,
        }
    }

    /// As [`Mapping::metric`], with the reason.
    pub fn outcome(&self, kind: MetricType, name: &str) -> Outcome {
        if kind == MetricType::Set {
            return Outcome::Unsupported;
        }
        let Some(rule) = self.rule_for(kind, name) else {
            let (name, options) = (escape(name), self.defaults.clone());
            return Outcome::Unmapped(Metric { name, options, kind, rule_labels: Vec::new() });
        };
        if rule.drops {
            return Outcome::Dropped;
        }
        let captures = rule.matcher.captures(name);
        let name = escape(&rule.name.expand(&captures));
        if name.is_empty() {
            return Outcome::EmptyName;
        }
        let labels = rule.labels.iter().map(|(key, value)| (key.clone(), value.expand(&captures)));
        let (options, rule_labels) = (rule.options.clone(), labels.collect());
        Outcome::Mapped(Metric { name, options, kind, rule_labels })
    }

    /// False only if no rule can give a metric this name.
    pub fn may_rename_to(&self, name: &str) -> bool {
        self.rules.iter().filter(|rule| !rule.drops).any(|rule| match rule.name.prefix() {
            (whole, true) => name == whole,
            (prefix, false) => name.starts_with(prefix),
        })
    }

    /// Every glob goes before any regex, whatever their order in the file.
    fn rule_for(&self, kind: MetricType, name: &str) -> Option<&Rule> {
        let takes_type = |rule: &Rule| rule.kind.is_none_or(|only| only == kind);
        let globs = self.globs.matching(name).filter(|&index| takes_type(&self.rules[index]));
        globs.min().map(|index| &self.rules[index]).or_else(|| {
            self.rules.iter().find(|rule| match &rule.matcher {
                Matcher::Regex(regex) => takes_type(rule) && regex.is_match(name),
                Matcher::Glob(_) => false,
            })
        })
    }
}

/// The mapping in force. Clones share it, and a reload replaces it for all.
#[derive(Clone, Debug, Default)]
pub struct CurrentMapping(Arc<RwLock<Arc<Mapping>>>);

impl CurrentMapping {
    pub fn get(&self) -> Arc<Mapping> {
        self.0.read().clone()
    }

    pub fn set(&self, mapping: Mapping) {
        *self.0.write() = Arc::new(mapping);
    }
}
