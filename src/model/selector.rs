//! Which series a query or rule means: `api.*.time;region=us;env=~prod.*`.
//!
//! A name, key or value matches as it was sent, or as statsd spells it. `=api;region=us` means that
//! one series, spelled just so, and in it no character but `;` and the backslash is special.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::str::FromStr;

use regex::Regex;

use super::pattern::anchored_regex;
use super::sanitize::{either_spelling, is_sanitized_tag, sanitize_name, sanitize_tag};
use super::{MetricType, Pattern, PatternError, SeriesKey, SeriesRef, TAG_MARK};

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
    /// Less or greater than the text, or equal too if the flag is set. A number compares only with numbers.
    Compare(Ordering, bool, String),
}

impl PartialEq for TagTest {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Present, Self::Present) => true,
            (Self::Pattern(a), Self::Pattern(b)) => a == b,
            (Self::Regex(a), Self::Regex(b)) => a.as_str() == b.as_str(),
            (Self::Compare(a, b, c), Self::Compare(x, y, z)) => (a, b, c) == (x, y, z),
            _ => false,
        }
    }
}

/// A condition on one tag key.
#[derive(Clone, Debug, PartialEq)]
pub struct TagFilter {
    pub key: String,
    /// Passes if any of the key's values does.
    pub test: TagTest,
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

    pub fn matches(&self, series: SeriesRef<'_>) -> bool {
        let mut values = series.values_of(&self.key).peekable();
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
            TagTest::Pattern(pattern) => {
                either_spelling(value, sanitize_tag, |value| pattern.matches(value))
            }
            TagTest::Regex(regex) => {
                either_spelling(value, sanitize_tag, |value| regex.is_match(value))
            }
            TagTest::Compare(wanted, or_equal, limit) => {
                let ordering = match (number(value), number(limit)) {
                    (Some(value), Some(limit)) => value.total_cmp(&limit),
                    (None, None) => value.cmp(limit),
                    _ => return false,
                };
                ordering == *wanted || (*or_equal && ordering.is_eq())
            }
        }
    }
}

/// An expression for statsd's spelling of what `regex` matches, as far as its plain characters show that.
fn sanitized_regex(regex: &Regex) -> Option<Regex> {
    let source = regex.as_str().replace(r"\/", "-").replace('/', "-").replace(' ', "_");
    let source: String = source.chars().filter(char::is_ascii).collect();
    (source != regex.as_str()).then(|| anchored_regex(&source).ok()).flatten()
}

/// Reads a number for a comparison. Adding zero turns -0 into 0.
fn number(text: &str) -> Option<f64> {
    text.parse::<f64>().ok().filter(|number| !number.is_nan()).map(|number| number + 0.0)
}

/// A test for the characters of a text in turn, which passes those of `marks` that have no backslash.
pub fn unescaped_mark(marks: &str) -> impl FnMut(char) -> bool {
    let mut is_escaped = false;
    move |c| {
        let is_mark = !is_escaped && marks.contains(c);
        is_escaped = c == '\\' && !is_escaped;
        is_mark
    }
}

fn unescape(text: &str) -> String {
    let mut chars = text.chars();
    std::iter::from_fn(|| chars.next().and_then(|c| if c == '\\' { chars.next() } else { Some(c) }))
        .collect()
}

impl FromStr for TagFilter {
    type Err = PatternError;

    fn from_str(text: &str) -> Result<Self, PatternError> {
        let (key, rest) = text.split_at(text.find(unescaped_mark("=!<>")).unwrap_or(text.len()));
        if key.is_empty() {
            return Err(PatternError::new(0, "a tag filter needs a key, as in region=us"));
        }
        if rest.is_empty() {
            return Ok(Self { key: unescape(key), test: TagTest::Present, negated: false });
        }
        let operators = ["!=~", "!=", "!~", "=~", "<=", ">="];
        let length = operators.iter().find(|op| rest.starts_with(**op)).map_or(1, |op| op.len());
        let (operator, value) = rest.split_at(length);
        Self::new(&unescape(key), operator, value)
            .map_err(|error| shifted(error, key.len() + length))
    }
}

/// A name pattern, tag filters that must all pass, and perhaps a type.
#[derive(Clone, Debug, PartialEq)]
pub struct Selector {
    pub name: Pattern,
    /// All must pass. A tag that no filter mentions may have any value.
    pub filters: Vec<TagFilter>,
    /// `None` selects every type.
    pub kind: Option<MetricType>,
    /// The text of the only series that is meant. The name and filters then just narrow the search.
    pub only: Option<Box<str>>,
}

/// Texts of which every selected series holds at least one, in one of its spellings.
pub(super) struct RequiredText {
    pub any_of: Vec<String>,
    /// Whether the text is in the name. Otherwise it is in the tags.
    pub is_in_name: bool,
}

impl Selector {
    pub fn everything() -> Self {
        Self::named(Pattern::anything())
    }

    pub fn named(name: Pattern) -> Self {
        Self { name, filters: Vec::new(), kind: None, only: None }
    }

    /// Reads what follows the `=` of a selector of one series. Its tags may come in any order.
    fn of_one_series(text: &str) -> Self {
        let mut pieces = text.split(unescaped_mark(";")).map(unescape);
        let name = pieces.next().unwrap_or_default();
        let tags: Vec<_> = pieces.collect();
        let tags = tags.iter().map(|tag| tag.split_once('=').unwrap_or((tag, "")));
        let key = SeriesKey::new(MetricType::Timer, &name, tags);
        let series = key.as_ref();
        let filter = |(key, value): (&str, &str)| TagFilter {
            key: key.to_owned(),
            test: TagTest::Pattern(Pattern::exactly(value)),
            negated: false,
        };
        let with_values = series.tags().filter(|(_, value)| !value.is_empty());
        Self {
            filters: with_values.take(MAX_FILTERS).map(filter).collect(),
            only: Some(series.text.into()),
            ..Self::named(Pattern::exactly(series.name()))
        }
    }

    /// The selector of `series` alone, ready to stand between either kind of quotes.
    pub fn text_for(series: SeriesRef<'_>) -> String {
        let mut selector = String::from('=');
        for c in series.text.chars() {
            if matches!(c, '\\' | ';' | '"' | '\'') {
                selector.push('\\');
            }
            selector.push(if c == TAG_MARK { ';' } else { c });
        }
        selector
    }

    /// The same selector with its literal parts as statsd spells them, if any of those differs.
    pub fn sanitized(&self) -> Option<Self> {
        let mut differs = false;
        let mut name = self.name.clone();
        if let Some(sanitized) = name.sanitized(sanitize_name, str::parse) {
            (name, differs) = (sanitized, true);
        }
        let mut filters = self.filters.clone();
        for TagFilter { key, test, .. } in &mut filters {
            if let Cow::Owned(sanitized) = sanitize_tag(key) {
                (*key, differs) = (sanitized, true);
            }
            let sanitized = match test {
                TagTest::Pattern(pattern) => {
                    pattern.sanitized(sanitize_tag, Pattern::for_value).map(TagTest::Pattern)
                }
                TagTest::Regex(regex) => sanitized_regex(regex).map(TagTest::Regex),
                TagTest::Present | TagTest::Compare(..) => None,
            };
            if let Some(sanitized) = sanitized {
                (*test, differs) = (sanitized, true);
            }
        }
        differs.then_some(Self { name, filters, kind: self.kind, only: None })
    }

    pub fn matches(&self, series: SeriesRef<'_>) -> bool {
        self.kind.is_none_or(|kind| kind == series.kind)
            && self.only.as_deref().is_none_or(|only| only == series.text)
            && either_spelling(series.name(), sanitize_name, |name| self.name.matches(name))
            && self.filters.iter().all(|filter| filter.matches(series))
    }

    /// What a search may look for before it tests a series.
    pub(super) fn required_texts(&self) -> Vec<RequiredText> {
        let in_tags = |any_of| RequiredText { any_of, is_in_name: false };
        // A key and its value may match in different spellings, so only a sanitised key is joined to one.
        let pairs = self.filters.iter().filter_map(|filter| {
            let value = filter.required_value().filter(|value| is_sanitized_tag(value))?;
            is_sanitized_tag(&filter.key).then(|| vec![format!("{}={value}", filter.key)])
        });
        let patterns = self.filters.iter().filter_map(TagFilter::required_pattern);
        let values = patterns.flat_map(Pattern::required_texts).cloned();
        let names = self.name.required_texts().iter().cloned();
        let names = names.map(|any_of| RequiredText { any_of, is_in_name: true });
        names.chain(pairs.chain(values).map(in_tags)).collect()
    }
}

impl FromStr for Selector {
    type Err = PatternError;

    fn from_str(text: &str) -> Result<Self, PatternError> {
        if let Some(series) = text.strip_prefix('=') {
            return Ok(Self::of_one_series(series));
        }
        let mut pieces = text.split(unescaped_mark(";"));
        let name = pieces.next().unwrap_or_default();
        let mut selector = Self::named(name.parse()?);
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

crate::base::deserialize_from_str!(Selector);

fn shifted(error: PatternError, by: usize) -> PatternError {
    PatternError { offset: error.offset + by, ..error }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_stops_at_a_dot_in_statsds_spelling_too() {
        let selector = "my app.*".parse::<Selector>().unwrap().sanitized().unwrap();
        let key = |name| SeriesKey::new(MetricType::Timer, name, [("dc", "eu")]);
        assert!(selector.matches(key("my_app.a").as_ref()));
        assert!(!selector.matches(key("my_app.a.b").as_ref()));
    }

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
            let has = |required: &RequiredText| {
                required.any_of.iter().any(|text| key.as_ref().text.contains(text))
            };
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

    fn selects(selector: &str, name: &str, tags: &[(&str, &str)]) -> bool {
        let key = SeriesKey::new(MetricType::Timer, name, tags.iter().copied());
        selector.parse::<Selector>().unwrap().matches(key.as_ref())
    }

    #[test]
    fn either_spelling_matches() {
        let tags = [("path", "/api/v1"), ("k8s/app", "a b"), ("city", "東京")];
        for selector in ["GET /", "GET_-", "*;path=/api/*", "*;path=-api-v1", "*;k8s-app=a b"] {
            assert!(selects(selector, "GET /", &tags), "{selector}");
        }
        for selector in ["*;path!=-api-v1", "*;path!=/api/v1", "*;city=", "*;city=大阪", "GET /é"]
        {
            assert!(!selects(selector, "GET /", &tags), "{selector}");
        }
    }

    #[test]
    fn one_series_is_named_in_any_order_and_by_any_text() {
        let tags = [("a", "1"), ("b", "2")];
        assert!(selects("=t;b=2;a=1", "t", &tags) && !selects("=t;a=1", "t", &tags));
        assert!(!selects("=t;u=Jos", "t", &[("u", "José")]));
        let (name, tags) = (r#"=*;"a"\"#, [(r"k;!<\", "~(a|b);'"), ("bare", "")]);
        let key = SeriesKey::new(MetricType::Timer, name, tags);
        assert!(selects(&Selector::text_for(key.as_ref()), name, &tags));
        let escaped =
            format!(r"{};k\;\!\<\\={}", Pattern::escape(name), Pattern::escape(tags[0].1));
        assert!(selects(&escaped, name, &tags));
    }

    #[test]
    fn a_number_compares_only_with_numbers() {
        let passing = |filter: &str| {
            let values = ["2", "10", "-0", "x", "NaN", "", "東4"].into_iter();
            values.filter(|value| selects(filter, "sh", &[("shard", value)])).collect::<Vec<_>>()
        };
        assert_eq!(passing("sh;shard>3"), ["10"]);
        assert_eq!(passing("sh;shard<3"), ["2", "-0"]);
        assert_eq!(passing("sh;shard>=0"), ["2", "10", "-0"]);
        assert_eq!(passing("sh;shard<y"), ["x", "NaN", ""]);
    }

    #[test]
    fn ordinary_expressions_compile() {
        let uuid = "123e4567-e89b-12d3-a456-426614174000";
        assert!(selects(r"a;id=~\w{12}", "a", &[("id", "0123456789ab")]));
        assert!(selects(r"a;id=~\w{8}(-\w{4}){3}-\w{12}", "a", &[("id", uuid)]));
        assert!(selects(r"a;id=~(?i)[\w-]{1,64}", "a", &[("id", uuid)]));
        assert!(r"a;id=~(\w{100}){100}".parse::<Selector>().is_err());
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
