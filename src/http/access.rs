//! Who may read and write: tokens, and guards against web pages from other origins.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::ensure;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use subtle::ConstantTimeEq;

use super::{ApiError, Settings, grafana};
use crate::base::net::read_token;

/// What a route does.
#[derive(Clone, Copy)]
pub enum Need {
    Read,
    Write,
}

/// The rules of access. Not `Debug`, so that no token can reach a log.
pub struct Access {
    read_token: Option<String>,
    write_token: Option<String>,
    /// `None` if any `Host` will do.
    allowed_hosts: Option<Vec<String>>,
    allowed_origins: Vec<String>,
    is_loopback_only: bool,
}

impl Access {
    /// Reads the tokens from the environment or their files.
    pub fn new(settings: &Settings, is_loopback_only: bool) -> anyhow::Result<Self> {
        let read_token = token("SKETCHD_READ_TOKEN", settings.read_token_file.as_deref())?;
        let write_token = token("SKETCHD_WRITE_TOKEN", settings.write_token_file.as_deref())?;
        let checks_host =
            (is_loopback_only && read_token.is_none()) || !settings.allowed_hosts.is_empty();
        let allowed_hosts = checks_host.then(|| settings.allowed_hosts.clone());
        Ok(Self {
            read_token,
            write_token,
            allowed_hosts,
            allowed_origins: settings.allowed_origins.clone(),
            is_loopback_only,
        })
    }

    /// Logs a warning if the API is open to other hosts.
    pub fn warn_if_open(&self) {
        if !self.is_loopback_only && self.read_token.is_none() {
            let open_to = if self.write_token.is_none() { "read and write" } else { "read" };
            log::warn!(
                "HTTP listens beyond loopback without a token, so anyone who can reach it can {open_to}"
            );
        }
    }

    /// The write token also reads. Without one, the read token guards writes as well.
    fn permits(&self, need: Need, offered: Option<&[u8]>) -> bool {
        let is_offered =
            |token: &String| offered.is_some_and(|offered| offered.ct_eq(token.as_bytes()).into());
        let required = match need {
            Need::Read => self.read_token.as_ref(),
            Need::Write => self.write_token.as_ref().or(self.read_token.as_ref()),
        };
        required.is_none_or(is_offered) || self.write_token.as_ref().is_some_and(is_offered)
    }

    /// The request's origin if it is a listed one, `None` if it is not foreign, or why it is refused.
    fn cross_origin_permit(
        &self,
        method: &Method,
        headers: &HeaderMap,
    ) -> Result<Option<HeaderValue>, String> {
        let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
        if let Some(host) = text("host").filter(|host| !self.knows_host(host)) {
            return Err(format!(
                "the host name {host:?} is not in http.allowed_hosts: add it there, or start \
                 sketchd with --allowed-hosts {}",
                host_of(host)
            ));
        }
        // A page that loads a script, as for JSONP, names itself only as the referrer.
        let is_sender = |allowed: &&String| match (text("origin"), text("referer")) {
            (Some(origin), _) => origin == *allowed,
            (None, page) => page.is_some_and(|page| page.starts_with(&format!("{allowed}/"))),
        };
        if let Some(allowed) = self.allowed_origins.iter().find(is_sender) {
            return Ok(HeaderValue::try_from(allowed).ok());
        }
        let follows_link = method == Method::GET && text("sec-fetch-dest") == Some("document");
        let is_foreign = match text("sec-fetch-site") {
            Some(site) => !matches!(site, "same-origin" | "none") && !follows_link,
            None => text("origin").is_some_and(|origin| {
                origin.split_once("://").map(|(_, host)| host) != text("host")
            }),
        };
        if is_foreign {
            return Err("a page of another origin is refused unless it is in http.allowed_origins"
                .to_owned());
        }
        Ok(None)
    }

    /// A page can point its own domain at 127.0.0.1, and is then its own origin. Only the name gives it away.
    fn knows_host(&self, authority: &str) -> bool {
        let host = host_of(authority);
        self.allowed_hosts.as_ref().is_none_or(|allowed| {
            host.parse::<IpAddr>().is_ok()
                || host.rsplit('.').next() == Some("localhost")
                || allowed.iter().any(|name| name.eq_ignore_ascii_case(&host))
        })
    }
}

/// A `Host` header without its port.
fn host_of(authority: &str) -> String {
    let host = authority
        .rsplit_once(':')
        .filter(|(_, port)| !port.ends_with(']'))
        .map_or(authority, |(host, _)| host);
    host.trim_matches(['[', ']']).to_ascii_lowercase()
}

/// The token in `variable`, or else in `file`. A blank one is an error, lest it leave the server open.
fn token(variable: &str, file: Option<&Path>) -> anyhow::Result<Option<String>> {
    let Some(value) = std::env::var_os(variable) else { return file.map(read_token).transpose() };
    let token = value.to_string_lossy().trim().to_owned();
    ensure!(!token.is_empty(), "the token in {variable} is empty");
    Ok(Some(token))
}

/// A bearer token, or the password of basic authentication with any user name.
fn offered_token(headers: &HeaderMap) -> Option<Vec<u8>> {
    let (scheme, credentials) =
        headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("bearer") {
        return Some(credentials.trim().into());
    }
    let pair = BASE64_STANDARD
        .decode(credentials.trim())
        .ok()
        .filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
    Some(pair[pair.iter().position(|&byte| byte == b':')? + 1..].to_vec())
}

/// Middleware that refuses a request without the token that its route needs.
pub async fn require_token(
    State((access, need)): State<(Arc<Access>, Need)>,
    request: Request,
    next: Next,
) -> Response {
    let offered = offered_token(request.headers());
    if access.permits(need, offered.as_deref()) {
        return next.run(request).await;
    }
    if access.read_token.is_some() && access.permits(Need::Read, offered.as_deref()) {
        return ApiError::forbidden("this token can read but not write").into_response();
    }
    let message =
        "a valid token is needed, as a bearer token or as the password of basic authentication";
    (
        [(header::WWW_AUTHENTICATE, "Basic realm=\"sketchd\"")],
        ApiError::new(StatusCode::UNAUTHORIZED, message),
    )
        .into_response()
}

/// Middleware that refuses what a browser sends for a page from another origin.
pub async fn check_origin(
    State(access): State<Arc<Access>>,
    request: Request,
    next: Next,
) -> Response {
    let origin = match access.cross_origin_permit(request.method(), request.headers()) {
        Ok(origin) => origin,
        Err(message) if request.uri().path().starts_with("/grafana") => {
            return grafana::refusal(ApiError::forbidden(message));
        }
        Err(message) => return ApiError::forbidden(message).into_response(),
    };
    let is_preflight = origin.is_some() && request.method() == Method::OPTIONS;
    let mut response =
        if is_preflight { StatusCode::NO_CONTENT.into_response() } else { next.run(request).await };
    let headers = response.headers_mut();
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    if let Some(origin) = origin {
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        headers.insert(
            header::ACCESS_CONTROL_ALLOW_HEADERS,
            HeaderValue::from_static("accept, authorization, content-type"),
        );
        headers.append(header::VARY, HeaderValue::from_static("origin"));
    } else {
        // Over plain HTTP a browser does not say who loads a script, so it is told to withhold the reply.
        headers.insert("cross-origin-resource-policy", HeaderValue::from_static("same-origin"));
    }
    response
}
