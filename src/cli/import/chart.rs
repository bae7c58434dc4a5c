//! The link to the built-in page's chart of what was imported.

use crate::base::Seconds;
use crate::format::table::k6;
use crate::format::table::series::Kind;
use crate::model::Pattern;

/// One of the imported names, and the time that the rows span.
pub struct Chart {
    name: String,
    kind: Kind,
    first: Seconds,
    last: Seconds,
}

impl Chart {
    pub fn new(name: &str, kind: Kind, time: Seconds) -> Self {
        Self { name: name.to_owned(), kind, first: time, last: time }
    }

    /// Takes in a row. The chart is of the first timer, or of k6's main one.
    pub fn add(&mut self, name: &str, kind: Kind, time: Seconds) {
        (self.first, self.last) = (self.first.min(time), self.last.max(time));
        let is_better = name == k6::MAIN_METRIC || (kind.is_timer() && !self.kind.is_timer());
        if is_better && name != self.name {
            (self.name, self.kind) = (name.to_owned(), kind);
        }
    }

    pub fn link(&self, server: &str) -> String {
        let pattern = Pattern::escape(&self.name);
        let query = match self.kind {
            Kind::Counter => format!("rate(combine(fetch(\"{pattern}\")))"),
            Kind::Gauge => format!("last(fetch(\"{pattern}\"))"),
            Kind::Set => format!("unique(combine(fetch(\"{pattern}\")))"),
            _ => format!("quantile(combine(fetch(\"{pattern}\")),0.5,0.9,0.99)"),
        };
        // A window counts where it starts, and the page widens the range to whole windows.
        let (from, to) = (self.first.to_string(), (self.last + 1).to_string());
        let mut parameters = form_urlencoded::Serializer::new(String::new());
        parameters.extend_pairs([("q", &query), ("from", &from), ("to", &to)]);
        format!("{server}/?{}", parameters.finish())
    }
}
