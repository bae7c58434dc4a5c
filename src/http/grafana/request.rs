//! What the plugins send, and the pipeline that a panel's query means.

use serde::{Deserialize, Deserializer};
use serde_json::Value;

use super::variables::Escapes;
use crate::base::TimeRange;
use crate::model::{Pattern, TagFilter};
use crate::query::{QueryContext, QueryError};

const MAX_FILTERS: usize = 64;
/// The entry of the metric list whose pipeline is in its payload.
pub const EXPRESSION: &str = "expression";

/// The fields of every endpoint's body. Each reads its own, and Grafana sends many more.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Request {
    #[serde(alias = "timeRange")]
    range: Value,
    pub interval: Value,
    pub interval_ms: Option<f64>,
    pub max_data_points: Option<f64>,
    #[serde(deserialize_with = "null_as_default")]
    pub targets: Vec<Target>,
    #[serde(deserialize_with = "null_as_default")]
    filters: Vec<Filter>,
    #[serde(deserialize_with = "null_as_default")]
    adhoc_filters: Vec<Filter>,
    scoped_vars: Value,
    pub annotation: Value,
    pub payload: Value,
    pub target: Option<String>,
    pub metric: Option<String>,
    pub name: Option<String>,
    pub key: Option<String>,
}

/// One query of a panel.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Target {
    pub ref_id: Value,
    target: Option<String>,
    hide: Option<bool>,
    #[serde(rename = "type")]
    kind: Option<String>,
    /// An object, or in some versions its text.
    payload: Value,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Filter {
    key: String,
    operator: String,
    value: Value,
    /// For "one of" and "not one of".
    #[serde(deserialize_with = "null_as_default")]
    values: Vec<Value>,
}

fn null_as_default<'de, D: Deserializer<'de>, T: Default + Deserialize<'de>>(
    deserializer: D,
) -> Result<T, D::Error> {
    Option::deserialize(deserializer).map(Option::unwrap_or_default)
}

/// A string as it is, a number as its digits, and a list's items joined by commas.
fn text_of(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(text_of).collect::<Vec<_>>().join(","),
        other => other.to_string(),
    }
}

impl Request {
    pub fn parse(body: &[u8]) -> Result<Self, QueryError> {
        if body.trim_ascii().is_empty() {
            return Ok(Self::default());
        }
        let mut request: Self = serde_json::from_slice(body)
            .map_err(|error| QueryError::invalid(format!("cannot read the request: {error}")))?;
        let escapes = Escapes::of(&request.scoped_vars);
        for Target { target, payload, .. } in &mut request.targets {
            let typed = payload.get_mut(EXPRESSION).and_then(|typed| match typed {
                Value::String(text) => Some(text),
                _ => None,
            });
            for text in target.iter_mut().chain(typed) {
                *text = escapes.apply(text);
            }
        }
        Ok(request)
    }

    /// All time, if there is none.
    pub fn range(&self, context: &QueryContext<'_>) -> Result<TimeRange, QueryError> {
        context.range(Some(&text_of(&self.range["from"])), Some(&text_of(&self.range["to"])))
    }

    /// The dashboard's ad-hoc filters. Some versions send them under both names.
    pub fn filters(&self) -> Result<Vec<TagFilter>, QueryError> {
        let filters = if self.filters.is_empty() { &self.adhoc_filters } else { &self.filters };
        if filters.len() > MAX_FILTERS {
            return Err(QueryError::invalid(format!("more than {MAX_FILTERS} ad-hoc filters")));
        }
        filters.iter().filter(|filter| !filter.key.is_empty()).map(Filter::compile).collect()
    }
}

impl Filter {
    fn compile(&self) -> Result<TagFilter, QueryError> {
        let literal = |value| Pattern::escape(&text_of(value));
        let (operator, value) = match &*self.operator {
            "=" | "!=" => (&*self.operator, literal(&self.value)),
            "=|" | "!=|" => {
                let values: Vec<_> = self.values.iter().map(literal).collect();
                (self.operator.trim_end_matches('|'), format!("{{{}}}", values.join(",")))
            }
            operator => (operator, text_of(&self.value)),
        };
        TagFilter::new(&self.key, operator, &value).map_err(|error| {
            QueryError::from(error).in_parameter(&format!("the filter on {}", self.key))
        })
    }
}

impl Target {
    /// A field of the builder's form, or of the JSON typed beside the query.
    fn option(&self, name: &str) -> String {
        let typed = self.payload.as_str().and_then(|text| serde_json::from_str(text).ok());
        text_of(&typed.as_ref().unwrap_or(&self.payload)[name])
    }

    /// The pattern or pipeline, unless it is hidden or blank.
    pub fn text(&self) -> Option<String> {
        let target = self.target.as_deref().unwrap_or_default();
        let typed =
            Some(self.option(EXPRESSION)).filter(|typed| target == EXPRESSION && !typed.is_empty());
        let text = typed.unwrap_or_else(|| target.to_owned());
        (self.hide != Some(true) && !text.trim().is_empty()).then_some(text)
    }

    pub fn format(&self) -> Result<Format, QueryError> {
        match &*self.option("format") {
            "table" => Ok(Format::Table),
            "" if self.kind.as_deref() == Some("table") => Ok(Format::Table),
            "" | "series" => Ok(Format::Series),
            "bounds" => Ok(Format::Bounds),
            other => Err(QueryError::invalid(format!(
                "unknown format {other:?}: use series, bounds or table"
            ))),
        }
    }

    /// `text` inside the operators that the form asks for.
    pub fn pipeline(&self, text: &str) -> Result<String, QueryError> {
        let mut pipeline = if is_pipeline(text) { text.to_owned() } else { quoted(text.trim()) };
        match &*self.option("combine") {
            "" | "none" => {}
            "all" => pipeline = format!("combine({pipeline})"),
            by => {
                pipeline = format!(
                    "combine({pipeline}, by={})",
                    quoted(&unescaped(by.trim_start_matches("by:")))
                )
            }
        }
        match &*self.option("over") {
            "" | "interval" => {}
            "range" => pipeline = format!("coalesce({pipeline})"),
            other => {
                return Err(QueryError::invalid(format!(
                    "over is interval or range, not {other:?}"
                )));
            }
        }
        let percentiles = unescaped(&self.option("percentiles"));
        let shares = percentiles.split([',', ' ']).filter(|text| !text.is_empty()).map(share);
        let shares = shares.collect::<Result<Vec<_>, _>>()?;
        Ok(match &*self.option("statistic") {
            "" | "percentiles" if shares.is_empty() => pipeline,
            "" | "percentiles" => format!("quantile({pipeline}, {})", shares.join(", ")),
            statistic => format!("{statistic}({pipeline})"),
        })
    }
}

/// How a query's answer is shown.
#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Series,
    /// Each series, then its lower and upper bounds.
    Bounds,
    Table,
}

/// A pattern can start like a call, as `web(1|2)` does, but then has alternatives and no quotes.
pub fn is_pipeline(text: &str) -> bool {
    let is_call = text.split_once('(').is_some_and(|(name, rest)| {
        let is_name = name.trim().chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        is_name && !name.trim().is_empty() && (rest.contains(['"', '\'']) || !rest.contains('|'))
    });
    is_call || text.trim_start().starts_with(['"', '\''])
}

/// A pattern as a string of the query language. Its own escapes stay as they are.
fn quoted(pattern: &str) -> String {
    let mut string = String::from('"');
    let mut escaped = false;
    for c in pattern.chars() {
        if c == '"' && !escaped {
            string.push('\\');
        }
        string.push(c);
        escaped = c == '\\' && !escaped;
    }
    string + "\""
}

/// Undoes a variable's regex format: `(50|99\.9)` becomes `50,99.9`.
fn unescaped(text: &str) -> String {
    text.replace(['\\', '(', ')'], "").replace('|', ",")
}

/// Moves the decimal point in the text, so that nothing is rounded on the way.
fn share(percentile: &str) -> Result<String, QueryError> {
    let share = format!("{}e-2", percentile.trim_start_matches('p'));
    let is_valid = share.parse().is_ok_and(|share| (0.0..=1.0).contains(&share));
    is_valid.then_some(share).ok_or_else(|| {
        QueryError::invalid(format!("{percentile:?} is not a percentile from 0 to 100"))
    })
}

/// The arguments of `text`, if it is a call of `function`.
pub fn arguments<'a>(function: &str, text: &'a str) -> Option<&'a str> {
    text.trim().strip_prefix(function)?.strip_prefix('(')?.strip_suffix(')')
}
