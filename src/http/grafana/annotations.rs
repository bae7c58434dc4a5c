//! Stored events as annotations.

use serde_json::{Value, json};

use super::Request;
use crate::model::Event;
use crate::query::{EventQuery, LazySeq, QueryContext, Rendered, Result};

/// The most annotations in a reply. More would hide the graph.
pub const MAX_EVENTS: usize = 5000;

/// SimpleJson's `/annotations`.
pub fn annotations(context: &QueryContext<'_>, request: &Request) -> Result<Rendered> {
    let query = EventQuery::parse(request.annotation["query"].as_str().unwrap_or_default())?;
    let events = query.run(context, request.range(context)?, MAX_EVENTS)?;
    let describe = |Event { time, title, text, tags }: &Event| {
        let annotation = &request.annotation;
        json!({ "annotation": annotation, "time": time * 1000, "title": title, "text": text, "tags": tags })
    };
    context.json(&LazySeq(|| events.iter().map(describe)))
}

/// The columns that Grafana turns into annotations.
pub const COLUMNS: [(&str, &str); 4] =
    [("time", "time"), ("title", "string"), ("text", "string"), ("tags", "string")];

/// An event as a row. Grafana drops an annotation without text, so the title stands in for it.
pub fn row(Event { time, title, text, tags }: &Event) -> Value {
    json!([time * 1000, title, if text.is_empty() { title } else { text }, tags.join(",")])
}
