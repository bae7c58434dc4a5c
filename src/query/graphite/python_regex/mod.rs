//! Regular expressions as Python reads them, which is how dashboards write them.
//!
//! Most go to the `regex` crate, whose time is linear. Only one with look-around or a
//! back-reference is matched by backtracking, within a limit on steps.

mod backtracking;
mod tokens;

use std::ops::Range;

use regex::Regex;

use super::{Result, invalid};
use crate::model::compile_regex;
use backtracking::Program;

/// Where each group matched. The first is the whole match.
pub type Groups = Vec<Option<Range<usize>>>;

pub enum PythonRegex {
    Linear(Regex),
    Backtracking(Program),
}

impl PythonRegex {
    pub fn new(source: &str) -> Result<Self> {
        let respelled = |_| {
            let tokens = tokens::read(source)?;
            match tokens::linear_source(&tokens) {
                Some(source) => compile_regex(&source).map(Self::Linear),
                None => Program::compile(&tokens).map(Self::Backtracking),
            }
        };
        let compiled = compile_regex(source).map(Self::Linear).or_else(respelled);
        compiled.map_err(|cause| invalid(format!("invalid regular expression: {cause}")))
    }

    /// One that matches from the start of a text, and need not reach its end.
    pub fn from_start(source: &str) -> Result<Self> {
        Self::new(&format!("^(?:{source})"))
    }

    pub fn is_match(&self, text: &str) -> Result<bool> {
        match self {
            Self::Linear(regex) => Ok(regex.is_match(text)),
            Self::Backtracking(program) => Ok(program.search(text, 0)?.is_some()),
        }
    }

    /// The first match that starts at or after the byte `from`.
    pub fn search(&self, text: &str, from: usize) -> Result<Option<Groups>> {
        match self {
            Self::Linear(regex) => Ok(regex
                .captures_at(text, from)
                .map(|groups| groups.iter().map(|group| Some(group?.range())).collect())),
            Self::Backtracking(program) => program.search(text, from),
        }
    }

    /// The index of the group that has this number or name.
    pub fn group(&self, label: &str) -> Option<usize> {
        match self {
            Self::Linear(regex) => (label.parse().ok())
                .filter(|&index| index < regex.captures_len())
                .or_else(|| regex.capture_names().position(|name| name == Some(label))),
            Self::Backtracking(program) => program.group(label),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::repeatable;

    fn found<'t>(source: &str, text: &'t str) -> Option<&'t str> {
        let groups = PythonRegex::new(source).unwrap().search(text, 0).unwrap()?;
        Some(&text[groups[0].clone()?])
    }

    #[test]
    fn reads_what_only_python_spells() {
        for (source, text, expected) in [
            ("{a,b}", "x{a,b}", Some("{a,b}")),
            ("ba{,2}", "baaa", Some("baa")),
            (r"[[\]]+\Z", "[a[]", Some("[]")),
            ("a(?#note)b", "ab", Some("ab")),
            ("^(?!.*test).*", "a.test", None),
            (r"(?<=\.)\w+(?=\.)", "é.ü1.c", Some("ü1")),
            (r"(?<!a)b.", "ab1cb2", Some("b2")),
            (r"(?i)(?P<x>[a-c])(?P=x)\1", "aBBB", Some("BBB")),
            ("(?=a)(a*)*b", "aab", Some("aab")),
        ] {
            assert_eq!(found(source, text), expected, "{source}");
        }
    }

    #[test]
    fn backtracking_is_limited() {
        let error = PythonRegex::new("(?=a)(a|a)+b").unwrap().is_match(&"a".repeat(50));
        assert!(error.unwrap_err().to_string().contains("steps"));
        let deep = format!("{}a{}", "(?=".repeat(5000), ")".repeat(5000));
        for source in ["(?=a)((a{99}){99}){99}", "(?=a)(){4000000000}", r"(a)\2", "(?=a", &deep] {
            assert!(PythonRegex::new(source).is_err(), "{source:.30}");
        }
    }

    proptest! {
        #![proptest_config(repeatable(300))]
        #[test]
        fn both_matchers_find_the_same_groups(
            source in r"\^?(([ab.]|\[\^a\]|\((a|ab|b\+)\|é\))(\*|\+|\?|\*\?|\{1,2\})?(\\b|\|)?){1,4}\$?",
            text in "[ab é]{0,8}",
        ) {
            let program = Program::compile(&tokens::read(&source).unwrap()).unwrap();
            let linear = PythonRegex::new(&source).unwrap();
            prop_assert_eq!(program.search(&text, 0), linear.search(&text, 0));
        }
    }
}
