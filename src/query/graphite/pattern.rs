//! Patterns over Graphite paths, which match segment by segment.

use super::{Result, invalid};
use crate::model::{Glob, Pattern};

const MAX_SEGMENTS: usize = 128;
/// How many patterns the braces of one may stand for, where they have to be spelled out.
const MAX_EXPANSIONS: usize = 1024;
/// How long the spelled-out patterns may be together, and how many of their segments may need compiling.
const MAX_EXPANDED_BYTES: usize = 1 << 20;
const MAX_WILDCARD_SEGMENTS: usize = 8192;

/// A pattern for each segment.
pub struct PathPattern {
    /// `None` is `**`, which stands for any number of segments.
    segments: Vec<Option<Pattern>>,
    /// The segments before any `**`, uncompiled, from which patterns for stored names are joined.
    pub globs: Vec<Glob>,
}

impl PathPattern {
    /// Reads a pattern. It becomes several if its alternatives hold dots, as a variable's values may.
    pub fn parse(text: &str) -> Result<Vec<Self>> {
        let spelled_out = expand_braces(text, |alternatives| alternatives.contains('.'))
            .ok_or_else(|| {
                invalid(format!(
                    "a path has over {MAX_EXPANSIONS} alternatives with dots, or they are too long"
                ))
            })?;
        let segments = spelled_out.iter().flat_map(|text| split_outside_braces(text, '.'));
        let with_wildcards = segments.filter(|segment| segment.contains(['*', '?', '[', '{', '(']));
        if with_wildcards.count() > MAX_WILDCARD_SEGMENTS {
            return Err(invalid(format!(
                "a path's alternatives have over {MAX_WILDCARD_SEGMENTS} segments with wildcards"
            )));
        }
        spelled_out
            .iter()
            .map(|text| Self::new(split_outside_braces(text, '.'), parse_segment))
            .collect()
    }

    pub fn exactly(path: &str) -> Result<Self> {
        Self::new(path.split('.').collect(), |segment| Ok(Some(Glob::exactly(segment))))
    }

    fn new(segments: Vec<&str>, read: fn(&str) -> Result<Option<Glob>>) -> Result<Self> {
        if segments.len() > MAX_SEGMENTS {
            return Err(invalid(format!("a path is limited to {MAX_SEGMENTS} segments")));
        }
        let mut globs = segments.into_iter().map(read).collect::<Result<Vec<_>>>()?;
        // At the end, `**` stands for at least one segment.
        if let Some(None) = globs.last() {
            globs.push(parse_segment("*")?);
        }
        let compiled = globs.iter().cloned().map(|glob| glob.map(Glob::compile).transpose());
        let segments = compiled.collect::<Result<_, _>>()?;
        Ok(Self { segments, globs: globs.into_iter().map_while(|glob| glob).collect() })
    }

    /// Whether it has a `**`, and so matches paths of any length.
    pub fn is_deep(&self) -> bool {
        self.globs.len() < self.segments.len()
    }

    pub fn matches(&self, path: &str) -> bool {
        if self.is_deep() {
            self.nodes(path).last() == Some(&path)
        } else {
            self.leading_node(path) == Some(path)
        }
    }

    /// Each start of `path` that matches, shortest first. A leaf's is all of it.
    pub fn nodes<'p>(&self, path: &'p str) -> Vec<&'p str> {
        if !self.is_deep() {
            return Vec::from_iter(self.leading_node(path));
        }
        // For each number of the pattern's segments, whether they match the parts read so far.
        let mut reached = vec![false; self.segments.len() + 1];
        reached[0] = true;
        let (mut nodes, mut length) = (Vec::new(), 0);
        for part in path.split('.') {
            let mut next = vec![false; reached.len()];
            for (index, segment) in self.segments.iter().enumerate() {
                match segment {
                    _ if !reached[index] => {}
                    Some(pattern) => next[index + 1] = pattern.matches(part),
                    None => (next[index], reached[index + 1]) = (true, true),
                }
            }
            (reached, length) = (next, length + part.len() + 1);
            if reached[self.segments.len()] {
                nodes.push(&path[..length - 1]);
            }
        }
        nodes
    }

    /// The start of `path` that the segments before any `**` match.
    pub fn leading_node<'p>(&self, path: &'p str) -> Option<&'p str> {
        let mut parts = path.split('.');
        let mut length = 0;
        for segment in self.leading() {
            length += parts.next().filter(|part| segment.matches(part))?.len() + 1;
        }
        Some(&path[..length.checked_sub(1)?])
    }

    fn leading(&self) -> impl Iterator<Item = &Pattern> {
        self.segments.iter().map_while(Option::as_ref)
    }

    /// Whether a path that starts with these segments could match.
    pub fn allows_prefix(&self, prefix: &[&str]) -> bool {
        self.leading().zip(prefix).all(|(segment, part)| segment.matches(part))
    }

    /// Each text that the last `count` segments spell out.
    pub fn last_words(&self, count: usize) -> Vec<String> {
        let last = self.segments.iter().rev().take(count).flatten();
        last.filter_map(|segment| expand_braces(&segment.to_string(), |_| true)).flatten().collect()
    }
}

/// `None` for `**`. Among other text, several stars in a row are one.
fn parse_segment(segment: &str) -> Result<Option<Glob>> {
    if segment == "**" {
        return Ok(None);
    }
    let mut chars: Vec<_> = segment.chars().collect();
    chars.dedup_by(|a, b| (*a, *b) == ('*', '*'));
    let text = String::from_iter(chars);
    // As in Graphite, a bracket that is never closed is itself.
    let (closed, open) = text.split_at(text.rfind(']').unwrap_or(0));
    let escaped = || Glob::of_name(&[closed, &open.replace('[', r"\[")].concat());
    Ok(Some(Glob::of_name(&text).or_else(|_| escaped())?))
}

/// Each character that no backslash escapes, with its offset and how many braces enclose it.
fn unescaped(text: &str) -> impl Iterator<Item = (usize, char, usize)> {
    let (mut escaped, mut depth) = (false, 0_usize);
    text.char_indices().filter_map(move |(offset, c)| {
        if std::mem::take(&mut escaped) {
            return None;
        }
        escaped = c == '\\';
        let outside = depth.saturating_sub(usize::from(c == '}'));
        depth = outside + usize::from(c == '{');
        Some((offset, c, outside))
    })
}

fn split_outside_braces(text: &str, separator: char) -> Vec<&str> {
    let cuts = unescaped(text).filter(|&(_, c, depth)| c == separator && depth == 0);
    let mut start = 0;
    let ends = cuts.map(|cut| cut.0).chain([text.len()]);
    ends.map(|end| &text[std::mem::replace(&mut start, end + 1)..end]).collect()
}

/// Spells out the braces whose content is `wanted`. `None` if that takes too many steps or bytes.
fn expand_braces(text: &str, wanted: impl Fn(&str) -> bool) -> Option<Vec<String>> {
    let (mut done, mut pending, mut made) = (Vec::new(), vec![text.to_owned()], 0);
    let mut bytes = 0;
    while let Some(text) = pending.pop() {
        let mut open = None;
        let braces = unescaped(&text).filter(|token| token.2 == 0).find_map(|(offset, c, _)| {
            open = if c == '{' { Some(offset) } else { open };
            let open = open.take_if(|_| c == '}')?;
            wanted(&text[open..offset]).then_some((open, offset))
        });
        let Some((open, close)) = braces else {
            done.push(text);
            continue;
        };
        let alternatives = split_outside_braces(&text[open + 1..close], ',');
        made += alternatives.len();
        bytes += close - open + alternatives.len() * (text.len() - (close - open));
        if made > MAX_EXPANSIONS || bytes > MAX_EXPANDED_BYTES {
            return None;
        }
        pending.extend(
            alternatives.iter().map(|one| [&text[..open], one, &text[close + 1..]].concat()),
        );
    }
    Some(done)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn node(pattern: &str, path: &str) -> Option<String> {
        let patterns = PathPattern::parse(pattern).unwrap();
        patterns.iter().find_map(|pattern| pattern.nodes(path).pop()).map(str::to_owned)
    }

    #[test]
    fn matches_the_start_of_a_path() {
        assert_eq!(node("a.*", "a.b.c").unwrap(), "a.b");
        assert_eq!(node("a.***.{c,d*}", "a.b.de").unwrap(), "a.b.de");
        assert_eq!(node("a.{x,b.{c,d.e}}.f", "a.b.d.e.f").unwrap(), "a.b.d.e.f");
        assert_eq!(node("a.*.c", "a.b"), None);
        assert_eq!(node(r"a\{.b", "a{.b").unwrap(), "a{.b");
        assert_eq!(node("a[.b", "a[.b").unwrap(), "a[.b");
        assert_eq!(node("**.a.**.c", "a.c.x.c.d").unwrap(), "a.c.x.c");
        assert_eq!(node("a.**", "a"), None);
    }

    #[test]
    fn refuses_what_would_explode() {
        let many = format!("{{{}}}", ["a.b"; 1000].join(","));
        assert_eq!(PathPattern::parse(&format!("stats.*.{many}.*")).unwrap().len(), 1000);
        let (long, wild) = (many.clone() + &"x".repeat(2000), many + &".*".repeat(100));
        for text in [long, wild, "{a.b,c.d}".repeat(40), "a.".repeat(200)] {
            assert!(PathPattern::parse(&text).is_err(), "{text}");
        }
    }
}
