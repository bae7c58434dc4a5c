//! Builds a query from the fields of a form, such as Grafana's.
//!
//! The fields become calls around the tree of what was typed, so an error's column is one of that text.

use super::arguments::{Moment, fractions_of};
use super::evaluate::run;
use super::statistic::Statistic;
use super::syntax::{self, Call, Named, Node, Term};
use super::{heatmap, language};
use crate::query::{Answer, Options, QueryContext, Result};

/// The column of a part that was not typed. Errors leave it out.
const UNTYPED: usize = 0;

/// A typed query, and the operators chosen to go around it, innermost first.
pub struct Form {
    /// A pipeline, or a bare pattern.
    pub text: String,
    pub combines: bool,
    pub by: Option<String>,
    pub coalesces: bool,
    /// The operator to apply last, such as `mean`.
    pub statistic: Option<String>,
    /// Such as `99.9`. Without a statistic, these are measured.
    pub percentiles: Vec<String>,
    /// Whether to count the values of all the series in bins, whatever the statistic.
    pub is_heatmap: bool,
}

impl Form {
    /// Plans and runs the query that the form means.
    pub fn evaluate(&self, context: &QueryContext<'_>, options: &Options) -> Result<Answer> {
        let fractions = fractions_of(self.percentiles.iter().map(String::as_str))?;
        let mut node = self.typed()?;
        if self.combines {
            let by = self.by.as_deref().map(|keys| Named {
                column: UNTYPED,
                name: "by",
                value: Node { column: UNTYPED, term: Term::Text(keys) },
            });
            node = call("combine", node, by);
        }
        if self.coalesces {
            node = call("coalesce", node, None);
        }
        let moment = Moment { now: context.now, zone: &options.zone };
        if self.is_heatmap {
            return heatmap::evaluate(context, language::check(node, moment)?, options);
        }
        let query = match &self.statistic {
            Some(name) => language::check(call(name.trim(), node, None), moment)?,
            None if fractions.is_empty() => language::check(node, moment)?,
            None => language::windows(node, moment)?.with(Statistic::Quantiles(fractions)).into(),
        };
        run(context, query, options)
    }

    fn typed(&self) -> Result<Node<'_>> {
        if is_pipeline(&self.text) {
            return syntax::parse(&self.text);
        }
        syntax::check_length(&self.text)?;
        // A string's column is that of its opening quote, just before its first character.
        let column = self.text.chars().take_while(|c| c.is_whitespace()).count();
        Ok(Node { column, term: Term::Text(self.text.trim()) })
    }
}

fn call<'a>(name: &'a str, input: Node<'a>, option: Option<Named<'a>>) -> Node<'a> {
    let call = Call { name, arguments: vec![input], options: Vec::from_iter(option), end: UNTYPED };
    Node { column: UNTYPED, term: Term::Call(call) }
}

/// Whether `text` is a pipeline and not a bare pattern.
///
/// A pattern can start like a call, as `web(1|2)` does, but then has alternatives and no quotes.
pub fn is_pipeline(text: &str) -> bool {
    let is_call = text.split_once('(').is_some_and(|(name, rest)| {
        let is_name = name.trim().chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        is_name && !name.trim().is_empty() && (rest.contains(['"', '\'']) || !rest.contains('|'))
    });
    // In `100 * (1 - rank("a", 5))`, numbers, signs and calls lead up to the first string.
    let is_arithmetic = text.split_once(['"', '\'']).is_some_and(|(before, _)| {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || r"_.,+-*/()\".contains(c);
        before.chars().all(|c| is_plain(c) || c.is_whitespace())
            && before.trim().starts_with(|c: char| c.is_ascii_digit() || ".-(".contains(c))
            && before.trim().ends_with(['(', ',', '+', '-', '*', '/'])
    });
    is_call || is_arithmetic || text.trim_start().starts_with(['"', '\''])
}
