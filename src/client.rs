//! What the client commands share: the way to a node, and how its errors are told.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use ureq::http::{HeaderValue, Request, Response, StatusCode, Uri, header};
use ureq::middleware::MiddlewareNext;
use ureq::tls::{PemItem, RootCerts, TlsConfig, parse_pem};
use ureq::{Agent, Body, SendBody};

use crate::secret;

const CONNECTION: &str = "Connection";

#[derive(Clone, clap::Args)]
pub struct Server {
    /// The address of any node
    #[arg(long, env = "DOLMEN_URL", hide_env_values = true, default_value = "http://127.0.0.1:8888")]
    #[arg(value_parser = base_url, help_heading = CONNECTION)]
    url: String,
    /// Sign in as this user, with DOLMEN_PASSWORD or a prompt [default: the token in DOLMEN_TOKEN, if any]
    #[arg(long, env = "DOLMEN_USER", value_name = "NAME", help_heading = CONNECTION)]
    user: Option<String>,
    /// Trust the certificates in this PEM file [default: the system's]
    #[arg(long, env = "DOLMEN_CA_CERT", value_name = "FILE", help_heading = CONNECTION)]
    ca_cert: Option<PathBuf>,
    /// Made once, as that may ask for a password.
    #[arg(skip)]
    agent: OnceLock<Agent>,
}

fn base_url(text: &str) -> Result<String, &'static str> {
    let scheme = if text.contains("://") { "" } else { "http://" };
    let url = format!("{scheme}{}", text.trim_end_matches('/'));
    match url.parse::<Uri>().as_ref().map(|uri| (uri.scheme_str(), uri.query())) {
        Ok((Some("http" | "https"), None)) => Ok(url),
        _ => Err("give an address such as http://127.0.0.1:8888"),
    }
}

impl Server {
    /// The node at a `HOST:PORT` that the cluster has named, reached in the same way as this one.
    pub fn at(&self, address: &str) -> Option<Self> {
        let (scheme, _) = self.url.split_once("://")?;
        base_url(&format!("{scheme}://{address}")).ok().map(|url| Self { url, ..self.clone() })
    }

    pub fn agent(&self) -> Result<&Agent> {
        if let Some(agent) = self.agent.get() {
            return Ok(agent);
        }
        let tls = TlsConfig::builder()
            .unversioned_rustls_crypto_provider(dolmen_roles::cryptography().into())
            .root_certs(self.ca_cert.as_deref().map_or(Ok(RootCerts::PlatformVerifier), read_roots)?);
        let credentials = self.credentials()?;
        let sign = move |mut request: Request<SendBody>, next: MiddlewareNext| {
            request.headers_mut().extend(credentials.clone().map(|value| (header::AUTHORIZATION, value)));
            next.handle(request)
        };
        // With no idle connections, a request never meets one that the node has just closed.
        let config = Agent::config_builder().http_status_as_error(false).proxy(None).max_idle_connections(0);
        Ok(self.agent.get_or_init(|| config.tls_config(tls.build()).middleware(sign).build().into()))
    }

    /// Secrets have no flags, which every user of the host could read.
    fn credentials(&self) -> Result<Option<HeaderValue>> {
        let variable = |name| std::env::var(name).ok().filter(|value: &String| !value.is_empty());
        let text = match (self.user.as_ref().filter(|user| !user.is_empty()), variable("DOLMEN_TOKEN")) {
            (Some(user), _) => {
                let ask = || secret::ask(&format!("Password of {user}: "), "set DOLMEN_PASSWORD");
                let password = variable("DOLMEN_PASSWORD").map_or_else(ask, Ok)?;
                format!("Basic {}", STANDARD.encode(format!("{user}:{password}")))
            }
            (None, Some(token)) => format!("Bearer {}", token.trim()),
            (None, None) => return Ok(None),
        };
        HeaderValue::try_from(text).map(Some).context("DOLMEN_TOKEN does not hold a token")
    }

    /// Its URL without any password in that.
    fn name(&self) -> String {
        match self.url.split_once("://").and_then(|(scheme, rest)| Some((scheme, rest.rsplit_once('@')?.1))) {
            Some((scheme, host)) => format!("{scheme}://{host}"),
            None => self.url.clone(),
        }
    }

    /// The URL of a route, whose parts may be any text.
    pub fn route(&self, parts: &[&str]) -> String {
        let path: String =
            parts.iter().map(|part| format!("/{}", utf8_percent_encode(part, NON_ALPHANUMERIC))).collect();
        format!("{}{path}", self.url)
    }

    /// The body of a successful response. For any other, the server's message is the error.
    pub fn body(&self, response: Result<Response<Body>, ureq::Error>) -> Result<impl Read + use<>> {
        let response = response.map_err(|cause| {
            let advice = match cause.to_string() {
                text if text.contains("CaUsedAsEndEntity") => "make the node's certificate with CA:FALSE",
                text if text.contains("certificate") => "check the host's name, and --ca-cert",
                text if text.contains("corrupt message") => {
                    "if the node has no --tls-cert, use http:// in --url"
                }
                _ => "is `dolmen serve` running there?",
            };
            anyhow!("no answer from {}: {cause}; {advice}", self.name())
        })?;
        let status = response.status();
        let body = response.into_body().into_reader();
        if status.is_success() {
            return Ok(body);
        }
        match read_json(body).ok().as_ref().and_then(|error| error["errorMessage"].as_str()) {
            Some(message) if status == StatusCode::UNAUTHORIZED => {
                bail!("{message}; see --user, DOLMEN_PASSWORD and DOLMEN_TOKEN")
            }
            Some(message) => bail!("{message}"),
            None => bail!("{} answered {status}", self.name()),
        }
    }
}

fn read_roots(path: &Path) -> Result<RootCerts> {
    let text = dolmen_roles::read_pem(path).with_context(|| format!("cannot read {}", path.display()))?;
    let certificate = |item| if let Ok(PemItem::Certificate(it)) = item { Some(it) } else { None };
    let roots: Vec<_> = parse_pem(&text).filter_map(certificate).collect();
    ensure!(!roots.is_empty(), "{} holds no certificate in PEM", path.display());
    Ok(RootCerts::new_with_certs(&roots))
}

pub const BROKE_OFF: &str = "the answer broke off (see the node's log)";

pub fn read_json(body: impl Read) -> Result<Value> {
    serde_json::from_reader(io::BufReader::new(body)).context(BROKE_OFF)
}

pub fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// Opens a file, or standard input for `-`.
pub fn open(path: &Path) -> Result<Box<dyn Read + Send>> {
    if path == Path::new("-") {
        return Ok(Box::new(io::stdin()));
    }
    Ok(Box::new(File::open(path).with_context(|| format!("cannot read {}", path.display()))?))
}
