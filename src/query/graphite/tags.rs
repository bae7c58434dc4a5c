//! Finding series by their tags. To Graphite, the path is the tag `name`.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use super::pattern::PathPattern;
use super::python_regex::PythonRegex;
use super::tree::{Metric, WalkScope};
use super::{Graphite, Result, invalid};
use crate::format::graphite::GraphiteKey;
use crate::model::{Pattern, TagFilter, TagTest};

const MAX_TESTS: usize = 64;

/// The keys and values in `;key=value;key=value`.
pub fn pairs(tags: &str) -> impl Iterator<Item = (&str, &str)> {
    tags.split(';').skip(1).map(|tag| tag.split_once('=').unwrap_or((tag, "")))
}

/// One of `key=value`, `key!=value`, `key=~regex` and `key!=~regex`.
struct Test<'a> {
    key: &'a str,
    value: &'a str,
    /// Matches from the start of a value, and need not reach its end.
    regex: Option<PythonRegex>,
    negated: bool,
}

impl<'a> Test<'a> {
    fn parse(text: &'a str) -> Result<Self> {
        let (key, value) = (text.split_once('=').filter(|(key, _)| !matches!(*key, "" | "!")))
            .ok_or_else(|| invalid(format!("{text:?} is not a tag test such as region=us")))?;
        let regex = value.strip_prefix('~').map(PythonRegex::from_start);
        let negated = key.ends_with('!');
        Ok(Self { key: key.trim_end_matches('!'), value, regex: regex.transpose()?, negated })
    }

    fn accepts(&self, value: &str) -> Result<bool> {
        let matches = match &self.regex {
            Some(regex) => regex.is_match(value)?,
            None => value == self.value,
        };
        Ok(matches != self.negated)
    }

    fn is_equality(&self) -> bool {
        self.regex.is_none() && !self.negated
    }
}

/// Tests that a series must all pass.
struct Tests<'a> {
    on_path: Vec<Test<'a>>,
    on_tags: Vec<Test<'a>>,
    exact_path: Option<PathPattern>,
    /// What the store's index can rule out beforehand.
    filters: Vec<TagFilter>,
    words: Vec<String>,
}

impl<'a> Tests<'a> {
    fn parse(texts: &[&'a str]) -> Result<Self> {
        if texts.len() > MAX_TESTS {
            return Err(invalid(format!("a search is limited to {MAX_TESTS} tag tests")));
        }
        let tests = texts.iter().map(|text| Test::parse(text)).collect::<Result<Vec<_>>>()?;
        let (on_path, on_tags): (Vec<_>, Vec<_>) =
            tests.into_iter().partition(|test| test.key == "name");
        let exact_path = on_path.iter().find(|test| test.is_equality());
        // An underscore may stand for a space in the stored tag, and an empty value for any non-Latin one.
        let indexed = on_tags.iter().filter(|test| {
            let has_underscore = test.key.contains('_') || test.value.contains('_');
            test.is_equality() && !has_underscore && !test.value.is_empty()
        });
        let filters = indexed.map(|test| TagFilter {
            key: test.key.to_owned(),
            test: TagTest::Pattern(Pattern::exactly(test.value)),
            negated: false,
        });
        let words = on_path.iter().flat_map(|test| {
            test.value.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').map(str::to_owned)
        });
        Ok(Self {
            exact_path: exact_path.map(|test| PathPattern::exactly(test.value)).transpose()?,
            filters: filters.collect(),
            words: words.collect(),
            on_path,
            on_tags,
        })
    }

    fn scope(&self) -> WalkScope<'_> {
        self.exact_path
            .as_ref()
            .map_or(WalkScope::Tagged(&self.filters, &self.words), WalkScope::Leaves)
    }

    /// Whether the tags of `key` pass. A missing tag counts as empty.
    fn accept_key(&self, key: &GraphiteKey) -> Result<bool> {
        let value = |wanted| pairs(&key.tags).find(|tag| tag.0 == wanted).map_or("", |tag| tag.1);
        all_accept(&self.on_tags, |test| value(test.key))
    }

    fn accept_path(&self, path: &str) -> Result<bool> {
        all_accept(&self.on_path, |_| path)
    }
}

fn all_accept<'t, 'v>(tests: &[Test<'t>], value: impl Fn(&Test<'t>) -> &'v str) -> Result<bool> {
    for test in tests {
        if !test.accepts(value(test))? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// A search for the keys or values of tags.
#[derive(Default)]
pub struct Completion<'a> {
    pub tests: &'a [&'a str],
    /// The tag whose values are wanted. `None` asks for keys.
    pub tag: Option<&'a str>,
    pub prefix: &'a str,
    /// A regular expression that the start of each must match.
    pub filter: Option<&'a str>,
    pub limit: usize,
    /// Whether each path of a stored series is counted, which takes longer than counting it once.
    pub counts_paths: bool,
}

impl Graphite<'_> {
    pub(super) fn tagged(&self, tests: &[&str]) -> Result<Vec<Metric>> {
        let tests = Tests::parse(tests)?;
        if all_accept(&tests.on_path, |_| "")? && all_accept(&tests.on_tags, |_| "")? {
            return Err(invalid("seriesByTag needs a test that an empty value does not pass"));
        }
        let mut metrics = Vec::new();
        let (keeps_key, keeps_path) =
            (|key: &GraphiteKey| tests.accept_key(key), |path: &str| tests.accept_path(path));
        self.collect(tests.scope(), keeps_key, keeps_path, &mut metrics)?;
        Ok(metrics)
    }

    /// The paths, with their tags, of the series that pass every test.
    pub fn tagged_paths(&self, tests: &[&str]) -> Result<BTreeSet<String>> {
        Ok(self.tagged(tests)?.into_iter().map(|metric| metric.path + &metric.tags).collect())
    }

    /// The first keys that no test has used yet, or the first values of one key, each with its count.
    pub fn complete(&self, completion: &Completion<'_>) -> Result<BTreeMap<String, usize>> {
        let tests = Tests::parse(completion.tests)?;
        let filter = completion.filter.map(PythonRegex::from_start).transpose()?;
        let is_used =
            |key: &str| tests.on_path.iter().chain(&tests.on_tags).any(|test| test.key == key);
        let mut found = BTreeMap::<String, usize>::new();
        let mut offer = |(key, value): (&str, &str)| -> Result<()> {
            let text = match completion.tag {
                Some(wanted) if wanted == key => value,
                None if !is_used(key) => key,
                _ => "",
            };
            if text.is_empty() || !text.starts_with(completion.prefix) {
                return Ok(());
            }
            if let Some(count) = found.get_mut(text) {
                *count += 1;
            } else if filter.as_ref().map_or(Ok(true), |filter| filter.is_match(text))? {
                found.insert(text.to_owned(), 1);
                if found.len() > completion.limit {
                    found.pop_last();
                }
            }
            Ok(())
        };
        let needs_paths =
            completion.counts_paths || completion.tag == Some("name") || !tests.on_path.is_empty();
        self.walk(tests.scope(), |candidate| {
            let mut offer_all = |path: &str| {
                let tags = pairs(&candidate.key.tags).filter(|tag| tag.0 != "name");
                tags.chain([("name", path)]).try_for_each(&mut offer)
            };
            match (tests.accept_key(candidate.key)?, needs_paths) {
                (false, _) => {}
                (true, false) => offer_all("")?,
                (true, true) => self.each_path(candidate, |path, _| {
                    if tests.accept_path(path)? { offer_all(path) } else { Ok(()) }
                })?,
            }
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(found)
    }
}
