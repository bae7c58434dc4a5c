//! A request's parameters, read as graphite-web reads them.

use axum::http::{HeaderMap, header};

use crate::http::api::query::Parameters;
use crate::query::graphite::{Calendar, Encoding, Graphite};
use crate::query::{QueryError, Result};

pub struct Request {
    pub parameters: Parameters,
    /// The end of the path: the name in `/functions/NAME` or `/tags/NAME`.
    pub subject: String,
    /// Whether the client asks for an image before anything else, as an `<img>` does.
    pub prefers_image: bool,
}

impl Request {
    pub fn read(subject: &str, query: &str, headers: &HeaderMap, body: &[u8]) -> Result<Self> {
        let starts = |name, start: &[u8]| {
            headers.get(name).map(|value| value.as_bytes().to_ascii_lowercase().starts_with(start))
        };
        let is_form = starts(header::CONTENT_TYPE, b"application/x-www-form-urlencoded");
        if is_form == Some(false) && !body.is_empty() {
            return Err(QueryError::invalid("the body must be application/x-www-form-urlencoded"));
        }
        Ok(Self {
            parameters: Parameters::from_forms(query, body),
            subject: subject.to_owned(),
            prefers_image: starts(header::ACCEPT, b"image/") == Some(true),
        })
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.parameters.get(name)
    }

    pub fn list(&self, name: &str) -> Vec<&str> {
        self.parameters.all(name).collect()
    }

    /// A flag is set by its name alone, or by any value but `0` and `false`.
    pub fn is_set(&self, name: &str) -> bool {
        let is_on = |text: &str| text != "0" && !text.eq_ignore_ascii_case("false");
        self.parameters.pairs().any(|(key, _)| key == name) && self.get(name).is_none_or(is_on)
    }

    pub fn number<T: std::str::FromStr>(&self, name: &str) -> Result<Option<T>> {
        let malformed = |_| QueryError::invalid(format!("{name} must be a number"));
        self.get(name).map(|text| text.trim().parse().map_err(malformed)).transpose()
    }

    pub fn json(&self) -> Encoding<'_> {
        Encoding::Json { is_pretty: self.is_set("pretty"), callback: self.get("jsonp") }
    }

    pub fn calendar(&self, graphite: &Graphite<'_>) -> Result<Calendar> {
        graphite.calendar(self.get("tz"), self.get("now"))
    }
}

/// The error for a `format` that is none of those `served`.
pub fn unknown_format(format: &str, served: &str) -> QueryError {
    QueryError::invalid(format!("the format {format:?} is not served: use {served}"))
}
