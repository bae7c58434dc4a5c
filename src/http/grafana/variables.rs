//! Finishes the escaping of a dashboard's variables in a query.
//!
//! Grafana escapes a value as for a regular expression. That leaves quotes, semicolons and a leading `~`,
//! which a name or tag may hold and a selector would misread.

use serde_json::Value;

/// The values that one request may have escaped, since each is a pass over its queries.
const MAX_VALUES: usize = 32;
const MAX_VALUE_BYTES: usize = 1024;

/// Pairs of a value as Grafana writes it, and as a selector needs it.
pub struct Escapes(Vec<(String, String)>);

impl Escapes {
    /// Reads a request's `scopedVars`, which hold the values as they are.
    pub fn of(variables: &Value) -> Self {
        let values = variables.as_object().into_iter().flatten().flat_map(|(_, variable)| {
            let value = &variable["value"];
            value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
        });
        let mut pairs = Vec::new();
        let is_short = |value: &&str| (2..=MAX_VALUE_BYTES).contains(&value.len());
        for value in values.filter_map(Value::as_str).filter(is_short) {
            let written = escape(value, r"\^$*+?.()|[]{}/");
            // A value that starts with a quote is meant as a string, and `us;env=prod` as a further filter.
            let quotes = if value.starts_with(['"', '\'']) { "" } else { "\"'" };
            let is_filter = |piece: &str| piece.contains('=') && !piece.contains(' ');
            let has_filters = value.split(';').skip(1).any(is_filter);
            let in_name = escape(&written, quotes);
            let in_tag = escape(&in_name, if has_filters { "~" } else { "~;" });
            for (before, escaped) in
                [("=", &in_tag), ("(", &in_tag), ("|", &in_tag), ("", &in_name)]
            {
                if *escaped != written {
                    pairs.push((format!("{before}{written}"), format!("{before}{escaped}")));
                }
            }
        }
        pairs.truncate(4 * MAX_VALUES);
        // A value may be the start of another.
        pairs.sort_by_key(|(written, _)| std::cmp::Reverse(written.len()));
        Self(pairs)
    }

    /// `text` with each value escaped in full.
    pub fn apply(&self, text: &str) -> String {
        let (mut out, mut rest) = (String::with_capacity(text.len()), text);
        while let Some(next) = rest.chars().next() {
            let (written, escaped) = match self.0.iter().find(|pair| rest.starts_with(&pair.0)) {
                Some((written, escaped)) => (written.len(), &**escaped),
                None => (next.len_utf8(), &rest[..next.len_utf8()]),
            };
            out.push_str(escaped);
            rest = &rest[written..];
        }
        out
    }
}

fn escape(text: &str, special: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        if special.contains(c) {
            escaped.push('\\');
        }
        escaped.push(c);
    }
    escaped
}
