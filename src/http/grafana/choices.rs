//! What the query editor, variables and ad-hoc filters offer to choose from.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::request::{EXPRESSION, Request, arguments};
use crate::model::{Pattern, Selector};
use crate::query::pipeline::is_pipeline;
use crate::query::{
    LazySeq, Options, Output, QueryContext, QueryError, Rendered, Result, SeriesFilter, pipeline,
};

/// The most names for the editor, which draws all that it gets, and takes typed names too.
const MAX_METRICS: usize = 2000;
const MAX_CHOICES: usize = 10_000;

const PERCENTILES: [&str; 8] = ["50", "75", "90", "95", "99", "99.9", "99.99", "100"];
const STATISTICS: [&str; 10] =
    ["percentiles", "count", "rate", "sum", "mean", "min", "max", "stddev", "last", "unique"];

/// Grafana's names for some units. The field takes any other too.
const UNITS: [&str; 8] = ["none", "ms", "s", "percentunit", "percent", "reqps", "bytes", "short"];

/// The series in the request's range that `selector` matches. A blank one matches all.
fn series_filter(
    context: &QueryContext<'_>,
    request: &Request,
    selector: &str,
) -> Result<SeriesFilter> {
    let selector = selector.trim().trim_matches(['"', '\'']);
    let selector = if selector.is_empty() { Selector::everything() } else { selector.parse()? };
    Ok(SeriesFilter { selector, range: request.range(context)?, limit: MAX_CHOICES })
}

/// `/metrics`. The editor forgets a saved query that is not listed, so `metric` always is.
pub fn metrics(context: &QueryContext<'_>, request: &Request) -> Result<Rendered> {
    let names = SeriesFilter { limit: MAX_METRICS, ..series_filter(context, request, "")? }
        .names(context)?;
    // What is chosen comes back as a pattern.
    let mut labels: BTreeMap<_, _> =
        names.into_iter().map(|name| (Pattern::escape(&name), name)).collect();
    if let Some(metric) = request.metric.clone().filter(|metric| !metric.is_empty()) {
        labels.entry(metric.clone()).or_insert(metric);
    }
    labels.remove(EXPRESSION);
    let select =
        |name: &str, label: &str, kind: &str| json!({ "name": name, "label": label, "type": kind });
    let format = select("format", "Show as", "select");
    let unit = select("unit", "Unit", "select");
    let form = json!([
        select("statistic", "Statistic", "select"),
        select("percentiles", "Percentiles", "multi-select"),
        select("combine", "Combine", "select"),
        select("over", "Over", "select"),
        format,
        unit,
    ]);
    let typed = json!({
        "name": EXPRESSION,
        "label": "Pipeline",
        "type": "textarea",
        "placeholder": r#"quantile(combine(fetch("api.*.time")), 0.5, 0.99)"#,
        "width": 100,
    });
    let expression =
        json!({ "value": EXPRESSION, "label": EXPRESSION, "payloads": [typed, format, unit] });
    let entry = |(pattern, label)| json!({ "value": pattern, "label": label, "payloads": form });
    context.json(&LazySeq(|| labels.iter().map(entry).chain([expression.clone()])))
}

/// `/metric-payload-options`: the choices of one field of the form.
pub fn payload_options(context: &QueryContext<'_>, request: &Request) -> Result<Rendered> {
    let option = |label: &str, value: &str| json!({ "label": label, "value": value });
    let options: Vec<Value> = match request.name.as_deref().unwrap_or_default() {
        "statistic" => STATISTICS.map(|name| option(name, name)).into(),
        "percentiles" => PERCENTILES.map(|percent| option(&format!("p{percent}"), percent)).into(),
        "unit" => UNITS.map(|unit| option(unit, unit)).into(),
        "over" => vec![option("each interval", "interval"), option("the whole range", "range")],
        "format" => vec![
            option("series", "series"),
            option("series with error bounds", "bounds"),
            option("table", "table"),
            option("heatmap", "heatmap"),
        ],
        "combine" => {
            let pattern = request.metric.as_deref().filter(|metric| !is_pipeline(metric));
            let keys =
                series_filter(context, request, pattern.unwrap_or_default())?.keys(context)?;
            let by_tag = keys.iter().map(|key| option(&format!("by {key}"), &format!("by:{key}")));
            [option("keep apart", "none"), option("all into one", "all")]
                .into_iter()
                .chain(by_tag)
                .collect()
        }
        _ => Vec::new(),
    };
    context.json(&options)
}

/// `/variable` and `/search`: series names, or tag keys or values.
pub fn variable(context: &QueryContext<'_>, request: &Request) -> Result<Rendered> {
    let typed = request.payload["target"].as_str().or(request.payload.as_str());
    let text = typed.or(request.target.as_deref()).unwrap_or_default().trim();
    let choices = if let Some(selector) = arguments("tag_keys", text) {
        series_filter(context, request, selector)?.keys(context)?
    } else if let Some(both) = arguments("tag_values", text) {
        let (selector, key) = both.rsplit_once(',').unwrap_or(("", both));
        series_filter(context, request, selector)?
            .values(context, key.trim().trim_matches(['"', '\'']))?
    } else if is_pipeline(text) {
        let options = Options { range: request.range(context)?, ..Options::default() };
        match pipeline::evaluate(context, text, &options)?.output {
            Output::Names(names) => names.into_iter().take(MAX_CHOICES).collect(),
            Output::Series(list) => {
                list.iter().take(MAX_CHOICES).map(|series| series.name().into()).collect()
            }
        }
    } else {
        // SimpleJson's editor sends what has been typed so far.
        let is_plain = !text.contains(['*', '?', '[', '{', '(', ';', '\\']);
        let pattern = if is_plain && !text.is_empty() { &format!("**{text}**") } else { text };
        series_filter(context, request, pattern)?.names(context)?
    };
    context.json(&choices)
}

/// `/tag-keys`.
pub fn tag_keys(context: &QueryContext<'_>, request: &Request) -> Result<Rendered> {
    let mut series = series_filter(context, request, "")?;
    series.selector.filters = request.filters()?;
    let keys = series.keys(context)?;
    context.json(&LazySeq(|| keys.iter().map(|key| json!({ "type": "string", "text": key }))))
}

/// `/tag-values`. A filter on the same key is ignored, or its value could never be changed.
pub fn tag_values(context: &QueryContext<'_>, request: &Request) -> Result<Rendered> {
    let key =
        request.key.as_deref().ok_or_else(|| QueryError::invalid("the request has no key"))?;
    let others = request.filters()?.into_iter().filter(|filter| filter.key != key);
    let mut series = series_filter(context, request, "")?;
    series.selector.filters.extend(others);
    let values = series.values(context, key)?;
    context.json(&LazySeq(|| values.iter().map(|value| json!({ "text": value }))))
}
