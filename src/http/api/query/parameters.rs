//! A request's parameters, from its URL and from a form, a JSON object or a bare query in its body.

use axum::body::Bytes;
use axum::extract::{FromRequest, Request};
use jiff::tz::TimeZone;
use serde_json::{Map, Value};

use crate::base::TimeRange;
use crate::http::ApiError;
use crate::query::{QueryContext, QueryError, Result, parse_range, parse_zone, unknown_parameters};

/// Names and values. Those of the body come last.
pub struct Parameters(Vec<(String, String)>);

impl Parameters {
    /// Those of a URL's query string, then those of a form in the body.
    pub fn from_forms(query: &str, body: &[u8]) -> Self {
        Self([form(query.as_bytes()), form(body)].concat())
    }

    /// The values of `name` that are not empty.
    pub fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        let named = self.0.iter().filter(move |(key, _)| key == name);
        named.map(|(_, value)| value.as_str()).filter(|value| !value.trim().is_empty())
    }

    /// Every name and value, empty ones too.
    pub fn pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    /// The last value of `name`.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.all(name).last()
    }

    pub fn required(&self, name: &str, example: Option<&str>) -> Result<&str> {
        self.get(name).ok_or_else(|| {
            let example = example.map_or(String::new(), |example| format!(", as in {example}"));
            QueryError::invalid(format!("the parameter {name} is missing{example}"))
        })
    }

    /// A number, rounded up. Grafana may spell a missing one `undefined`.
    pub fn count(&self, name: &str) -> Result<Option<usize>> {
        match self.get(name) {
            None | Some("undefined" | "null") => Ok(None),
            Some(text) => match text.parse::<f64>() {
                Ok(number) if number >= 0.0 => Ok(Some(number.ceil() as usize)),
                _ => Err(QueryError::invalid(format!("{name} must be a number, zero or more"))),
            },
        }
    }

    pub fn parsed<T>(
        &self,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T>,
    ) -> Result<Option<T>> {
        self.get(name).map(parse).transpose().map_err(|error| error.in_parameter(name))
    }

    /// The zone that `tz` names, or else UTC.
    pub fn zone(&self) -> Result<TimeZone> {
        Ok(self.parsed("tz", parse_zone)?.unwrap_or(TimeZone::UTC))
    }

    /// The range that `from`, `to` and `tz` give.
    pub fn range(&self, context: &QueryContext<'_>) -> Result<TimeRange> {
        parse_range(self.get("from"), self.get("to"), context.now, &self.zone()?)
    }

    /// A warning for each parameter that is neither one of the route's `own` nor part of the range.
    pub fn unknown(&self, own: &[&str]) -> Vec<String> {
        let names = self.0.iter().map(|(name, _)| name.as_str());
        unknown_parameters(names, &[own, &["from", "to", "tz"]].concat())
    }
}

impl<S: Send + Sync> FromRequest<S> for Parameters {
    type Rejection = ApiError;

    async fn from_request(request: Request, state: &S) -> Result<Self, ApiError> {
        let mut pairs = form(request.uri().query().unwrap_or_default().as_bytes());
        let body = Bytes::from_request(request, state).await;
        let body = body.map_err(|error| ApiError::new(error.status(), error.body_text()))?;
        // A body saved by an editor may start with a byte-order mark, even one for UTF-16.
        let (text, _, is_malformed) = encoding_rs::UTF_8.decode(&body);
        if is_malformed {
            return Err(ApiError::bad_request("the body is not UTF-8"));
        }
        pairs.extend(body_pairs(&text)?);
        Ok(Self(pairs))
    }
}

/// Reads a body. Its content decides how, since `curl -d` labels anything a form.
fn body_pairs(body: &str) -> Result<Vec<(String, String)>, ApiError> {
    if body.trim().is_empty() {
        return Ok(Vec::new());
    }
    if body.trim_start().starts_with('{') {
        let object: Map<String, Value> = serde_json::from_str(body)
            .map_err(|error| ApiError::bad_request(format!("the body is not JSON: {error}")))?;
        let text = |value| match value {
            Value::String(text) => text,
            Value::Null => String::new(),
            other => other.to_string(),
        };
        return Ok(object.into_iter().map(|(name, value)| (name, text(value))).collect());
    }
    // A query has a parenthesis or a quote before any equals sign.
    let is_form = body.split_once('=').is_some_and(|(name, _)| !name.contains(['(', '"', '\'']));
    Ok(if is_form { form(body.as_bytes()) } else { vec![("q".to_owned(), body.to_owned())] })
}

/// Some clients put `[]` after a name that repeats.
fn form(text: &[u8]) -> Vec<(String, String)> {
    let pairs = form_urlencoded::parse(text);
    pairs.map(|(name, value)| (name.trim_end_matches("[]").into(), value.into())).collect()
}
