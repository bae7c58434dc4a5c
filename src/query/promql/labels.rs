//! The labels of a series, and the parts of them that operators match and group by.

use std::collections::BTreeSet;
use std::fmt;

use promql_parser::parser::LabelModifier;
use serde::{Serialize, Serializer};

pub const NAME: &str = "__name__";
/// A classic bucket's upper bound.
pub const BOUND: &str = "le";
/// A summary's quantile.
pub const QUANTILE: &str = "quantile";

/// Keys and values, sorted by key. A label that is not there has the empty value.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Labels(pub Vec<(String, String)>);

impl Labels {
    fn position(&self, key: &str) -> Result<usize, usize> {
        self.0.binary_search_by(|(own, _)| own.as_str().cmp(key))
    }

    pub fn get(&self, key: &str) -> &str {
        self.position(key).map_or("", |index| &self.0[index].1)
    }

    pub fn set(&mut self, key: &str, value: &str) {
        match (self.position(key), value) {
            (Ok(index), "") => drop(self.0.remove(index)),
            (Ok(index), _) => value.clone_into(&mut self.0[index].1),
            (Err(_), "") => {}
            (Err(index), _) => self.0.insert(index, (key.to_owned(), value.to_owned())),
        }
    }

    pub fn remove(&mut self, key: &str) {
        self.set(key, "");
    }

    /// A copy with one label set.
    pub fn with(&self, key: &str, value: &str) -> Self {
        let mut copy = self.clone();
        copy.set(key, value);
        copy
    }

    pub fn heap_bytes(&self) -> usize {
        self.0.iter().map(|label| size_of_val(label) + label.0.len() + label.1.len()).sum()
    }
}

impl fmt::Display for Labels {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let labels: Vec<_> = self.0.iter().map(|(key, value)| format!("{key}={value}")).collect();
        write!(f, "{{{}}}", labels.join(", "))
    }
}

impl Serialize for Labels {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(key, value)| (key, value)))
    }
}

/// The labels that count in `by`, `without`, `on` or `ignoring`.
pub struct Grouping<'q> {
    listed: BTreeSet<&'q str>,
    /// Whether the listed ones count. Otherwise all others do, but for the name.
    keeps_listed: bool,
}

impl<'q> Grouping<'q> {
    /// That of an aggregation, which by default keeps no label.
    pub fn of_aggregation(modifier: Option<&'q LabelModifier>) -> Self {
        Self::new(modifier, modifier.is_none_or(LabelModifier::is_include))
    }

    /// That of a binary operator, which by default matches on every label.
    pub fn of_operator(modifier: Option<&'q LabelModifier>) -> Self {
        Self::new(modifier, modifier.is_some_and(LabelModifier::is_include))
    }

    fn new(modifier: Option<&'q LabelModifier>, keeps_listed: bool) -> Self {
        let listed = modifier.iter().flat_map(|it| &it.labels().labels).map(String::as_str);
        Self { listed: listed.collect(), keeps_listed }
    }

    /// The labels that series must share to be in one group.
    pub fn key(&self, labels: &Labels) -> Labels {
        self.select(labels, |key| self.keeps_listed || key != NAME)
    }

    /// As [`Grouping::key`], but the name goes only if the list says so.
    pub fn key_with_name(&self, labels: &Labels) -> Labels {
        self.select(labels, |_| true)
    }

    fn select(&self, labels: &Labels, is_allowed: impl Fn(&str) -> bool) -> Labels {
        let counts = |key: &str| self.listed.contains(key) == self.keeps_listed && is_allowed(key);
        Labels(labels.0.iter().filter(|(key, _)| counts(key)).cloned().collect())
    }
}
