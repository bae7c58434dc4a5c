//! Python's `re.sub`, for the functions that rewrite names.

use super::nodes::append;
use super::{Parameter, takes};
use crate::query::graphite::call::Call;
use crate::query::graphite::python_regex::{Groups, PythonRegex};
use crate::query::graphite::{Result, invalid};

pub const SEARCH: Parameter = takes("search", "string");
pub const REPLACE: Parameter = takes("replace", "string");

/// A regular expression, and what takes the place of each match.
pub struct Substitution {
    search: PythonRegex,
    replacement: String,
}

impl Substitution {
    /// Reads the argument `first` and the next.
    pub fn read(call: &Call<'_>, first: usize) -> Result<Self> {
        Ok(Self { search: call.regex(first)?, replacement: call.label(first + 1)? })
    }

    /// Replaces each match. Like Python, it takes an empty match straight after another match.
    pub fn apply(&self, call: &Call<'_>, name: &str) -> Result<String> {
        let (mut result, mut copied, mut from) = (String::new(), 0, 0);
        while let Some(groups) = self.search.search(name, from)? {
            call.graphite.context.budget.check()?;
            let whole = groups[0].clone().unwrap_or(from..from);
            append(&mut result, &name[copied..whole.start])?;
            self.expand(name, &groups, &mut result)?;
            (copied, from) = (whole.end, whole.end);
            if whole.is_empty() {
                let Some(next) = name[from..].chars().next() else { break };
                from += next.len_utf8();
            }
        }
        append(&mut result, &name[copied..])?;
        Ok(result)
    }

    /// Appends the replacement with its `\1` and `\g<name>` filled in.
    fn expand(&self, name: &str, groups: &Groups, out: &mut String) -> Result<()> {
        let mut rest = &*self.replacement;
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
            let missing = || invalid(format!("the regular expression has no group {group}"));
            let range = groups[self.search.group(group).ok_or_else(missing)?].clone();
            append(out, range.and_then(|range| name.get(range)).unwrap_or_default())?;
        }
        append(out, rest)
    }
}
