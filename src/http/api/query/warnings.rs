//! Puts warnings on replies.

use axum::body::{Body, to_bytes};
use axum::extract::Request;
use axum::http::{HeaderValue, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde_json::{Map, Value};

use crate::query::unknown_parameters;

/// Holds one warning, as percent-encoded UTF-8.
pub const WARNING_HEADER: &str = "sketchd-warning";
/// Bytes outside ASCII are always encoded.
const ENCODED: &AsciiSet = &CONTROLS.add(b'%');
/// A proxy may refuse a reply whose headers pass 4 KiB.
const MAX_HEADER_BYTES: usize = 3000;
const MAX_WARNING_BYTES: usize = 1000;

/// `reply` with a header for each warning that fits.
pub fn with_warnings(reply: impl IntoResponse, warnings: &[String]) -> Response {
    let (mut response, mut used) = (reply.into_response(), 0);
    for warning in warnings {
        let mut text = encoded(warning);
        used += WARNING_HEADER.len() + text.len();
        let is_full = used > MAX_HEADER_BYTES;
        if is_full {
            text = "further warnings were left out".to_owned();
        }
        if let Ok(value) = HeaderValue::try_from(text) {
            response.headers_mut().append(WARNING_HEADER, value);
        }
        if is_full {
            break;
        }
    }
    response
}

/// `warning` as a header's value. A long one is cut between two characters.
fn encoded(warning: &str) -> String {
    let mut text = String::new();
    for c in warning.chars() {
        if text.len() >= MAX_WARNING_BYTES {
            return text + "...";
        }
        text.extend(utf8_percent_encode(c.encode_utf8(&mut [0; 4]), ENCODED));
    }
    text
}

/// A layer for routes that take no parameters, and whose reply is small. It warns of any in the
/// URL, in a header and in the reply's JSON object.
pub async fn warn_of_parameters(request: Request, next: Next) -> Response {
    let query = request.uri().query().unwrap_or_default();
    let names: Vec<_> = form_urlencoded::parse(query.as_bytes()).map(|pair| pair.0).collect();
    let warnings = unknown_parameters(names.iter().map(|name| &**name), &[]);
    let response = next.run(request).await;
    if warnings.is_empty() {
        return response;
    }
    let (mut parts, body) = response.into_parts();
    // The body is in memory already, so reading it cannot fail.
    let mut body = to_bytes(body, usize::MAX).await.unwrap_or_default();
    if let Ok(mut object) = serde_json::from_slice::<Map<_, _>>(&body) {
        object.insert("warnings".to_owned(), warnings.clone().into());
        body = Value::Object(object).to_string().into();
        parts.headers.remove(header::CONTENT_LENGTH);
    }
    with_warnings((parts, Body::from(body)), &warnings)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn headers(warnings: &[String]) -> Vec<String> {
        let response = with_warnings((), warnings);
        let values = response.headers().get_all(WARNING_HEADER).iter();
        values.map(|value| value.to_str().unwrap().to_owned()).collect()
    }

    #[test]
    fn any_text_fits_in_a_header() {
        assert_eq!(headers(&["\"東\" 5%\r\nx: y".into()]), ["\"%E6%9D%B1\" 5%25%0D%0Ax: y"]);
        let long = headers(&vec!["東".repeat(5000); 20]);
        assert!(long.concat().len() < MAX_HEADER_BYTES && long[0].ends_with("%B1..."));
        assert_eq!(long.last().unwrap(), "further warnings were left out");
    }
}
