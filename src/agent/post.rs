//! One request to a server, and what its outcome says of the batch.

use std::io::Read;

use ureq::SendBody;
use ureq::http::{Method, Response, header};

use crate::base::net::Endpoint;
use crate::format::delivery::{Envelope, NOT_WRITTEN_HEADER, Receipt};

/// A larger body is sent with `Expect: 100-continue`, since a refusal in the middle of it would be missed.
const ASK_FIRST_BYTES: usize = 32 << 10;
const MAX_REPLY_BYTES: u64 = 64 << 10;
const QUOTED_CHARS: usize = 500;

/// What became of one attempt.
#[derive(Debug)]
pub enum SendResult {
    /// The server has the batch.
    Stored(Receipt),
    /// This attempt did not store the batch, and a later one may.
    NotStored(String),
    /// The batch may or may not have been stored.
    Unknown(String),
    /// The fault is in the batch, and no attempt will store it.
    Unacceptable(String),
}

/// Sends a batch or, with no id and no body, a heartbeat.
pub fn post(endpoint: &Endpoint, envelope: &Envelope, body: &[u8]) -> SendResult {
    let mut request = (endpoint.request(Method::POST, &envelope.target()))
        .header(header::CONTENT_TYPE, "application/octet-stream")
        .header(header::CONTENT_LENGTH, body.len());
    if body.len() > ASK_FIRST_BYTES {
        request = request.header(header::EXPECT, "100-continue");
    }
    let mut unsent = body;
    let request = request.body(SendBody::from_reader(&mut unsent));
    match request.map_err(ureq::Error::from).and_then(|request| endpoint.http.run(request)) {
        Ok(reply) => classify_reply(endpoint, reply),
        Err(error) if unsent.is_empty() => SendResult::Unknown(endpoint.explain(&error)),
        Err(error) => SendResult::NotStored(endpoint.explain(&error)),
    }
}

fn classify_reply(endpoint: &Endpoint, reply: Response<ureq::Body>) -> SendResult {
    let (head, body) = reply.into_parts();
    let mut bytes = Vec::new();
    let _ = body.into_reader().take(MAX_REPLY_BYTES).read_to_end(&mut bytes);
    if head.status.is_success()
        && let Ok(receipt) = serde_json::from_slice(&bytes)
    {
        return SendResult::Stored(receipt);
    }
    let reply: serde_json::Value = serde_json::from_slice(&bytes).unwrap_or_default();
    let message = match (head.status.as_u16(), reply["message"].as_str()) {
        (401, _) => Some(endpoint.explain_unauthorized().to_owned()),
        (_, message) => message.map(printable),
    };
    let is_sketchd = message.is_some();
    let message = message.unwrap_or_else(|| "the reply is cut short, or not sketchd's".to_owned());
    let message = format!("{} answered {}: {message}", endpoint.base, head.status.as_u16());
    match head.status.as_u16() {
        // A proxy can refuse the size too. Its other refusals are more likely about its own settings.
        413 => SendResult::Unacceptable(message),
        400 | 422 if is_sketchd => SendResult::Unacceptable(message),
        300..500 => SendResult::NotStored(message),
        // A proxy's 5xx may follow a write that the server made.
        _ if head.headers.contains_key(NOT_WRITTEN_HEADER) => SendResult::NotStored(message),
        _ => SendResult::Unknown(message),
    }
}

/// The start of a server's message, fit for one line of a log.
pub fn printable(text: &str) -> String {
    text.chars().take(QUOTED_CHARS).map(|c| if c.is_control() { ' ' } else { c }).collect()
}
