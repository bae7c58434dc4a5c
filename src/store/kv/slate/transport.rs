//! Sees every HTTP request to the bucket.
//!
//! SlateDB retries most failures for ever and tells nobody, so they are logged and kept here.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use futures_util::StreamExt;
use parking_lot::Mutex;
use slatedb::object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpRequest, HttpResponse, HttpResponseBody, HttpService,
    ReqwestConnector,
};
use slatedb::object_store::{self, ClientOptions};
use ureq::http::{Method, StatusCode};

/// Requests of one kind that have failed for this long, with no success, are a problem.
const PROBLEM_AFTER: Duration = Duration::from_secs(3);
/// A failure that is not repeated for this long is over: nothing is retrying its request.
const FORGET_AFTER: Duration = Duration::from_secs(10);
const LOG_EVERY: Duration = Duration::from_secs(60);
const MAX_FAILING_KINDS: usize = 256;
/// How much of an error reply is read.
const MAX_ERROR_BYTES: usize = 64 << 10;
/// The longest that the cause of an error is quoted: a store may answer with a whole page.
const QUOTED_CHARS: usize = 300;

/// The kinds of request that are failing.
#[derive(Debug, Default)]
pub struct Failures(Mutex<State>);

#[derive(Debug, Default)]
struct State {
    failing: BTreeMap<Kind, Failure>,
    /// When a failure of each action was last logged.
    logged: BTreeMap<Action, Instant>,
    /// Whether the log's last word is a failure.
    owes_recovery: bool,
}

/// A bucket's policy may refuse one action or folder and allow the others.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Kind {
    action: Action,
    folder: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Action {
    Write,
    Read,
    List,
    Delete,
}

#[derive(Debug)]
struct Failure {
    first: Instant,
    latest: Instant,
    message: String,
}

impl Kind {
    fn of(request: &HttpRequest) -> Self {
        let query = request.uri().query().unwrap_or_default();
        let parameter = |name: &str| {
            let mut pairs = form_urlencoded::parse(query.as_bytes());
            pairs.find(|(key, _)| key == name).map(|(_, value)| value)
        };
        let path = request.uri().path();
        let folder = path[..path.rfind('/').map_or(0, |slash| slash + 1)].to_owned();
        if let Some(prefix) = parameter("prefix") {
            Self { action: Action::List, folder: format!("/{prefix}") }
        } else if request.method() == Method::DELETE || parameter("delete").is_some() {
            Self { action: Action::Delete, folder }
        } else if request.method().is_safe() {
            Self { action: Action::Read, folder }
        } else {
            Self { action: Action::Write, folder }
        }
    }
}

impl Failures {
    /// A lasting failure that keeps the writer of the database in `folder` from storing data.
    pub fn of_writer(&self, folder: &str, now: Instant) -> Option<String> {
        self.lasting(now, |kind| match kind.action {
            Action::Write => true,
            Action::Read | Action::List => kind.folder.contains(folder),
            Action::Delete => false,
        })
    }

    /// A lasting failure to read.
    pub fn of_reads(&self, now: Instant) -> Option<String> {
        self.lasting(now, |kind| matches!(kind.action, Action::Read | Action::List))
    }

    fn lasting(&self, now: Instant, matters: impl Fn(&Kind) -> bool) -> Option<String> {
        let state = self.0.lock();
        let mut lasting = state.failing.iter().filter(|(kind, failure)| {
            failure.latest - failure.first >= PROBLEM_AFTER
                && now - failure.latest < FORGET_AFTER
                && matters(kind)
        });
        lasting.next().map(|(_, failure)| failure.message.clone())
    }

    fn note_failure(&self, kind: Kind, cause: &str, now: Instant) {
        let verb = match kind.action {
            Action::Write => "write to",
            Action::Read => "read from",
            Action::List => "list",
            Action::Delete => "delete from",
        };
        let message = format!("cannot {verb} the bucket: {}", one_line(cause));
        let mut state = self.0.lock();
        if state.logged.get(&kind.action).is_none_or(|&at| now - at >= LOG_EVERY) {
            log::warn!("{message} (in {})", one_line(&kind.folder));
            state.logged.insert(kind.action, now);
            state.owes_recovery = true;
        }
        state.failing.retain(|_, failure| now - failure.latest < FORGET_AFTER);
        if let Some(failure) = state.failing.get_mut(&kind) {
            if failure.latest - failure.first < PROBLEM_AFTER
                && now - failure.first >= PROBLEM_AFTER
            {
                log::error!("{message} (in {}), and will keep trying", one_line(&kind.folder));
            }
            (failure.latest, failure.message) = (now, message);
        } else if state.failing.len() < MAX_FAILING_KINDS || kind.action == Action::Write {
            state.failing.insert(kind, Failure { first: now, latest: now, message });
        }
    }

    fn note_success(&self, kind: &Kind) {
        let mut state = self.0.lock();
        let Some(failure) = state.failing.remove(kind) else { return };
        state.owes_recovery |= failure.latest - failure.first >= PROBLEM_AFTER;
        if state.failing.is_empty() && std::mem::take(&mut state.owes_recovery) {
            log::info!("requests to the bucket work again");
        }
    }
}

/// Makes HTTP clients that report to [`Failures`].
#[derive(Debug)]
pub struct Connector(pub Arc<Failures>);

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let client = ReqwestConnector::default().connect(options)?;
        Ok(HttpClient::new(Transport { client, failures: self.0.clone() }))
    }
}

#[derive(Debug)]
struct Transport {
    client: HttpClient,
    failures: Arc<Failures>,
}

#[async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let kind = Kind::of(&request);
        let reply = match self.client.execute(request).await {
            Ok(reply) => reply,
            Err(error) => {
                self.failures.note_failure(kind, &innermost_cause(&error), Instant::now());
                return Err(error);
            }
        };
        if reply.status().is_success() || reply.status() == StatusCode::NOT_MODIFIED {
            self.failures.note_success(&kind);
            return Ok(reply);
        }
        let (mut head, body) = reply.into_parts();
        let text = read_error(body).await;
        let is_answer = match head.status {
            StatusCode::NOT_FOUND => kind.action != Action::Write && !text.contains("NoSuchBucket"),
            StatusCode::CONFLICT => text.contains("AlreadyExists"),
            StatusCode::PRECONDITION_FAILED | StatusCode::RANGE_NOT_SATISFIABLE => true,
            _ => false,
        };
        if is_answer {
            self.failures.note_success(&kind);
        } else {
            self.failures.note_failure(kind, &format!("{}: {text}", head.status), Instant::now());
            // S3 asks for a retry with a 409, but the client takes one to mean that the object exists,
            // and SlateDB then believes that another writer has taken over.
            if head.status == StatusCode::CONFLICT {
                head.status = StatusCode::SERVICE_UNAVAILABLE;
            }
        }
        Ok(HttpResponse::from_parts(head, text.into()))
    }
}

/// The start of an error reply, as far as it arrives.
async fn read_error(body: HttpResponseBody) -> String {
    let (mut pieces, mut bytes) = (body.bytes_stream(), Vec::new());
    while bytes.len() < MAX_ERROR_BYTES
        && let Some(Ok(piece)) = pieces.next().await
    {
        bytes.extend_from_slice(&piece);
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

/// The outermost message of a failed connection does not say why it failed.
pub fn innermost_cause(error: &(dyn std::error::Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |error| error.source());
    causes.last().map(ToString::to_string).unwrap_or_default()
}

/// An S3 error comes as an XML document, of which only the code and the message help.
pub fn one_line(cause: &str) -> String {
    let element = |name: &str| Some(cause.split_once(&format!("<{name}>"))?.1.split_once('<')?.0);
    let text = match (cause.split_once('<'), element("Code")) {
        (Some((status, _)), Some(code)) => {
            format!("{status}{code}: {}", element("Message").unwrap_or_default())
        }
        _ => cause.to_owned(),
    };
    let words = text.split(|c: char| c.is_whitespace() || c.is_control());
    let line = words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ");
    line.trim_end_matches(':').chars().take(QUOTED_CHARS).collect()
}

#[cfg(test)]
mod tests {
    use slatedb::object_store::client::HttpRequestBody;

    use super::*;

    fn kind(request: &str) -> Kind {
        let (method, target) = request.split_once(' ').unwrap();
        let request = ureq::http::Request::builder().method(method).uri(target);
        Kind::of(&request.body(HttpRequestBody::empty()).unwrap())
    }

    #[test]
    fn only_lasting_failures_of_its_own_requests_are_a_writers_problem() {
        for (request, matters) in [
            ("PUT /b/p/db/a/wal/1.sst", true),
            ("GET /b/p/db/a/compacted/1.sst", true),
            ("GET /b?list-type=2&prefix=p%2Fdb%2Fa%2Fmanifest%2F", true),
            ("GET /b/p/db/other/compacted/1.sst", false),
            ("DELETE /b/p/db/a/wal/1.sst", false),
            ("POST /b?delete", false),
        ] {
            let (failures, start) = (Failures::default(), Instant::now());
            let (later, cause) = (start + PROBLEM_AFTER, "403: <Code>No</Code><Message>a\n\x1bb<");
            failures.note_failure(kind(request), cause, start);
            assert_eq!(failures.of_writer("/db/a/", later), None, "{request}");

            failures.note_failure(kind(request), cause, later);
            failures.note_success(&kind("PUT /b/p/nodes/a"));
            let problem = failures.of_writer("/db/a/", later);
            let is_quoted = problem.map(|it| it.ends_with("the bucket: 403: No: a b"));
            assert_eq!(is_quoted, matters.then_some(true), "{request}");
            assert_eq!(failures.of_writer("/db/a/", later + FORGET_AFTER), None);

            failures.note_success(&kind(request));
            assert_eq!(failures.of_writer("/db/a/", later), None, "{request}");
        }
    }
}
