//! Which series a query or rule means: `api.*.time;region=us;env=~prod.*`.

use std::cmp::Ordering;
use std::str::FromStr;

use regex::Regex;
use serde::{Deserialize, Deserializer};

use super::pattern::anchored_regex;
use super::{MetricType, Pattern, PatternError, SeriesRef};

const MAX_FILTERS: usize = 64;

/// What a tag's value must be.
#[derive(Clone, Debug)]
pub enum TagTest {
    /// Anything, so long as the tag is there.
    Present,
    /// A match of the pattern. A missing tag counts as empty.
    Pattern(Pattern),
    /// A match of the expression. A missing tag counts as empty.
    Regex(Regex),
    /// Less or greater than the text, or equal too if the flag is set. Two numbers compare as numbers.
    Compare(Ordering, bool, String),
}

/// A condition on one tag key.
#[derive(Clone, Debug)]
pub struct TagFilter {
    /// The tag's key.
    pub key: String,
    /// Passes if any of the key's values does.
    pub test: TagTest,
    /// Turns the outcome round.
    pub negated: bool,
}

impl TagFilter {
    /// A filter with one of the operators `=`, `!=`, `=~`, `!~`, `!=~`, `<`, `<=`, `>` and `>=`.
    ///
    /// After `=` and `!=` the value is a pattern. A regular expression must match the whole value.
    pub fn new(key: &str, operator: &str, value: &str) -> Result<Self, PatternError> {
        let compare = |ordering| TagTest::Compare(ordering, operator.ends_with('='), value.into());
        let test = match operator {
            "=" | "!=" => TagTest::Pattern(Pattern::for_value(value)?),
            "=~" | "!~" | "!=~" => TagTest::Regex(anchored_regex(value)?),
            "<" | "<=" => compare(Ordering::Less),
            ">" | ">=" => compare(Ordering::Greater),
            _ => return Err(PatternError::new(0, format!("unknown tag operator {operator:?}"))),
        };
        Ok(Self { key: key.to_owned(), test, negated: operator.starts_with('!') })
    }

    /// Whether `series` passes.
    pub fn matches(&self, series: SeriesRef<'_>) -> bool {
        let mut values = series.tags().filter(|tag| tag.0 == self.key).map(|tag| tag.1).peekable();
        let passes = match (values.peek(), &self.test) {
            (None, TagTest::Present | TagTest::Compare(..)) => false,
            (None, _) => self.accepts(""),
            (Some(_), _) => values.any(|value| self.accepts(value)),
        };
        passes != self.negated
    }

    /// Whether only series that have the key can pass, so that the index can list them.
    pub fn needs_key(&self) -> bool {
        !self.negated
            && (matches!(self.test, TagTest::Present | TagTest::Compare(..)) || !self.accepts(""))
    }

    /// The value that every passing series has, if there is just one.
    pub fn required_value(&self) -> Option<&str> {
        self.required_pattern()?.literal()
    }

    fn required_pattern(&self) -> Option<&Pattern> {
        match &self.test {
            TagTest::Pattern(pattern) if !self.negated && !pattern.matches("") => Some(pattern),
            _ => None,
        }
    }

    /// Whether `value` passes the test, before any negation.
    pub fn accepts(&self, value: &str) -> bool {
        match &self.test {
            TagTest::Present => true,
            TagTest::Pattern(pattern) => pattern.matches(value),
            TagTest::Regex(regex) => regex.is_match(value),
            TagTest::Compare(wanted, or_equal, limit) => {
                let ordering = match (value.parse::<f64>(), limit.parse::<f64>()) {
                    (Ok(value), Ok(limit)) => value.total_cmp(&limit),
                    _ => value.cmp(limit),
                };
                ordering == *wanted || (*or_equal && ordering.is_eq())
            }
        }
    }
}

impl FromStr for TagFilter {
    type Err = PatternError;

    fn from_str(text: &str) -> Result<Self, PatternError> {
        let (key, rest) = text.split_at(text.find(['=', '!', '<', '>']).unwrap_or(text.len()));
        if key.is_empty() {
            return Err(PatternError::new(0, "a tag filter needs a key, as in region=us"));
        }
        if rest.is_empty() {
            return Ok(Self { key: key.to_owned(), test: TagTest::Present, negated: false });
        }
        let operators = ["!=~", "!=", "!~", "=~", "<=", ">="];
        let length = operators.iter().find(|op| rest.starts_with(**op)).map_or(1, |op| op.len());
        let (operator, value) = rest.split_at(length);
        Self::new(key, operator, value).map_err(|error| shifted(error, key.len() + length))
    }
}

/// A name pattern, tag filters that must all pass, and perhaps a type.
#[derive(Clone, Debug)]
pub struct Selector {
    /// What the name must match.
    pub name: Pattern,
    /// Tags that no filter mentions are free.
    pub filters: Vec<TagFilter>,
    /// `None` selects every type.
    pub kind: Option<MetricType>,
}

impl Selector {
    /// Every series.
    pub fn everything() -> Self {
        Self { name: Pattern::anything(), filters: Vec::new(), kind: None }
    }

    /// Whether `series` is selected.
    pub fn matches(&self, series: SeriesRef<'_>) -> bool {
        self.kind.is_none_or(|kind| kind == series.kind)
            && self.name.matches(series.name())
            && self.filters.iter().all(|filter| filter.matches(series))
    }

    /// Lists of texts. The text of every selected series contains at least one of each list.
    pub(super) fn required_texts(&self) -> Vec<Vec<String>> {
        let patterns = self.filters.iter().filter_map(TagFilter::required_pattern);
        let lists = patterns.chain([&self.name]).flat_map(Pattern::required_texts).cloned();
        let tags = self.filters.iter().filter_map(|filter| {
            Some(vec![format!("{}={}", filter.key, filter.required_value()?)])
        });
        tags.chain(lists).collect()
    }
}

impl FromStr for Selector {
    type Err = PatternError;

    fn from_str(text: &str) -> Result<Self, PatternError> {
        let mut escaped = false;
        let mut pieces = text.split(|c| {
            let splits = c == ';' && !escaped;
            escaped = c == '\\' && !escaped;
            splits
        });
        let name = pieces.next().unwrap_or_default();
        let mut selector = Self { name: name.parse()?, filters: Vec::new(), kind: None };
        let mut offset = name.len() + 1;
        for piece in pieces {
            if selector.filters.len() == MAX_FILTERS {
                return Err(PatternError::new(
                    offset,
                    format!("more than {MAX_FILTERS} tag filters"),
                ));
            }
            selector.filters.push(piece.parse().map_err(|error| shifted(error, offset))?);
            offset += piece.len() + 1;
        }
        Ok(selector)
    }
}

impl<'de> Deserialize<'de> for Selector {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

fn shifted(error: PatternError, by: usize) -> PatternError {
    PatternError { offset: error.offset + by, ..error }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::SeriesKey;

    #[test]
    fn tag_filters() {
        let tags = [
            ("env", "prod-1"),
            ("host", "a.b"),
            ("n", "10"),
            ("role", "x"),
            ("role", "y"),
            ("canary", ""),
        ];
        let key = SeriesKey::new(MetricType::Timer, "api.login", tags);
        let selects = |filter: &str| {
            let selector: Selector = format!("api.*;{filter}").parse().unwrap();
            let has = |list: &Vec<String>| list.iter().any(|text| key.as_ref().text.contains(text));
            let matches = selector.matches(key.as_ref());
            assert!(!matches || selector.required_texts().iter().all(has), "{filter}");
            matches
        };
        for filter in [
            "env=prod-1",
            "env=~prod.*",
            "env=(dev|prod-1)",
            "host=*",
            r"host=a\.b",
            "env!=dev",
            "env!~dev",
            "role=y",
            "canary",
            "missing=",
            "missing!=x",
            "n>9",
            "n<=10",
            "env=prod*;n=10",
        ] {
            assert!(selects(filter), "{filter}");
        }
        for filter in [
            "env=prod",
            "env=~prod",
            "role!=y",
            "missing",
            "missing=x",
            "n>10",
            "env=*;n=1",
            "missing<1",
        ] {
            assert!(!selects(filter), "{filter}");
        }
    }

    #[test]
    fn faults_are_located_in_the_whole_selector() {
        assert_eq!("a;b=c;d={".parse::<Selector>().unwrap_err().offset, 8);
        assert_eq!("a;=c".parse::<Selector>().unwrap_err().offset, 2);
        assert!("a;b=~(".parse::<Selector>().unwrap_err().message.contains("unclosed"));
    }

    #[test]
    fn an_escaped_semicolon_belongs_to_the_name() {
        assert_eq!(r"a\;b".parse::<Selector>().unwrap().name.literal(), Some("a;b"));
    }
}
