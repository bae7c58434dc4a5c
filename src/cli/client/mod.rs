//! The HTTP client that commands reach a server with.

pub mod layout;
mod terminal;

use std::io::{self, Read};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use serde::de::DeserializeOwned;
use serde_json::Value;
use ureq::http::{Method, Response, header};

use crate::base::net::{Endpoint, variable};
use crate::input::{LineError, WriteReport};
pub use terminal::{inert, progress_bar, quoted, say};

const DEFAULT_SERVER: &str = "http://127.0.0.1:8127";
/// How long a server may stay silent. A backup or a heavy query can take minutes.
const REPLY_TIMEOUT: Duration = Duration::from_secs(600);
const MAX_ERROR_BYTES: u64 = 64 << 10;

/// Which server to ask, with its token and certificates.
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
        let server = server.as_deref().unwrap_or(DEFAULT_SERVER);
        Endpoint::new(server, self.token_file.as_deref(), self.ca_cert.as_deref(), REPLY_TIMEOUT)
            .map(Client)
    }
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

/// An error that gives the first rejection of a write, if there was one.
pub fn all_accepted(report: &WriteReport) -> anyhow::Result<()> {
    let Some(LineError { line, reason, .. }) = report.errors.first() else { return Ok(()) };
    bail!("the server rejected {}: {}", inert(line), inert(reason))
}

/// Makes requests to one server, and turns its errors into messages.
pub struct Client(Endpoint);

impl Client {
    /// The server's URL, without a last slash.
    pub fn base_url(&self) -> &str {
        &self.0.base
    }

    /// Sends a GET. The reply's body is read as it arrives.
    pub fn get(
        &self,
        path: &str,
        parameters: &[(&str, &str)],
    ) -> anyhow::Result<Response<impl Read + use<>>> {
        let target = format!("{path}?{}", form(parameters));
        self.send(self.0.request(Method::GET, &target), ())
    }

    /// Sends the parameters as the body, where they may be long. Gives the reply as it arrives.
    pub fn post_form(
        &self,
        path: &str,
        parameters: &[(&str, &str)],
    ) -> anyhow::Result<Response<impl Read + use<>>> {
        let request = self
            .0
            .request(Method::POST, path)
            .header(header::CONTENT_TYPE, "application/x-www-form-urlencoded");
        self.send(request, form(parameters))
    }

    /// Sends `body` and reads a JSON reply.
    pub fn post<T: DeserializeOwned>(&self, path: &str, body: &[u8]) -> anyhow::Result<T> {
        let reply = self.send(self.0.request(Method::POST, path), body)?;
        self.read_json(reply.into_body())
    }

    /// Reads a reply from this server that should be JSON.
    pub fn read_json<T: DeserializeOwned>(&self, reply: impl Read) -> anyhow::Result<T> {
        serde_json::from_reader(io::BufReader::new(reply)).map_err(|error| {
            anyhow!("cannot read the reply of {}: {}", self.0.base, inert(&error.to_string()))
        })
    }

    fn send(
        &self,
        request: ureq::http::request::Builder,
        body: impl ureq::AsSendBody,
    ) -> anyhow::Result<Response<ureq::BodyReader<'static>>> {
        let request = request.body(body).context("the URL cannot be sent over HTTP")?;
        // The failure becomes text, since an `io::Error` could be taken for a closed standard output.
        let reply = self.0.http.run(request).map_err(|error| anyhow!(self.0.explain(&error)))?;
        let (status, reply) = (reply.status(), reply.map(ureq::Body::into_reader));
        if status.is_success() {
            return Ok(reply);
        }
        let body = reply.into_body();
        let reply: Value = serde_json::from_reader(body.take(MAX_ERROR_BYTES)).unwrap_or_default();
        let message = match (status.as_u16(), reply["message"].as_str()) {
            (401, _) => self.0.explain_unauthorized().to_owned(),
            (_, Some(message)) => inert(message).into_owned(),
            (_, None) => bail!("{} answered {status}: is it a sketchd server?", self.0.base),
        };
        let column = reply["column"].as_u64().map(|column| column as usize);
        Err(Refusal { message, column }.into())
    }
}

fn form(parameters: &[(&str, &str)]) -> String {
    form_urlencoded::Serializer::new(String::new()).extend_pairs(parameters).finish()
}
