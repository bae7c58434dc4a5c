//! Warnings about words in a request that name nothing: parameters and patterns.

use std::ops::ControlFlow;

use super::spelling::{Nearest, did_you_mean, shown};
use super::{QueryContext, QueryError};
use crate::base::TimeRange;
use crate::model::{MetricType, Pattern, Selector, SeriesRef, TagFilter, TagTest};

const MAX_WARNINGS: usize = 16;
/// How many series one search for a spelling looks at.
pub(super) const SERIES_SEARCHED: usize = 100_000;

/// What other APIs call our parameters.
const SYNONYMS: [(&str, &str); 19] = [
    ("until", "to"),
    ("end", "to"),
    ("stop", "to"),
    ("start", "from"),
    ("since", "from"),
    ("query", "q"),
    ("expr", "q"),
    ("target", "q"),
    ("interval", "step"),
    ("timezone", "tz"),
    ("time_zone", "tz"),
    ("time-zone", "tz"),
    ("zone", "tz"),
    ("percentile", "p"),
    ("percentiles", "p"),
    ("match", "series"),
    ("series", "match"),
    ("pattern", "match"),
    ("pattern", "series"),
];

/// The first distinct `warnings`, so that a long request cannot make a long list.
pub(super) fn abridged(warnings: impl IntoIterator<Item = String>) -> Vec<String> {
    let mut kept = Vec::new();
    for warning in warnings {
        if kept.contains(&warning) {
            continue;
        }
        if kept.len() == MAX_WARNINGS {
            kept.push("further warnings were left out".to_owned());
            break;
        }
        kept.push(warning);
    }
    kept
}

/// A warning for each of `names` that is not `known`.
pub fn unknown_parameters<'a>(names: impl Iterator<Item = &'a str>, known: &[&str]) -> Vec<String> {
    // Browsers' scripts add `_` to get past caches.
    let unknown = names.filter(|name| !known.contains(name) && *name != "_");
    abridged(unknown.take(4 * MAX_WARNINGS).map(|name| {
        let synonym = (SYNONYMS.iter())
            .find(|(theirs, ours)| theirs.eq_ignore_ascii_case(name) && known.contains(ours));
        let mut nearest = Nearest::to(name);
        for spelling in known {
            nearest.offer(spelling);
        }
        let advice = synonym.map_or_else(|| nearest.advice(), |(_, ours)| did_you_mean(ours));
        format!("the unknown parameter {} was ignored{advice}", shown(name))
    }))
}

impl QueryContext<'_> {
    /// A warning if any read so far passed over damaged data.
    pub(super) fn damage_warning(&self) -> Option<String> {
        let text = "damaged data was skipped, so values may be missing: run sketchd check";
        (self.snapshot.reads().skipped > 0).then(|| text.to_owned())
    }

    /// A warning if the selector `text` matches no series at any time.
    ///
    /// Only the first few in a request are looked into, since each takes a search of the series.
    pub fn why_nothing_matches(&self, text: &str, kind: Option<MetricType>) -> Option<String> {
        if !self.budget.allows_spelling_search() {
            return Some(format!("{} matches no series in this range", shown(text)));
        }
        let selector = text.parse::<Selector>().ok()?;
        let (mut other_kind, mut is_matched) = (None, false);
        // An error is the only way to end this search early.
        let _ = self.select(&selector, TimeRange::ALL, |series| {
            other_kind = Some(series.kind);
            is_matched = kind.is_none_or(|kind| kind == series.kind);
            if is_matched { Err(QueryError::invalid("found")) } else { Ok(()) }
        });
        if is_matched || self.budget.check().is_err() {
            return None;
        }
        let (wanted, cause) = match (kind, other_kind) {
            (Some(kind), Some(other)) => (kind.name(), format!(": try type=\"{other}\"")),
            _ => match self.stored_only_sanitized(&selector) {
                Some(example) => ("series", sanitizing_advice(&example)),
                None => ("series", self.cause_of_no_match(&selector)),
            },
        };
        Some(format!("{} matches no {wanted}{cause}", shown(text)))
    }

    /// A warning if `selector` passes over series only because their names were sanitised on arrival.
    pub(super) fn why_some_are_missed(&self, selector: &Selector, text: &str) -> Option<String> {
        let example = self.stored_only_sanitized(selector)?;
        Some(format!("{} misses series{}", shown(text), sanitizing_advice(&example)))
    }

    /// A series that `selector` does not match, and that it would if both were spelled as statsd does.
    fn stored_only_sanitized(&self, selector: &Selector) -> Option<String> {
        let sanitized = self.sanitizes_names.then(|| selector.sanitized())??;
        let mut example = None;
        self.search_series(&sanitized, |series| {
            if example.is_none() && !selector.matches(series) {
                example = Some(series.to_string());
            }
        });
        example
    }

    /// The end of a warning, about the first part of `selector` that no series passes.
    fn cause_of_no_match(&self, selector: &Selector) -> String {
        let by_name = Selector { name: selector.name.clone(), ..Selector::everything() };
        let mut tags: Vec<_> = selector.filters.iter().map(TagSearch::new).collect();
        let mut with_more_tags = None;
        let seen = self.search_series(&by_name, |series| {
            for tag in &mut tags {
                tag.look_at(series);
            }
            if with_more_tags.is_none() && selector.filters.iter().all(|it| it.matches(series)) {
                with_more_tags = Some(Selector::text_for(series));
            }
        });
        if seen == 0 {
            return self
                .nearest_name(&selector.name)
                .map_or(String::new(), |name| did_you_mean(&name));
        }
        // Only a selector of one exact series can pass its filters and still match nothing.
        if let Some(exact) = with_more_tags {
            return did_you_mean(&exact);
        }
        let Some(tag) = tags.iter().find(|tag| !tag.is_passed) else {
            return ", since none passes all its tag filters at once".to_owned();
        };
        let key = shown(&tag.filter.key);
        match (seen < SERIES_SEARCHED, tag.has_key) {
            (true, false) => format!(", since none has the tag {key}{}", tag.keys.advice()),
            (true, true) => {
                format!(", since none has such a value of {key}{}", tag.values.advice())
            }
            (false, false) => tag.keys.advice(),
            (false, true) => tag.values.advice(),
        }
    }

    /// A pattern near to `pattern` that matches a name, with its wildcards kept where they fit.
    fn nearest_name(&self, pattern: &Pattern) -> Option<String> {
        let typed = pattern.to_string();
        let mut nearest = Nearest::to(&typed);
        let segments: Vec<_> = typed.split('.').collect();
        let (mut spelling, mut previous) = (String::new(), String::new());
        self.search_series(&Selector::everything(), |series| {
            // Series that differ only in their tags often come together.
            if series.name() != previous {
                series.name().clone_into(&mut previous);
                spell_like(series.name(), &segments, &mut spelling);
                nearest.offer(&spelling);
            }
        });
        nearest.best().map(str::to_owned)
    }

    /// Visits the first series that `selector` matches while time remains, and counts them.
    fn search_series(&self, selector: &Selector, mut visit: impl FnMut(SeriesRef<'_>)) -> usize {
        let mut seen = 0;
        let _ = self.find_series(selector, TimeRange::ALL, |series, _| {
            visit(series);
            seen += 1;
            Ok(if seen < SERIES_SEARCHED {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(())
            })
        });
        seen
    }
}

fn sanitizing_advice(example: &str) -> String {
    format!(
        ", since names are sanitised on arrival, as in {}: ask in that spelling, or start the \
         server with --sanitize-names=false",
        shown(example)
    )
}

/// Writes a pattern that matches `name`, and has wildcards where the `typed` segments do.
fn spell_like(name: &str, typed: &[&str], out: &mut String) {
    out.clear();
    let mut segments = name.split('.').enumerate().peekable();
    while let Some((index, segment)) = segments.next() {
        if index > 0 {
            out.push('.');
        }
        let stops_short = index + 1 == typed.len() && segments.peek().is_some();
        match typed.get(index).copied() {
            Some("**") => return out.push_str("**"),
            Some("*") if stops_short => return out.push_str("**"),
            Some("*") => out.push('*'),
            _ if segment.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') => {
                out.push_str(segment)
            }
            _ => out.push_str(&Pattern::escape(segment)),
        }
    }
}

/// Whether any series passes one tag filter, and the keys and values nearest to its own.
struct TagSearch<'a> {
    filter: &'a TagFilter,
    is_passed: bool,
    has_key: bool,
    keys: Nearest,
    values: Nearest,
}

impl<'a> TagSearch<'a> {
    fn new(filter: &'a TagFilter) -> Self {
        let typed = match &filter.test {
            TagTest::Pattern(pattern) if !filter.negated => pattern.to_string(),
            _ => String::new(),
        };
        let (keys, values) = (Nearest::to(&filter.key), Nearest::to(&typed));
        Self { filter, is_passed: false, has_key: false, keys, values }
    }

    fn look_at(&mut self, series: SeriesRef<'_>) {
        self.is_passed = self.is_passed || self.filter.matches(series);
        if self.is_passed {
            return;
        }
        for (key, value) in series.tags() {
            if key == self.filter.key {
                self.has_key = true;
                self.values.offer(&Pattern::escape(value));
            } else if !self.has_key {
                self.keys.offer(key);
            }
        }
    }
}
