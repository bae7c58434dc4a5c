//! The routes that list names, tags, events and functions.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Map, Value, json};

use super::request::{Request, unknown_format};
use crate::base::TimeRange;
use crate::http::grafana::MAX_EVENTS;
use crate::query::graphite::{Body, Completion, Encoding, Graphite, Node, describe_functions};
use crate::query::{EventQuery, LazySeq, Result};

const USUAL_COMPLETIONS: usize = 100;
const MAX_COMPLETIONS: usize = 100_000;

pub fn find(graphite: &Graphite<'_>, request: &Request) -> Result<Body> {
    let query = request.parameters.required("query", None)?;
    let format = request.get("format").unwrap_or("treejson");
    let mut nodes = match format {
        "completer" => graphite.find(&completed(query, request.is_set("automatic_variants")))?,
        _ => graphite.find(query)?,
    };
    if request.is_set("leavesOnly") {
        nodes.retain(|node| node.is_leaf);
    }
    let mut nodes = Vec::from_iter(nodes);
    let offers_wildcard = request.is_set("wildcards") && nodes.len() > 1;
    let base = query.rfind('.').map_or("", |dot| &query[..=dot]);
    let kept = graphite.kept_range();
    match format {
        "treejson" => {
            let wildcard = offers_wildcard.then(|| (nodes.iter().all(|node| node.is_leaf), "*"));
            let named = BTreeSet::from_iter(nodes.iter().map(|node| (node.is_leaf, node.name())));
            let entries = || wildcard.iter().chain(&named).map(|it| tree_entry(base, it.1, it.0));
            graphite.encode(&LazySeq(entries), request.json())
        }
        "json" => {
            nodes.sort_by(|a, b| a.path.cmp(&b.path));
            // It has the tree's keys too, for clients that take this format for the tree's.
            let entry = |node: &Node| {
                let interval = json!({ "start": kept.from, "end": kept.to });
                described(node, interval, tree_entry(base, node.name(), node.is_leaf))
            };
            graphite.encode(&LazySeq(|| nodes.iter().map(entry)), request.json())
        }
        "pickle" | "msgpack" => {
            let encoding =
                if format == "pickle" { Encoding::Pickle } else { Encoding::MessagePack };
            nodes.sort_by(|a, b| a.name().cmp(b.name()));
            let entry = |node| described(node, json!([kept.from, kept.to]), json!({}));
            graphite.encode(&LazySeq(|| nodes.iter().map(entry)), encoding)
        }
        "completer" => {
            nodes.sort_by(|a, b| a.name().cmp(b.name()));
            let entry = |node: &Node| {
                let (end, is_leaf) = if node.is_leaf { ("", "1") } else { (".", "0") };
                json!({ "path": node.path.clone() + end, "name": node.name(), "is_leaf": is_leaf })
            };
            let wildcard = || offers_wildcard.then(|| json!({ "name": "*" }));
            let metrics = LazySeq(|| nodes.iter().map(entry).chain(wildcard()));
            graphite.encode(&BTreeMap::from([("metrics", metrics)]), request.json())
        }
        "nodelist" => {
            let position: isize = request.number("position")?.unwrap_or(-1);
            let segments = nodes.iter().filter_map(|node| match usize::try_from(position) {
                Ok(index) => node.path.split('.').nth(index),
                Err(_) => node.path.rsplit('.').nth(position.unsigned_abs() - 1),
            });
            let reply = BTreeMap::from([("nodes", BTreeSet::from_iter(segments))]);
            graphite.encode(&reply, request.json())
        }
        other => {
            Err(unknown_format(other, "treejson, json, completer, nodelist, pickle or msgpack"))
        }
    }
}

/// The pattern for what someone has typed so far. With `has_variants`, `a,b` is `{a,b}`.
fn completed(typed: &str, has_variants: bool) -> String {
    let pattern = typed.replace("..", "*.") + if typed.ends_with('*') { "" } else { "*" };
    let segments = pattern.split('.').map(|segment| {
        let is_list = has_variants && segment.contains(',') && !segment.contains('{');
        if is_list { format!("{{{segment}}}") } else { segment.to_owned() }
    });
    segments.collect::<Vec<_>>().join(".")
}

fn tree_entry(base: &str, text: &str, is_leaf: bool) -> Value {
    let (id, leaf, branch) = (format!("{base}{text}"), u8::from(is_leaf), u8::from(!is_leaf));
    json!({ "text": text, "id": id, "expandable": branch, "allowChildren": branch, "leaf": leaf })
}

/// `entry` with the node's path, and for a leaf the `interval` in which it may have points.
fn described(node: &Node, interval: Value, mut entry: Value) -> Value {
    entry["path"] = node.path.as_str().into();
    entry["is_leaf"] = node.is_leaf.into();
    if node.is_leaf {
        entry["intervals"] = json!([interval]);
    }
    entry
}

pub fn expand(graphite: &Graphite<'_>, request: &Request) -> Result<Body> {
    request.parameters.required("query", None)?;
    let mut by_query = BTreeMap::new();
    for query in request.list("query") {
        by_query.insert(query, paths(graphite, query, request.is_set("leavesOnly"))?);
    }
    if request.is_set("groupByExpr") {
        return graphite.encode(&BTreeMap::from([("results", by_query)]), request.json());
    }
    let all = BTreeSet::from_iter(by_query.into_values().flatten());
    graphite.encode(&BTreeMap::from([("results", all)]), request.json())
}

pub fn index(graphite: &Graphite<'_>, request: &Request) -> Result<Body> {
    graphite.encode(&paths(graphite, "**", true)?, request.json())
}

fn paths(graphite: &Graphite<'_>, query: &str, leaves_only: bool) -> Result<BTreeSet<String>> {
    let nodes = graphite.find(query)?.into_iter();
    Ok(nodes.filter(|node| node.is_leaf || !leaves_only).map(|node| node.path).collect())
}

pub fn tag_keys(graphite: &Graphite<'_>, request: &Request) -> Result<Body> {
    let search = Completion { filter: request.get("filter"), ..Completion::default() };
    let keys = search_tags(graphite, request, search, MAX_COMPLETIONS)?;
    graphite.encode(&LazySeq(|| keys.keys().map(|key| json!({ "tag": key }))), request.json())
}

pub fn tag_values(graphite: &Graphite<'_>, request: &Request) -> Result<Body> {
    let (tag, filter) = (Some(&*request.subject), request.get("filter"));
    let search = Completion { tag, filter, counts_paths: true, ..Completion::default() };
    let values = search_tags(graphite, request, search, MAX_COMPLETIONS)?;
    let counted = values.iter().map(|(value, count)| json!({ "value": value, "count": count }));
    let is_known = !values.is_empty() || filter.is_some();
    let reply = is_known.then(|| json!({ "tag": tag, "values": Value::from_iter(counted) }));
    graphite.encode(&reply, request.json())
}

pub fn tagged_series(graphite: &Graphite<'_>, request: &Request) -> Result<Body> {
    request.parameters.required("expr", None)?;
    graphite.encode(&graphite.tagged_paths(&request.list("expr"))?, request.json())
}

pub fn complete_key(graphite: &Graphite<'_>, request: &Request) -> Result<Body> {
    complete(graphite, request, None, "tagPrefix")
}

pub fn complete_value(graphite: &Graphite<'_>, request: &Request) -> Result<Body> {
    complete(graphite, request, Some(request.parameters.required("tag", None)?), "valuePrefix")
}

fn complete(
    graphite: &Graphite<'_>,
    request: &Request,
    tag: Option<&str>,
    prefix_parameter: &str,
) -> Result<Body> {
    let prefix = request.get(prefix_parameter).unwrap_or_default();
    let search = Completion { tag, prefix, ..Completion::default() };
    let found = search_tags(graphite, request, search, USUAL_COMPLETIONS)?;
    graphite.encode(&LazySeq(|| found.keys()), request.json())
}

/// Runs `search` with the request's tests and limit.
fn search_tags(
    graphite: &Graphite<'_>,
    request: &Request,
    search: Completion<'_>,
    usual_limit: usize,
) -> Result<BTreeMap<String, usize>> {
    let limit = request.parameters.count("limit")?.filter(|&limit| limit > 0);
    let limit = limit.unwrap_or(usual_limit).min(MAX_COMPLETIONS);
    graphite.complete(&Completion { tests: &request.list("expr"), limit, ..search })
}

pub fn events(graphite: &Graphite<'_>, request: &Request) -> Result<Body> {
    let calendar = request.calendar(graphite)?;
    let range = calendar.range(request.get("from").or(Some("0")), request.get("until"))?;
    let mut query = EventQuery::parse(request.get("tags").unwrap_or_default())?;
    query.any_will_do = request.get("set") == Some("union");
    let events =
        query.run(graphite.context, TimeRange { to: range.to + 1, ..range }, MAX_EVENTS)?;
    let described = events.into_iter().map(|event| {
        json!({ "when": event.time, "what": event.title, "data": event.text, "tags": event.tags })
    });
    graphite.encode(&described.collect::<Value>(), request.json())
}

pub fn functions(graphite: &Graphite<'_>, request: &Request) -> Result<Body> {
    let mut functions = describe_functions();
    if let Some(group) = request.get("group") {
        functions.retain(|_, function| function["group"] == group);
    }
    if !request.is_set("grouped") {
        return graphite.encode(&functions, request.json());
    }
    let mut groups = BTreeMap::<String, Map<_, _>>::new();
    for (name, function) in functions {
        let group = function["group"].as_str().unwrap_or_default().to_owned();
        groups.entry(group).or_default().insert(name, function);
    }
    graphite.encode(&groups, request.json())
}

pub fn function(graphite: &Graphite<'_>, request: &Request) -> Result<Body> {
    graphite.encode(&describe_functions().get(&request.subject), request.json())
}
