//! What a rule's `match` is, and finding the globs that match a name.

use foldhash::HashMap;
use regex::Regex;

use super::go_syntax::translate_regex;
use super::template::is_name_character;

/// A test of a statsd name.
#[derive(Debug)]
pub enum Matcher {
    /// Segments, each a literal or `*`.
    Glob(Vec<String>),
    /// It may match any part of a name.
    Regex(Regex),
}

impl Matcher {
    pub fn glob(source: &str) -> Result<Self, String> {
        let is_literal = |segment: &str| {
            !segment.is_empty() && segment.chars().all(|c| is_name_character(c) || c == '-')
        };
        if !source.split('.').all(|segment| segment == "*" || is_literal(segment)) {
            return Err(format!(
                "invalid match {source:?}: each segment of a glob is a lone * or has only letters, \
                 digits, _ and -. For anything else, use match_type: regex"
            ));
        }
        Ok(Self::Glob(source.split('.').map(str::to_owned).collect()))
    }

    pub fn regex(source: &str) -> Result<Self, String> {
        let regex = crate::model::compile_regex(&translate_regex(source));
        regex.map(Self::Regex).map_err(|cause| format!("invalid regex {source:?}: {cause}"))
    }

    /// The number of the capture that a template calls `name`. A glob's count from 1.
    pub fn capture_number(&self, name: &str) -> Option<usize> {
        let number = name.parse::<usize>().ok();
        match self {
            Self::Glob(segments) => {
                let stars = segments.iter().filter(|segment| *segment == "*").count();
                number.filter(|number| (1..=stars).contains(number))
            }
            Self::Regex(regex) => (number.filter(|&number| number < regex.captures_len()))
                .or_else(|| regex.capture_names().position(|own| own == Some(name))),
        }
    }

    /// The captures, by number, of a name that is known to match.
    pub fn captures<'a>(&self, name: &'a str) -> Vec<&'a str> {
        match self {
            Self::Glob(segments) => {
                let starred = segments.iter().zip(name.split('.')).filter(|(own, _)| *own == "*");
                [name].into_iter().chain(starred.map(|(_, segment)| segment)).collect()
            }
            Self::Regex(regex) => regex.captures(name).map_or(Vec::new(), |captures| {
                captures.iter().map(|capture| capture.map_or("", |it| it.as_str())).collect()
            }),
        }
    }
}

/// Globs by their segments, so that a name is not tried against each of thousands.
#[derive(Debug)]
pub struct GlobTree {
    /// The root is first.
    nodes: Vec<Node>,
}

#[derive(Debug, Default)]
struct Node {
    /// The node that each next segment leads to.
    children: HashMap<String, usize>,
    /// The rules whose globs end here.
    rules: Vec<usize>,
}

impl Default for GlobTree {
    fn default() -> Self {
        Self { nodes: vec![Node::default()] }
    }
}

impl GlobTree {
    pub fn insert(&mut self, segments: &[String], rule: usize) {
        let mut node = 0;
        for segment in segments {
            let unused = self.nodes.len();
            node = *self.nodes[node].children.entry(segment.clone()).or_insert(unused);
            if node == unused {
                self.nodes.push(Node::default());
            }
        }
        self.nodes[node].rules.push(rule);
    }

    /// The rules whose globs match `name`, in no order.
    pub fn matching(&self, name: &str) -> impl Iterator<Item = usize> {
        let mut reached = vec![0];
        for segment in name.split('.') {
            let choices = if segment == "*" { &["*"][..] } else { &[segment, "*"] };
            let children = |&node: &usize| {
                choices.iter().filter_map(move |choice| self.nodes[node].children.get(*choice))
            };
            reached = reached.iter().flat_map(children).copied().collect();
        }
        reached.into_iter().flat_map(|node| self.nodes[node].rules.iter().copied())
    }
}
