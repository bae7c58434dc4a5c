//! Functions that change only names.

use regex::{Captures, Regex};

use super::{Function, NODES, SERIES, function, takes};
use crate::query::graphite::call::Call;
use crate::query::graphite::series::Series;
use crate::query::graphite::target::Expression;
use crate::query::graphite::{Result, invalid};

/// Nested substitutions could otherwise grow a name exponentially.
const MAX_NAME_BYTES: usize = 256 << 10;

pub const FUNCTIONS: &[Function] = &[
    function("alias", "Renames each series.", &[SERIES, takes("newName", "string")], |call| {
        let name = call.label(1)?;
        rename(call, |_| Ok(name.clone()))
    }),
    function("aliasByMetric", "Names each series by its last segment.", &[SERIES], |call| {
        rename(call, |series| Ok(slice_of_name(&series.name, -1, 0)))
    }),
    function("aliasByNode", "Names each series by segments or tags.", &[SERIES, NODES], by_nodes),
    function(
        "aliasByTags",
        "Names each series by tags or segments.",
        &[SERIES, takes("tags", "nodeOrTag").repeated()],
        by_nodes,
    ),
    function(
        "aliasSub",
        r"Replaces each match of a regular expression in the name. \1 is the first group.",
        &[SERIES, takes("search", "string"), takes("replace", "string")],
        |call| {
            let (search, replacement) = (call.regex(1)?, call.text(2)?);
            rename(call, |series| substitute(call, &series.name, &search, replacement))
        },
    ),
    function(
        "substr",
        "Names each series by its segments from start up to stop. A stop of 0 is the end.",
        &[SERIES, takes("start", "node").or("0"), takes("stop", "node").or("0")],
        |call| {
            let (start, stop) = (call.integer(1)?, call.integer(2)?);
            rename(call, |series| Ok(slice_of_name(&series.name, start, stop)))
        },
    ),
];

fn rename(call: &Call<'_>, name: impl Fn(&Series) -> Result<String>) -> Result<Vec<Series>> {
    call.map(|series| name(series).map(|name| series.name = name))
}

fn by_nodes(call: &Call<'_>) -> Result<Vec<Series>> {
    let nodes = Nodes::read(call, 1)?;
    rename(call, |series| nodes.key(series))
}

/// Positions of segments and keys of tags, which together name a series or its group.
pub struct Nodes(pub Vec<String>);

impl Nodes {
    /// Reads them from the arguments that start at `first`.
    pub fn read(call: &Call<'_>, first: usize) -> Result<Self> {
        call.each_from(first, Call::label).map(Self)
    }

    pub fn key(&self, series: &Series) -> Result<String> {
        let call =
            series.name.ends_with(')').then(|| Expression::parse(&series.name).ok()).flatten();
        let path = call.as_ref().and_then(Expression::first_path).unwrap_or(&series.name);
        let segments: Vec<_> = path.split(';').next().unwrap_or(path).split('.').collect();
        let mut key = String::new();
        for (index, node) in self.0.iter().enumerate() {
            let segment = node.parse().ok().and_then(|node| position(node, segments.len()));
            let part = segment.map(|at| segments[at]).or_else(|| Some(series.tags.get(node)?));
            append(&mut key, if index > 0 { "." } else { "" })?;
            append(&mut key, part.unwrap_or_default())?;
        }
        Ok(key)
    }
}

/// The index that `node` means among `length` segments. A negative one counts from the end.
pub fn position(node: i64, length: usize) -> Option<usize> {
    let index = if node < 0 { node + length as i64 } else { node };
    usize::try_from(index).ok().filter(|&index| index < length)
}

fn slice_of_name(name: &str, start: i64, stop: i64) -> String {
    let innermost = name.rsplit('(').next().unwrap_or(name);
    let segments: Vec<_> = innermost.split([')', ',']).next().unwrap_or(name).split('.').collect();
    let length = segments.len();
    let bound = |node| position(node, length).unwrap_or(if node < 0 { 0 } else { length });
    let end = if stop == 0 { length } else { bound(stop) };
    segments.get(bound(start)..end).unwrap_or_default().join(".")
}

/// Replaces each match. Like Python, and unlike [`Regex::replace_all`], it takes an empty match
/// straight after another match.
fn substitute(call: &Call<'_>, name: &str, search: &Regex, replacement: &str) -> Result<String> {
    let (mut result, mut copied, mut from) = (String::new(), 0, 0);
    while let Some(groups) = search.captures_at(name, from) {
        call.graphite.context.budget.check()?;
        let whole = groups.get_match();
        append(&mut result, &name[copied..whole.start()])?;
        expand(replacement, search, &groups, &mut result)?;
        (copied, from) = (whole.end(), whole.end());
        if whole.is_empty() {
            let Some(next) = name[from..].chars().next() else { break };
            from += next.len_utf8();
        }
    }
    append(&mut result, &name[copied..])?;
    Ok(result)
}

/// Appends `replacement` with its `\1` and `\g<name>` filled in.
fn expand(
    replacement: &str,
    search: &Regex,
    groups: &Captures<'_>,
    out: &mut String,
) -> Result<()> {
    let mut rest = replacement;
    while let Some((plain, escape)) = rest.split_once('\\') {
        append(out, plain)?;
        let digits = escape.bytes().take(2).take_while(u8::is_ascii_digit).count();
        let bracketed = escape.strip_prefix("g<").and_then(|named| named.split_once('>'));
        let group;
        (group, rest) = bracketed.unwrap_or(escape.split_at(digits));
        if group.is_empty() {
            out.push('\\');
            rest = rest.strip_prefix('\\').unwrap_or(rest);
            continue;
        }
        let named = || search.capture_names().position(|name| name == Some(group));
        let index = group.parse().ok().or_else(named).filter(|&index| index < groups.len());
        let index = index.ok_or_else(|| invalid(format!("aliasSub has no group {group}")))?;
        append(out, groups.get(index).map_or("", |found| found.as_str()))?;
    }
    append(out, rest)
}

fn append(name: &mut String, text: &str) -> Result<()> {
    if name.len() + text.len() > MAX_NAME_BYTES {
        return Err(invalid(format!("a name is limited to {MAX_NAME_BYTES} bytes")));
    }
    name.push_str(text);
    Ok(())
}
