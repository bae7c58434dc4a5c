//! Glob patterns over dotted names, in every spelling that Grafana sends.

use std::borrow::Cow;
use std::fmt;
use std::iter::Peekable;
use std::str::{CharIndices, FromStr};

use regex::{Regex, RegexBuilder};

/// Room for a Grafana variable with a few thousand values selected.
const MAX_PATTERN_BYTES: usize = 128 << 10;
const MAX_NESTING: usize = 16;
/// A compiled pattern may take this much, and [`COMPILED_PER_BYTE`] more for each byte of its source.
///
/// `\w` is a class of all Unicode's letters and takes about 50 KiB, so this allows `\w{64}` and more.
const COMPILED_BYTES: usize = 8 << 20;
const COMPILED_PER_BYTE: usize = 128;
/// What a matcher may cache while it runs, besides [`COMPILED_PER_BYTE`] for each byte of its source.
const CACHE_BYTES: usize = 2 << 20;

/// Why a pattern or tag filter was refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct PatternError {
    /// The byte of the pattern at which the fault is.
    pub offset: usize,
    pub message: String,
}

impl PatternError {
    pub(super) fn new(offset: usize, message: impl Into<String>) -> Self {
        Self { offset, message: message.into() }
    }
}

/// A pattern with `*`, `**`, `?`, `[…]`, `{a,b}`, `(a|b)` and backslash escapes.
#[derive(Clone, Debug, PartialEq)]
pub struct Pattern {
    source: String,
    matcher: Matcher,
    required: Vec<Vec<String>>,
}

#[derive(Clone, Debug)]
enum Matcher {
    Anything,
    Literal(String),
    Regex(Regex),
}

impl PartialEq for Matcher {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Anything, Self::Anything) => true,
            (Self::Literal(a), Self::Literal(b)) => a == b,
            (Self::Regex(a), Self::Regex(b)) => a.as_str() == b.as_str(),
            _ => false,
        }
    }
}

impl Pattern {
    /// A pattern for tag values, in which a dot is an ordinary character.
    pub fn for_value(source: &str) -> Result<Self, PatternError> {
        Glob::parse(source, ".")?.compile()
    }

    /// `**`.
    pub fn anything() -> Self {
        Self { source: "**".to_owned(), matcher: Matcher::Anything, required: Vec::new() }
    }

    /// A pattern that matches `text` and nothing else.
    pub fn exactly(text: &str) -> Self {
        let required = if text.is_empty() { vec![] } else { vec![vec![text.to_owned()]] };
        Self { source: Self::escape(text), matcher: Matcher::Literal(text.to_owned()), required }
    }

    /// `text` with a backslash before every character that a selector, or a string around it, treats specially.
    pub fn escape(text: &str) -> String {
        let mut escaped = String::with_capacity(text.len());
        for c in text.chars() {
            if r#"\*?[]{}()|,;"'"#.contains(c) || (escaped.is_empty() && "=~".contains(c)) {
                escaped.push('\\');
            }
            escaped.push(c);
        }
        escaped
    }

    /// Whether the whole of `text` matches.
    pub fn matches(&self, text: &str) -> bool {
        match &self.matcher {
            Matcher::Anything => true,
            Matcher::Literal(literal) => literal == text,
            Matcher::Regex(regex) => regex.is_match(text),
        }
    }

    /// The only text that matches, if there are no wildcards or alternatives.
    pub fn literal(&self) -> Option<&str> {
        match &self.matcher {
            Matcher::Literal(literal) => Some(literal),
            Matcher::Anything | Matcher::Regex(_) => None,
        }
    }

    /// The pattern with its literal characters as `sanitize` spells them, if that changes any. `parse` is what read it.
    pub(super) fn sanitized(
        &self,
        sanitize: fn(&str) -> Cow<'_, str>,
        parse: fn(&str) -> Result<Self, PatternError>,
    ) -> Option<Self> {
        let (mut source, mut literal, mut differs) = (String::new(), String::new(), false);
        let mut end_literal = |literal: &mut String, source: &mut String| {
            let sanitized = sanitize(literal);
            differs |= sanitized != *literal;
            source.push_str(&Self::escape(&sanitized));
            literal.clear();
        };
        let (mut chars, mut depth) = (self.source.chars(), 0);
        while let Some(c) = chars.next() {
            let negates = "!^".contains(c) && literal.is_empty() && source.ends_with('[');
            let is_special = "*?[{(".contains(c) || (depth > 0 && "]})|,".contains(c)) || negates;
            if is_special {
                depth += i32::from("[{(".contains(c)) - i32::from("]})".contains(c));
                end_literal(&mut literal, &mut source);
                source.push(c);
            } else {
                literal.extend(if c == '\\' { chars.next() } else { Some(c) });
            }
        }
        end_literal(&mut literal, &mut source);
        differs.then(|| parse(&source).ok()).flatten()
    }

    /// Lists of texts. Every match contains at least one text of each list.
    pub(super) fn required_texts(&self) -> &[Vec<String>] {
        &self.required
    }
}

/// A pattern that is parsed and not yet compiled, so that it can be joined to others.
#[derive(Clone, Debug)]
pub struct Glob {
    source: String,
    regex: String,
    /// The literal texts before, between and after its wildcards. Never empty.
    runs: Vec<String>,
    /// For each group of alternatives, texts of which every match holds one.
    choices: Vec<Vec<String>>,
}

impl Glob {
    /// Reads a pattern for names, in which `*` and `?` stay within a segment.
    pub fn of_name(source: &str) -> Result<Self, PatternError> {
        Self::parse(source, "[^.]")
    }

    pub fn exactly(text: &str) -> Self {
        let (source, regex) = (Pattern::escape(text), regex::escape(text));
        Self { source, regex, runs: vec![text.to_owned()], choices: Vec::new() }
    }

    /// Matches `segments` in turn, with a dot between each two.
    pub fn join<'a>(segments: impl IntoIterator<Item = &'a Self>) -> Self {
        let (mut joined, dot) = (Self::exactly(""), Self::exactly("."));
        for part in segments.into_iter().flat_map(|segment| [&dot, segment]).skip(1) {
            joined.source.push_str(&part.source);
            joined.regex.push_str(&part.regex);
            let last_run = joined.runs.len() - 1;
            joined.runs[last_run].push_str(&part.runs[0]);
            joined.runs.extend_from_slice(&part.runs[1..]);
            joined.choices.extend_from_slice(&part.choices);
        }
        joined
    }

    /// Fails if the matcher would be too large, or a class such as `[z-a]` is invalid.
    pub fn compile(self) -> Result<Pattern, PatternError> {
        let matcher = match &self.runs[..] {
            [literal] => Matcher::Literal(literal.clone()),
            _ => Matcher::Regex(anchored_regex(&self.regex)?),
        };
        Ok(Pattern { matcher, required: self.required_texts(), source: self.source })
    }

    /// `any` is the regular expression for one character that `*` and `?` may match.
    fn parse(source: &str, any: &str) -> Result<Self, PatternError> {
        if source.len() > MAX_PATTERN_BYTES {
            let message = format!("a pattern is limited to {MAX_PATTERN_BYTES} bytes");
            return Err(PatternError::new(0, message));
        }
        let mut parser = Parser { chars: source.char_indices().peekable(), any };
        Ok(Self { source: source.to_owned(), ..parser.sequence(&[], 0)? })
    }

    fn required_texts(&self) -> Vec<Vec<String>> {
        let runs = self.runs.iter().filter(|run| !run.is_empty()).map(|run| vec![run.clone()]);
        self.choices.iter().cloned().chain(runs).collect()
    }
}

/// Compiles a user's regular expression within the limits on memory. The error is the bare cause.
pub fn compile_regex(source: &str) -> Result<Regex, String> {
    let for_length = COMPILED_PER_BYTE * source.len();
    let mut builder = RegexBuilder::new(source);
    builder.size_limit(COMPILED_BYTES + for_length).dfa_size_limit(CACHE_BYTES + for_length);
    builder.build().map_err(|error| {
        let text = error.to_string();
        text.lines().last().unwrap_or_default().trim_start_matches("error: ").to_owned()
    })
}

/// Compiles a regular expression that must match the whole text.
pub(super) fn anchored_regex(source: &str) -> Result<Regex, PatternError> {
    compile_regex(&format!("^(?:{source})$"))
        .map_err(|cause| PatternError::new(0, format!("invalid pattern: {cause}")))
}

impl FromStr for Pattern {
    type Err = PatternError;

    /// A pattern for names, in which `*` and `?` stay within a segment.
    fn from_str(source: &str) -> Result<Self, PatternError> {
        if source == "**" { Ok(Self::anything()) } else { Glob::of_name(source)?.compile() }
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.source)
    }
}

crate::base::deserialize_from_str!(Pattern);

struct Parser<'a> {
    chars: Peekable<CharIndices<'a>>,
    any: &'a str,
}

impl Parser<'_> {
    /// Reads up to, and not including, one of `stops` or the end.
    fn sequence(&mut self, stops: &[char], depth: usize) -> Result<Glob, PatternError> {
        let mut regex = String::new();
        let mut choices = Vec::new();
        let (mut runs, mut run) = (Vec::new(), String::new());
        while let Some((offset, c)) = self.chars.next_if(|(_, c)| !stops.contains(c)) {
            let wildcard = match c {
                '*' if self.skip('*') => ".*".to_owned(),
                '*' => format!("{}*", self.any),
                '?' => self.any.to_owned(),
                '[' => self.class(offset)?,
                '{' => self.alternatives(offset, [',', '}'], depth, &mut choices)?,
                '(' => self.alternatives(offset, ['|', ')'], depth, &mut choices)?,
                _ => {
                    let c = self.unescape(offset, c)?;
                    regex.push_str(&escape_char(c));
                    run.push(c);
                    continue;
                }
            };
            regex.push_str(&wildcard);
            runs.push(std::mem::take(&mut run));
        }
        runs.push(run);
        Ok(Glob { source: String::new(), regex, runs, choices })
    }

    fn alternatives(
        &mut self,
        offset: usize,
        [separator, close]: [char; 2],
        depth: usize,
        choices: &mut Vec<Vec<String>>,
    ) -> Result<String, PatternError> {
        if depth >= MAX_NESTING {
            let message = format!("alternatives are nested more than {MAX_NESTING} deep");
            return Err(PatternError::new(offset, message));
        }
        let mut branches = vec![self.sequence(&[separator, close], depth + 1)?];
        while self.skip(separator) {
            branches.push(self.sequence(&[separator, close], depth + 1)?);
        }
        if !self.skip(close) {
            return Err(PatternError::new(offset, format!("the pattern lacks a closing {close}")));
        }
        let longest_of_each: Option<Vec<_>> = (branches.iter())
            .map(|branch| {
                branch.required_texts().into_iter().max_by_key(|list| shortest_length(list))
            })
            .collect();
        choices.extend(longest_of_each.map(|lists| lists.concat()));
        let branches: Vec<_> = branches.into_iter().map(|branch| branch.regex).collect();
        Ok(format!("(?:{})", branches.join("|")))
    }

    fn class(&mut self, offset: usize) -> Result<String, PatternError> {
        let negated = self.skip('!') || self.skip('^');
        let mut members = String::new();
        loop {
            let Some((at, c)) = self.chars.next() else {
                return Err(PatternError::new(offset, "the pattern lacks a closing ]"));
            };
            let is_last = self.chars.peek().is_some_and(|&(_, next)| next == ']');
            match c {
                ']' if !members.is_empty() => break,
                '-' if !members.is_empty() && !members.ends_with('-') && !is_last => {
                    members.push('-')
                }
                _ => members.push_str(&escape_char(self.unescape(at, c)?)),
            }
        }
        Ok(match (negated, self.any) {
            (false, _) => format!("[{members}]"),
            (true, ".") => format!("[^{members}]"),
            (true, _) => format!("[^.{members}]"),
        })
    }

    fn unescape(&mut self, offset: usize, c: char) -> Result<char, PatternError> {
        if c != '\\' {
            return Ok(c);
        }
        let next = self.chars.next().map(|(_, escaped)| escaped);
        next.ok_or_else(|| PatternError::new(offset, "the pattern ends in a backslash"))
    }

    fn skip(&mut self, expected: char) -> bool {
        self.chars.next_if(|&(_, c)| c == expected).is_some()
    }
}

fn escape_char(c: char) -> String {
    regex::escape(c.encode_utf8(&mut [0; 4]))
}

fn shortest_length(texts: &[String]) -> Option<usize> {
    texts.iter().map(String::len).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(source: &str, matching: &[&str], others: &[&str]) {
        let pattern: Pattern = source.parse().unwrap();
        for name in matching {
            assert!(pattern.matches(name), "{source} should match {name}");
            for list in pattern.required_texts() {
                assert!(list.iter().any(|text| name.contains(text)), "{name} lacks {list:?}");
            }
        }
        for name in others {
            assert!(!pattern.matches(name), "{source} should not match {name}");
        }
    }

    #[test]
    fn wildcards_and_alternatives() {
        check("api.login", &["api.login"], &["api.login2", "apixlogin", "x.api.login"]);
        check("api.*.time", &["api.a.time", "api..time"], &["api.a.b.time", "api.time"]);
        check("api.**", &["api.a", "api.a.b"], &["api", "web.api.a"]);
        check("h?st", &["host", "hést"], &["h.st", "hst"]);
        check("web[0-2x]", &["web1", "webx"], &["web3", "web"]);
        check("a[!0-9]b", &["axb"], &["a1b", "a.b"]);
        check("[a-]", &["a", "-"], &["b"]);
        check("{a,b*}.t", &["a.t", "bcd.t"], &["ab.t"]);
        check("x{,.y}", &["x", "x.y"], &["x."]);
        check("{a.{b,c},d}", &["a.c", "d"], &["a.d"]);
        check(r"(a\.x|b\.y)", &["a.x", "b.y"], &["a.y", "aax"]);
        check(r"q\[0\]\*", &["q[0]*"], &["q0"]);
        check("a+b$|c,d", &["a+b$|c,d"], &["aab"]);
    }

    #[test]
    fn escaping_makes_any_text_a_literal() {
        let text = r"a*b?[c]{d,e}(f|g);\";
        assert_eq!(Pattern::escape(text).parse::<Pattern>().unwrap().literal(), Some(text));
    }

    #[test]
    fn joined_segments_equal_the_whole_pattern() {
        let source = r"api.web*.{a,bc}.x\*.**";
        let segments: Vec<_> = source.split('.').map(|text| Glob::of_name(text).unwrap()).collect();
        let (joined, whole) = (Glob::join(&segments).compile(), source.parse::<Pattern>());
        assert_eq!(format!("{joined:?}"), format!("{whole:?}"));
    }

    #[test]
    fn faults_are_located() {
        let fault = |source: &str| source.parse::<Pattern>().unwrap_err();
        assert_eq!(fault("a.{b,c"), PatternError::new(2, "the pattern lacks a closing }"));
        assert_eq!(fault("a[b").offset, 1);
        assert_eq!(fault("ab\\").offset, 2);
        assert!(fault("[z-a]").message.contains("range"));
        assert!(fault(&"{".repeat(10_000)).message.contains("nested"));
    }

    #[test]
    fn alternatives_are_never_expanded() {
        check(&"{a,b}".repeat(200), &[&"ab".repeat(100)], &["ab"]);
    }
}
