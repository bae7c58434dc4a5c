//! Searches a snapshot for events.

use std::cell::OnceCell;

use super::{QueryContext, QueryError, Result};
use crate::base::TimeRange;
use crate::model::{Event, Pattern};

const MAX_EVENT_WORDS: usize = 64;

/// Which events are wanted. By default, all are.
#[derive(Default)]
pub struct EventQuery {
    words: Vec<Pattern>,
    /// Whether one matching word is enough. Otherwise every word must match.
    pub any_will_do: bool,
}

impl EventQuery {
    /// Reads patterns separated by spaces, or quoted and separated by commas.
    pub fn parse(text: &str) -> Result<Self> {
        let words = text.split([' ', '"', '\'']).map(|word| word.trim_matches(','));
        let words: Vec<_> = words.filter(|word| !matches!(*word, "" | "*")).collect();
        if words.len() > MAX_EVENT_WORDS {
            return Err(QueryError::invalid(format!(
                "a search for events is limited to {MAX_EVENT_WORDS} words"
            )));
        }
        let words = words.into_iter().map(Pattern::for_value).collect::<Result<_, _>>()?;
        Ok(Self { words, any_will_do: false })
    }

    /// The first `limit` events in `range` that match.
    pub fn run(
        &self,
        context: &QueryContext<'_>,
        range: TimeRange,
        limit: usize,
    ) -> Result<Vec<Event>> {
        let refusal = OnceCell::new();
        let keep = |event: &Event| {
            // A query that must stop takes every event, which soon ends the scan.
            if context.budget.check().is_err() {
                return true;
            }
            if !self.matches(event) {
                return false;
            }
            context.budget.hold(event.heap_bytes()).map_err(|error| refusal.set(error)).is_ok()
        };
        let events = context.snapshot.events(range, limit, &keep)?;
        context.budget.check()?;
        refusal.into_inner().map_or(Ok(events), Err)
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
