//! What the plugins send, and the pipeline that a panel's query means.

use jiff::tz::TimeZone;
use serde::{Deserialize, Deserializer};
use serde_json::Value;

use super::lists::{MAX_ITEMS, items, with_plain_lists};
use super::variables::Escapes;
use crate::base::TimeRange;
use crate::model::{Pattern, TagFilter};
use crate::query::pipeline::{Form, is_pipeline};
use crate::query::{QueryContext, QueryError, Result, parse_range};

const MAX_FILTERS: usize = 64;
const MAX_STATISTICS: usize = 16;
const MAX_UNIT_BYTES: usize = 64;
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
    /// The values of "one of" and "not one of".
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
    pub fn parse(body: &[u8]) -> Result<Self> {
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

    /// The dashboard's range, or all time if the request has none.
    pub fn range(&self, context: &QueryContext<'_>) -> Result<TimeRange> {
        let (from, to) = (text_of(&self.range["from"]), text_of(&self.range["to"]));
        parse_range(Some(&from), Some(&to), context.now, &TimeZone::UTC)
    }

    /// The dashboard's ad-hoc filters. Some versions send them under both names.
    pub fn filters(&self) -> Result<Vec<TagFilter>> {
        let filters = if self.filters.is_empty() { &self.adhoc_filters } else { &self.filters };
        if filters.len() > MAX_FILTERS {
            return Err(QueryError::invalid(format!("more than {MAX_FILTERS} ad-hoc filters")));
        }
        filters.iter().filter(|filter| !filter.key.is_empty()).map(Filter::compile).collect()
    }
}

impl Filter {
    fn compile(&self) -> Result<TagFilter> {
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

    /// A field that takes one of a few words. A variable may have made a list of it.
    fn choice(&self, name: &str) -> String {
        items(&self.option(name)).join(",")
    }

    /// The unit that replaces the results' own, as Grafana names it.
    pub fn unit(&self) -> Result<Option<String>> {
        let unit = self.option("unit");
        if unit.len() > MAX_UNIT_BYTES {
            return Err(QueryError::invalid(format!(
                "a unit is limited to {MAX_UNIT_BYTES} bytes"
            )));
        }
        Ok(Some(unit).filter(|unit| !unit.is_empty()))
    }

    /// The pattern or pipeline, unless it is hidden or blank.
    pub fn text(&self) -> Option<String> {
        let target = self.target.as_deref().unwrap_or_default();
        let typed =
            Some(self.option(EXPRESSION)).filter(|typed| target == EXPRESSION && !typed.is_empty());
        let text = typed.unwrap_or_else(|| target.to_owned());
        (self.hide != Some(true) && !text.trim().is_empty()).then_some(text)
    }

    pub fn format(&self) -> Result<Format> {
        match &*self.choice("format") {
            "heatmap" => Ok(Format::Heatmap),
            "table" => Ok(Format::Table),
            "" if self.kind.as_deref() == Some("table") => Ok(Format::Table),
            "" | "series" => Ok(Format::Series),
            "bounds" => Ok(Format::Bounds),
            other => Err(QueryError::invalid(format!(
                "unknown format {other:?}: use series, bounds, table or heatmap"
            ))),
        }
    }

    /// `text` with the operators that the builder's fields ask for: a form for each statistic.
    pub fn forms(&self, text: &str) -> Result<Vec<Form>> {
        let (combines, by) = match &*self.choice("combine") {
            "" | "none" => (false, None),
            "all" => (true, None),
            by => (true, Some(items(&format!(",{by}").replace(",by:", ",")).join(","))),
        };
        let coalesces = match &*self.choice("over") {
            "" | "interval" => false,
            "range" => true,
            other => {
                return Err(QueryError::invalid(format!(
                    "over is interval or range, not {other:?}"
                )));
            }
        };
        let is_heatmap = self.format()? == Format::Heatmap;
        let mut statistics = items(&self.option("statistic"));
        if statistics.len() > MAX_STATISTICS {
            return Err(QueryError::invalid(format!("more than {MAX_STATISTICS} statistics")));
        }
        if statistics.is_empty() || is_heatmap {
            statistics = vec!["percentiles".to_owned()];
        }
        let percentiles = items(&self.option("percentiles").replace(';', ",")).join(" ");
        let text = if is_pipeline(text) { &with_plain_lists(text) } else { text };
        let form = |statistic: String| Form {
            text: text.to_owned(),
            combines,
            by: by.clone(),
            coalesces,
            statistic: Some(statistic).filter(|name| name != "percentiles"),
            percentiles: percentiles
                .split_whitespace()
                .take(MAX_ITEMS)
                .map(str::to_owned)
                .collect(),
            is_heatmap,
        };
        Ok(statistics.into_iter().map(form).collect())
    }
}

/// How a query's answer is shown.
#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Series,
    /// Each series, then its lower and upper bounds.
    Bounds,
    Table,
    /// A series of counts for each bin, named by its upper edge.
    Heatmap,
}

/// The arguments of `text`, if it is a call of `function`.
pub fn arguments<'a>(function: &str, text: &'a str) -> Option<&'a str> {
    text.trim().strip_prefix(function)?.strip_prefix('(')?.strip_suffix(')')
}
