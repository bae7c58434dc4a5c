//! The segments and tags by which functions name and group series.

use std::collections::HashMap;

use crate::query::graphite::call::Call;
use crate::query::graphite::series::Series;
use crate::query::graphite::target::Expression;
use crate::query::graphite::{Result, invalid};

/// Nested substitutions could otherwise grow a name exponentially.
const MAX_NAME_BYTES: usize = 256 << 10;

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
        let path = call.as_ref().and_then(|call| call.0.first_path()).unwrap_or(&series.name);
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

/// As [`position`], for the end of a slice: one that is out of range is the nearer end.
pub fn bound(node: i64, length: usize) -> usize {
    position(node, length).unwrap_or(if node < 0 { 0 } else { length })
}

pub fn append(name: &mut String, text: &str) -> Result<()> {
    if name.len() + text.len() > MAX_NAME_BYTES {
        return Err(invalid(format!("a name is limited to {MAX_NAME_BYTES} bytes")));
    }
    name.push_str(text);
    Ok(())
}

/// Groups series by a key, in the order in which the keys first appear.
pub fn groups(
    call: &Call<'_>,
    list: Vec<Series>,
    key: impl Fn(&Series) -> Result<String>,
) -> Result<Vec<(String, Vec<Series>)>> {
    let (mut groups, mut indexes) = (Vec::new(), HashMap::new());
    for series in list {
        let key = key(&series)?;
        call.graphite.spend(key.len())?;
        let index = *indexes.entry(key).or_insert_with_key(|key| {
            groups.push((key.clone(), Vec::new()));
            groups.len() - 1
        });
        groups[index].1.push(series);
    }
    Ok(groups)
}
