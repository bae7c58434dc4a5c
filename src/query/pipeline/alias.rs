//! `alias`: names results from a template such as `{{region}} p99`.

use super::grouping::{absent_grouping_key, segment};
use super::results::Row;
use super::tree::GroupingKey;
use crate::model::{SeriesRef, unescaped_mark};
use crate::query::{Budget, Result};

/// Gives each column its alias, and warns of a placeholder that no row can fill.
pub fn apply(
    template: &str,
    rows: &mut [Row],
    budget: &Budget,
    warnings: &mut Vec<String>,
) -> Result<()> {
    let template = template.replace(unescaped_mark("\\"), "");
    let pieces = pieces(&template);
    for key in pieces.iter().filter_map(|(_, key)| *key) {
        budget.check()?;
        if !matches!(key, GroupingKey::Tag("name" | "stat" | "type")) {
            let absent = absent_grouping_key(key, rows.iter().map(|row| row.key.as_ref()));
            warnings.extend(absent.map(|warning| format!("alias: {warning}")));
        }
    }
    for Row { key: series, columns } in rows {
        for column in columns {
            budget.check()?;
            let mut alias = String::new();
            for &(text, key) in &pieces {
                alias.push_str(text);
                alias.extend(key.map(|key| value_of(key, series.as_ref(), &column.stat)));
            }
            budget.hold(alias.len())?;
            column.alias = Some(alias).filter(|alias| !alias.is_empty());
        }
    }
    Ok(())
}

/// Each stretch of plain text, and the placeholder that follows it.
fn pieces(mut template: &str) -> Vec<(&str, Option<GroupingKey<'_>>)> {
    let mut pieces = Vec::new();
    while let Some((text, rest)) = template.split_once("{{")
        && let Some((key, rest)) = rest.split_once("}}")
    {
        pieces.push((text, Some(GroupingKey::named(key))));
        template = rest;
    }
    pieces.push((template, None));
    pieces
}

/// A tag beats the series' own `name`, `stat` or `type`.
fn value_of(key: GroupingKey<'_>, series: SeriesRef<'_>, stat: &str) -> String {
    match key {
        GroupingKey::Segment(index) => segment(series, index).unwrap_or_default().to_owned(),
        GroupingKey::Tag(key) if series.tag(key).is_some() => {
            Vec::from_iter(series.values_of(key)).join(",")
        }
        GroupingKey::Tag("name") => series.name().to_owned(),
        GroupingKey::Tag("stat") => stat.to_owned(),
        GroupingKey::Tag("type") => series.kind.to_string(),
        GroupingKey::Tag(_) => String::new(),
    }
}
