//! The HTTP client that commands reach a server with.

mod terminal;

use std::io::{self, ErrorKind, Read};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use ureq::http::{Request, Response, Uri, header};
use ureq::tls::{PemItem, RootCerts, TlsConfig, parse_pem};

pub use terminal::{inert, progress_bar, say};

use super::text_input;

const DEFAULT_SERVER: &str = "http://127.0.0.1:8127";
/// The first that is set is used. The write token comes before the read token because it also reads.
const TOKEN_VARIABLES: [&str; 3] = ["SKETCHD_TOKEN", "SKETCHD_WRITE_TOKEN", "SKETCHD_READ_TOKEN"];
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a server may stay silent. A backup or a heavy query can take minutes.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(600);
/// Shorter than the server's, so that no request goes to a connection that it is closing.
const MAX_IDLE: Duration = Duration::from_secs(5);
/// As many as `sketchd load` may use at once.
const MAX_CONNECTIONS: usize = 256;
const MAX_ERROR_BYTES: u64 = 64 << 10;

/// Which server, and how to be let in.
#[derive(Debug, clap::Args)]
pub struct ServerArgs {
    // Not clap's `env`, which would make the variable conflict with `--data-dir`.
    /// The server's URL, or HOST:PORT [env: SKETCHD_SERVER] [default: http://127.0.0.1:8127]
    #[arg(long, value_name = "URL", help_heading = "Server")]
    #[allow(rustdoc::bare_urls, reason = "it is help text")]
    server: Option<String>,

    /// A file with the server's token. SKETCHD_TOKEN can hold the token itself
    #[arg(long, value_name = "FILE", help_heading = "Server")]
    token_file: Option<PathBuf>,

    /// PEM certificates to trust for HTTPS, in place of the public authorities
    #[arg(long, env = "SKETCHD_CA_CERT", value_name = "FILE", help_heading = "Server")]
    ca_cert: Option<PathBuf>,
}

impl ServerArgs {
    /// Checks the arguments and reads the files that they name. Nothing is sent yet.
    pub fn connect(&self) -> anyhow::Result<Client> {
        let server = self.server.clone().or_else(|| variable("SKETCHD_SERVER"));
        let (base, is_loopback) = base_url(server.as_deref().unwrap_or(DEFAULT_SERVER))?;
        let mut config = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .max_redirects(0)
            .max_idle_age(MAX_IDLE)
            .max_idle_connections(MAX_CONNECTIONS)
            .max_idle_connections_per_host(MAX_CONNECTIONS)
            .user_agent(concat!("sketchd/", env!("CARGO_PKG_VERSION")))
            .timeout_connect(Some(CONNECT_TIMEOUT))
            .timeout_per_read(Some(SILENCE_TIMEOUT))
            .timeout_per_write(Some(SILENCE_TIMEOUT));
        if is_loopback {
            config = config.proxy(None);
        }
        if let Some(path) = &self.ca_cert {
            config = config.tls_config(TlsConfig::builder().root_certs(read_roots(path)?).build());
        }
        Ok(Client { agent: config.build().new_agent(), base, token: self.token()? })
    }

    fn token(&self) -> anyhow::Result<Option<String>> {
        let Some(path) = &self.token_file else {
            return Ok(TOKEN_VARIABLES.into_iter().find_map(variable));
        };
        let text = io::read_to_string(text_input::open(Some(path))?)
            .with_context(|| format!("cannot read {}", path.display()))?;
        ensure!(!text.trim().is_empty(), "the token in {} is empty", path.display());
        Ok(Some(text.trim().to_owned()))
    }
}

fn variable(name: &str) -> Option<String> {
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
    let has_sound_port = |uri: &&Uri| {
        uri.port().is_some() || uri.authority().map(|authority| authority.as_str()) == uri.host()
    };
    let Some(host) =
        uri.as_ref().filter(has_sound_port).and_then(Uri::host).filter(|host| !host.is_empty())
    else {
        bail!("the server {server:?} is not a URL such as {DEFAULT_SERVER}");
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

/// A request that the server understood and turned down.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    /// The server's words, made [inert].
    pub message: String,
    /// Where a query is at fault, in characters from 1.
    pub column: Option<usize>,
}

/// The server's answer to a write or an import.
#[derive(Deserialize)]
pub struct Receipt {
    pub accepted: u64,
    pub rejected: u64,
    /// The first of those that were rejected.
    pub errors: Vec<Rejected>,
}

/// One line or window that was not taken.
#[derive(Deserialize)]
pub struct Rejected {
    /// Its place, from 1.
    pub number: u64,
    pub line: String,
    pub reason: String,
}

impl Receipt {
    /// An error that gives the first rejection, if there was one.
    pub fn all_accepted(&self) -> anyhow::Result<()> {
        self.errors.first().map_or(Ok(()), |Rejected { line, reason, .. }| {
            bail!("the server rejected {}: {}", inert(line), inert(reason))
        })
    }
}

/// A way to one server. Not `Debug`, so that no token can reach a log.
pub struct Client {
    agent: ureq::Agent,
    base: String,
    token: Option<String>,
}

impl Client {
    /// The reply, whose body is read as it arrives.
    pub fn get(
        &self,
        path: &str,
        parameters: &[(&str, &str)],
    ) -> anyhow::Result<Response<impl Read + use<>>> {
        let target = format!("{path}?{}", form(parameters));
        self.send(Request::get(self.url(&target)), ())
    }

    /// Sends the parameters as the body, where they may be long. Gives the reply as it arrives.
    pub fn post_form(
        &self,
        path: &str,
        parameters: &[(&str, &str)],
    ) -> anyhow::Result<impl Read + use<>> {
        let request = Request::post(self.url(path))
            .header(header::CONTENT_TYPE, "application/x-www-form-urlencoded");
        Ok(self.send(request, form(parameters))?.into_body())
    }

    /// Sends `body` and reads a JSON reply.
    pub fn post<T: DeserializeOwned>(&self, path: &str, body: &[u8]) -> anyhow::Result<T> {
        let reply = self.send(Request::post(self.url(path)), body)?;
        self.read_json(reply.into_body())
    }

    /// Reads a reply from this server that should be JSON.
    pub fn read_json<T: DeserializeOwned>(&self, reply: impl Read) -> anyhow::Result<T> {
        serde_json::from_reader(io::BufReader::new(reply)).map_err(|error| {
            anyhow!("cannot read the reply of {}: {}", self.base, inert(&error.to_string()))
        })
    }

    fn url(&self, target: &str) -> String {
        format!("{}{target}", self.base)
    }

    fn send(
        &self,
        mut request: ureq::http::request::Builder,
        body: impl ureq::AsSendBody,
    ) -> anyhow::Result<Response<ureq::BodyReader<'static>>> {
        if let Some(token) = &self.token {
            request = request.header(header::AUTHORIZATION, format!("Bearer {token}"));
        }
        let request =
            request.body(body).context("the token or the URL cannot be sent over HTTP")?;
        let reply = self.agent.run(request).map_err(|error| self.explain(&error))?;
        let (status, reply) = (reply.status(), reply.map(ureq::Body::into_reader));
        if status.is_success() {
            return Ok(reply);
        }
        let body = reply.into_body();
        let reply: Value = serde_json::from_reader(body.take(MAX_ERROR_BYTES)).unwrap_or_default();
        let message = match (status.as_u16(), reply["message"].as_str()) {
            (401, _) if self.token.is_none() => {
                "the server needs a token: give --token-file or set SKETCHD_TOKEN".to_owned()
            }
            (401, _) => "the server does not accept this token".to_owned(),
            (_, Some(message)) => inert(message).into_owned(),
            (_, None) => bail!("{} answered {status}: is it a sketchd server?", self.base),
        };
        let column = reply["column"].as_u64().map(|column| column as usize);
        Err(Refusal { message, column }.into())
    }

    /// Gives text and not an `io::Error`, which could be taken for a closed standard output.
    fn explain(&self, error: &ureq::Error) -> anyhow::Error {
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
        anyhow!("no answer from {} ({cause}){hint}", self.base)
    }
}

fn form(parameters: &[(&str, &str)]) -> String {
    form_urlencoded::Serializer::new(String::new()).extend_pairs(parameters).finish()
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
