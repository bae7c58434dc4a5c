//! Stored events as annotations.

use serde_json::{Value, json};

use super::Request;
use crate::base::TimeRange;
use crate::model::{Event, Pattern};
use crate::query::{QueryContext, QueryError, Rendered};

/// More would hide the graph.
const MAX_EVENTS: usize = 5000;
const MAX_WORDS: usize = 64;

/// Which events are wanted.
pub struct EventQuery {
    words: Vec<Pattern>,
    /// Otherwise an event must match every word.
    pub any_will_do: bool,
}

impl EventQuery {
    /// Reads patterns separated by spaces, or quoted and separated by commas.
    pub fn parse(text: &str) -> Result<Self, QueryError> {
        let words = text.split([' ', '"', '\'']).map(|word| word.trim_matches(','));
        let words: Vec<_> = words.filter(|word| !matches!(*word, "" | "*")).collect();
        if words.len() > MAX_WORDS {
            return Err(QueryError::invalid(format!(
                "a search for events is limited to {MAX_WORDS} words"
            )));
        }
        let words = words.into_iter().map(Pattern::for_value).collect::<Result<_, _>>()?;
        Ok(Self { words, any_will_do: false })
    }

    /// The earliest events in `range` that match.
    pub fn run(
        &self,
        context: &QueryContext<'_>,
        range: TimeRange,
    ) -> Result<Vec<Event>, QueryError> {
        // A query that must stop takes every event, which soon ends the scan.
        let keep = |event: &Event| context.budget.check().is_err() || self.matches(event);
        let events = context.reader.events(range, MAX_EVENTS, &keep)?;
        context.budget.check()?;
        context.budget.hold(events.iter().map(Event::heap_bytes).sum())?;
        Ok(events)
    }

    /// A word matches a tag, or a word of the title.
    fn matches(&self, event: &Event) -> bool {
        let texts = event.tags.iter().map(String::as_str).chain(event.title.split_whitespace());
        let mut found = self.words.iter().map(|word| texts.clone().any(|text| word.matches(text)));
        if self.any_will_do && !self.words.is_empty() {
            found.any(|is| is)
        } else {
            found.all(|is| is)
        }
    }
}

/// SimpleJson's `/annotations`.
pub fn annotations(context: &QueryContext<'_>, request: &Request) -> Result<Rendered, QueryError> {
    let query = EventQuery::parse(request.annotation["query"].as_str().unwrap_or_default())?;
    let events = query.run(context, request.range(context)?)?;
    let describe = |Event { time, title, text, tags }: &Event| {
        let annotation = &request.annotation;
        json!({ "annotation": annotation, "time": time * 1000, "title": title, "text": text, "tags": tags })
    };
    Rendered::json(&crate::query::LazySeq(|| events.iter().map(describe)), &context.budget)
}

/// The columns that Grafana turns into annotations.
pub const COLUMNS: [(&str, &str); 4] =
    [("time", "time"), ("title", "string"), ("text", "string"), ("tags", "string")];

/// Grafana drops an annotation without text, so the title stands in for it.
pub fn row(Event { time, title, text, tags }: &Event) -> Value {
    json!([time * 1000, title, if text.is_empty() { title } else { text }, tags.join(",")])
}
