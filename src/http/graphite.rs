//! The part of graphite-web's API that Grafana uses, under `/graphite`.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use axum::Json;
use axum::body::Bytes;
use axum::extract::{Path, RawQuery, State};
use axum::http::{HeaderMap, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use serde::Serialize;
use serde_json::{Value, json};

use super::api::query::{Parameters, with_warnings};
use super::grafana::MAX_EVENTS;
use super::{ApiError, App, Routes};
use crate::base::TimeRange;
use crate::query::graphite::{
    Calendar, Completion, Graphite, Node, Render, Series, describe_functions,
};
use crate::query::{EventQuery, LazySeq, QueryContext, QueryError, Rendered, Result};

/// The release of graphite-web whose behaviour is matched.
const VERSION: &str = "1.1.8";
const USUAL_COMPLETIONS: usize = 100;
const MAX_COMPLETIONS: usize = 100_000;

type Endpoint = fn(&Graphite<'_>, &Parameters) -> Result<Rendered>;

/// Routes that need read access.
pub fn routes() -> Routes {
    Routes::new().route("/graphite/{*endpoint}", get(serve).post(serve))
}

async fn serve(
    State(app): State<Arc<App>>,
    Path(path): Path<String>,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
    body: Bytes,
) -> Result<Response, PlainError> {
    let endpoint: Endpoint = match path.trim_matches('/') {
        "version" => return Ok(VERSION.into_response()),
        "functions" => return Ok(Json(describe_functions()).into_response()),
        "render" => render,
        "metrics/find" => find,
        "metrics/expand" => expand,
        "tags" => tags,
        "tags/autoComplete/tags" => |graphite, parameters| {
            graphite.context.json(&complete(graphite, parameters, None, "tagPrefix")?)
        },
        "tags/autoComplete/values" => |graphite, parameters| {
            let tag = Some(parameters.required("tag", None)?);
            graphite.context.json(&complete(graphite, parameters, tag, "valuePrefix")?)
        },
        "events/get_data" => events,
        _ => return Err(PlainError(ApiError::no_route(&format!("/graphite/{path}")))),
    };
    let is_form = headers.get(header::CONTENT_TYPE).is_none_or(|kind| {
        kind.as_bytes().to_ascii_lowercase().starts_with(b"application/x-www-form-urlencoded")
    });
    if !is_form && !body.is_empty() {
        return Err(
            QueryError::invalid("the body must be application/x-www-form-urlencoded").into()
        );
    }
    let parameters = Parameters::from_forms(&query.unwrap_or_default(), &body);
    let (db, settings) = (app.db.clone(), app.backends.settings());
    let work = move |context: &QueryContext<'_>| {
        let _compiled =
            context.budget.reserve_for_patterns(&Vec::from_iter(parameters.all("expr")))?;
        let graphite = Graphite::new(context, &db, settings.reporting());
        let reply = endpoint(&graphite, &parameters)?;
        Ok(with_warnings(reply, &graphite.warnings()))
    };
    Ok(app.queries.run(work).await?)
}

/// Grafana shows the body of a failed Graphite request as it is, so it is not JSON.
struct PlainError(ApiError);

impl From<QueryError> for PlainError {
    fn from(error: QueryError) -> Self {
        Self(error.into())
    }
}

impl IntoResponse for PlainError {
    fn into_response(self) -> Response {
        // Some versions of Grafana show it as HTML.
        let message = self.0.message.replace('<', "‹").replace('>', "›");
        (self.0.status, [(header::X_CONTENT_TYPE_OPTIONS, "nosniff")], message).into_response()
    }
}

/// As in graphite-web, a flag is set by any value but `0` and `false`.
fn is_set(parameters: &Parameters, name: &str) -> bool {
    parameters.get(name).is_some_and(|text| text != "0" && !text.eq_ignore_ascii_case("false"))
}

fn require_format(parameters: &Parameters, served: &[&str]) -> Result<()> {
    match parameters.get("format") {
        Some(format) if !served.contains(&format) => {
            Err(QueryError::invalid(format!("the format {format:?} is not served: use json")))
        }
        _ => Ok(()),
    }
}

fn render(graphite: &Graphite<'_>, parameters: &Parameters) -> Result<Rendered> {
    #[derive(Serialize)]
    struct Line<'a, P> {
        target: &'a str,
        tags: &'a BTreeMap<String, String>,
        datapoints: P,
    }
    require_format(parameters, &["json"])?;
    let list = graphite.render(&Render {
        targets: &Vec::from_iter(parameters.all("target")),
        from: parameters.get("from"),
        until: parameters.get("until"),
        zone: parameters.get("tz"),
        max_points: parameters.count("maxDataPoints")?.unwrap_or(0),
    })?;
    let keeps_nulls = !is_set(parameters, "noNullPoints");
    let points =
        |series| Series::points(series).filter(move |point| keeps_nulls || point.0.is_some());
    let shown = list.iter().filter(|series| keeps_nulls || points(series).next().is_some());
    let lines = shown.map(|series| Line {
        target: &series.name,
        tags: &series.tags,
        datapoints: LazySeq(move || points(series)),
    });
    graphite.context.json(&lines.collect::<Vec<_>>())
}

fn find(graphite: &Graphite<'_>, parameters: &Parameters) -> Result<Rendered> {
    require_format(parameters, &["treejson", "json"])?;
    let query = parameters.required("query", None)?;
    let nodes = graphite.find(query)?;
    let by_text = BTreeSet::from_iter(
        nodes
            .iter()
            .map(|Node { is_leaf, path }| (*is_leaf, path.rsplit('.').next().unwrap_or(path))),
    );
    let base = query.rfind('.').map_or("", |dot| &query[..=dot]);
    let describe = |&(is_leaf, text): &(bool, &str)| {
        let (leaf, branch) = (u8::from(is_leaf), u8::from(!is_leaf));
        let id = format!("{base}{text}");
        json!({ "text": text, "id": id, "expandable": branch, "allowChildren": branch, "leaf": leaf })
    };
    graphite.context.json(&LazySeq(|| by_text.iter().map(describe)))
}

fn expand(graphite: &Graphite<'_>, parameters: &Parameters) -> Result<Rendered> {
    parameters.required("query", None)?;
    let (leaves_only, mut paths) = (is_set(parameters, "leavesOnly"), BTreeSet::new());
    for query in parameters.all("query") {
        let nodes = graphite.find(query)?.into_iter();
        paths.extend(nodes.filter(|node| node.is_leaf || !leaves_only).map(|node| node.path));
    }
    graphite.context.json(&BTreeMap::from([("results", paths)]))
}

fn tags(graphite: &Graphite<'_>, parameters: &Parameters) -> Result<Rendered> {
    let keys = complete(graphite, parameters, None, "filter")?;
    graphite.context.json(&LazySeq(|| keys.iter().map(|key| json!({ "tag": key }))))
}

fn complete(
    graphite: &Graphite<'_>,
    parameters: &Parameters,
    tag: Option<&str>,
    prefix_parameter: &str,
) -> Result<BTreeSet<String>> {
    let limit = parameters.count("limit")?.filter(|&limit| limit > 0);
    graphite.complete(&Completion {
        tests: &Vec::from_iter(parameters.all("expr")),
        tag,
        prefix: parameters.get(prefix_parameter).unwrap_or_default(),
        limit: limit.unwrap_or(USUAL_COMPLETIONS).min(MAX_COMPLETIONS),
    })
}

fn events(graphite: &Graphite<'_>, parameters: &Parameters) -> Result<Rendered> {
    let calendar = Calendar::new(graphite.context.now, parameters.get("tz"))?;
    let range = calendar.range(parameters.get("from").or(Some("0")), parameters.get("until"))?;
    let mut query = EventQuery::parse(parameters.get("tags").unwrap_or_default())?;
    query.any_will_do = parameters.get("set") == Some("union");
    let events =
        query.run(graphite.context, TimeRange { to: range.to + 1, ..range }, MAX_EVENTS)?;
    let described = events.into_iter().map(|event| {
        json!({ "when": event.time, "what": event.title, "data": event.text, "tags": event.tags })
    });
    graphite.context.json(&described.collect::<Value>())
}
