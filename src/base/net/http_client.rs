//! The HTTP client of a sketchd server: its URL, its token, and the certificates to trust.

use std::io::ErrorKind;
use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use ureq::http::request::Builder;
use ureq::http::{Method, Request, Uri, header};
use ureq::tls::{PemItem, RootCerts, TlsConfig, parse_pem};

/// The first of these that is set holds the token. The write token comes before the read token because it also reads.
const TOKEN_VARIABLES: [&str; 3] = ["SKETCHD_TOKEN", "SKETCHD_WRITE_TOKEN", "SKETCHD_READ_TOKEN"];
const LONGEST_CONNECT: Duration = Duration::from_secs(10);
/// How long an idle connection is kept: less than the server keeps it, so that no request goes to a connection that it is closing.
const MAX_IDLE: Duration = Duration::from_secs(5);
/// How many idle connections are kept: as many as `sketchd load` may use at once.
const MAX_CONNECTIONS: usize = 256;

/// One server. Not `Debug`, so that no token can reach a log.
pub struct Endpoint {
    /// Makes the requests. A status of 4xx or 5xx is a reply, not an error.
    pub http: ureq::Agent,
    /// What routes are appended to.
    pub base: String,
    token: Option<String>,
}

impl Endpoint {
    /// Checks the URL and reads the files. A request fails when the server is silent for `timeout`.
    pub fn new(
        server: &str,
        token_file: Option<&Path>,
        ca_cert: Option<&Path>,
        timeout: Duration,
    ) -> anyhow::Result<Self> {
        let (base, is_loopback) = base_url(server)?;
        let mut config = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .max_redirects(0)
            .max_idle_age(MAX_IDLE)
            .max_idle_connections(MAX_CONNECTIONS)
            .max_idle_connections_per_host(MAX_CONNECTIONS)
            .user_agent(concat!("sketchd/", env!("CARGO_PKG_VERSION")))
            .timeout_connect(Some(LONGEST_CONNECT.min(timeout / 2)))
            .timeout_per_read(Some(timeout))
            .timeout_per_write(Some(timeout));
        if is_loopback {
            config = config.proxy(None);
        }
        if let Some(path) = ca_cert {
            config = config.tls_config(TlsConfig::builder().root_certs(read_roots(path)?).build());
        }
        let token = match token_file {
            Some(path) => Some(read_token(path)?),
            None => TOKEN_VARIABLES.into_iter().find_map(variable),
        };
        let is_sendable = token.as_ref().is_none_or(|it| header::HeaderValue::from_str(it).is_ok());
        ensure!(is_sendable, "the token cannot be sent over HTTP");
        Ok(Self { http: config.build().new_agent(), base, token })
    }

    /// A request for a route with its query string, with the token.
    pub fn request(&self, method: Method, target: &str) -> Builder {
        let request = Request::builder().method(method).uri(format!("{}{target}", self.base));
        match &self.token {
            Some(token) => request.header(header::AUTHORIZATION, format!("Bearer {token}")),
            None => request,
        }
    }

    /// What to tell the user after a 401.
    pub fn explain_unauthorized(&self) -> &'static str {
        match self.token {
            None => "the server needs a token: give --token-file or set SKETCHD_TOKEN",
            Some(_) => "the server does not accept this token",
        }
    }

    /// What to tell the user when there is no reply.
    pub fn explain(&self, error: &ureq::Error) -> String {
        let cause = match error {
            ureq::Error::Io(error) => error.to_string(),
            other => other.to_string(),
        };
        let hint = match error {
            ureq::Error::Io(error) if error.kind() == ErrorKind::ConnectionRefused => {
                ": is `sketchd serve` running?"
            }
            _ if cause.contains("certificate") => ": --ca-cert names the certificates to trust",
            _ if cause.contains("corrupt message") => ": does it speak http:// and not https://?",
            ureq::Error::Protocol(_) => ": is that its HTTP port, and does it need https://?",
            _ => "",
        };
        format!("no answer from {} ({cause}){hint}", self.base)
    }
}

/// An environment variable, unless it is blank.
pub fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|text| text.trim().to_owned()).filter(|text| !text.is_empty())
}

/// What routes are appended to, and whether it is on this machine.
fn base_url(server: &str) -> anyhow::Result<(String, bool)> {
    let scheme = if server.contains("://") { "" } else { "http://" };
    let base = format!("{scheme}{}", server.trim_end_matches('/'));
    ensure!(
        !base.contains('@'),
        "give the token with --token-file or SKETCHD_TOKEN, not in the URL"
    );
    let uri = (base.parse::<Uri>().ok())
        .filter(|uri| matches!(uri.scheme_str(), Some("http" | "https")) && uri.query().is_none());
    let has_valid_port = |uri: &&Uri| {
        uri.port().is_some() || uri.authority().map(|authority| authority.as_str()) == uri.host()
    };
    let Some(host) =
        uri.as_ref().filter(has_valid_port).and_then(Uri::host).filter(|host| !host.is_empty())
    else {
        bail!("the server {server:?} is not a URL such as http://127.0.0.1:8127");
    };
    let host = host.trim_matches(['[', ']']).to_ascii_lowercase();
    let is_loopback = host.rsplit('.').next() == Some("localhost")
        || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback() || ip.is_unspecified());
    Ok((base, is_loopback))
}

fn read_roots(path: &Path) -> anyhow::Result<RootCerts> {
    let pem = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    let certificates: Vec<_> = (parse_pem(&pem))
        .filter_map(|item| match item {
            Ok(PemItem::Certificate(certificate)) => Some(certificate),
            _ => None,
        })
        .collect();
    ensure!(!certificates.is_empty(), "{} holds no PEM certificate", path.display());
    Ok(RootCerts::new_with_certs(&certificates))
}

/// The token in a file, without the white space around it. A blank one is an error.
pub fn read_token(path: &Path) -> anyhow::Result<String> {
    let bytes = std::fs::read(path)
        .with_context(|| format!("cannot read the token file {}", path.display()))?;
    // A byte-order mark may say that it is UTF-16.
    let (text, ..) = encoding_rs::UTF_8.decode(&bytes);
    ensure!(!text.trim().is_empty(), "the token in {} is empty", path.display());
    Ok(text.trim().to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn servers_are_spelled_with_or_without_a_scheme() {
        for (server, base, is_loopback) in [
            ("localhost:9", "http://localhost:9", true),
            ("[::1]:9/", "http://[::1]:9", true),
            ("https://metrics.example/sketchd/", "https://metrics.example/sketchd", false),
        ] {
            assert_eq!(base_url(server).unwrap(), (base.to_owned(), is_loopback));
        }
        for server in ["", "udp://a:1", "a b", "http://a?b", "a:99999", ":8127", "http://u:p@a"] {
            assert!(base_url(server).is_err(), "{server}");
        }
    }
}
