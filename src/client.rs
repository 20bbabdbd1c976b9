//! What the client commands share: the way to a node, and how its errors are told.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use ureq::http::{Response, Uri};
use ureq::{Agent, Body};

#[derive(clap::Args)]
pub struct Server {
    /// The address of any node
    #[arg(long, default_value = "http://127.0.0.1:8888", value_parser = base_url)]
    url: String,
}

fn base_url(text: &str) -> Result<String, &'static str> {
    let scheme = if text.contains("://") { "" } else { "http://" };
    let url = format!("{scheme}{}", text.trim_end_matches('/'));
    match url.parse::<Uri>().as_ref().map(|uri| (uri.scheme_str(), uri.query())) {
        Ok((Some("http"), None)) => Ok(url),
        Ok((Some("https"), _)) => Err("a node does not speak TLS; use http://"),
        _ => Err("give an address such as http://127.0.0.1:8888"),
    }
}

impl Server {
    /// The node at a `HOST:PORT` that the cluster has named.
    pub fn at(address: &str) -> Option<Self> {
        base_url(address).ok().map(|url| Self { url })
    }

    pub fn agent(&self) -> Agent {
        Agent::config_builder().http_status_as_error(false).proxy(None).build().into()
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
            anyhow!("no answer from {}: {cause}; is `dolmen serve` running there?", self.url)
        })?;
        let status = response.status();
        let body = response.into_body().into_reader();
        if status.is_success() {
            return Ok(body);
        }
        match read_json(body).ok().as_ref().and_then(|error| error["errorMessage"].as_str()) {
            Some(message) => bail!("{message}"),
            None => bail!("{} answered {status}", self.url),
        }
    }
}

pub const BROKE_OFF: &str = "the answer broke off (see the node's log)";

pub fn read_json(body: impl Read) -> Result<Value> {
    serde_json::from_reader(io::BufReader::new(body)).context(BROKE_OFF)
}

/// Opens a file, or standard input for `-`.
pub fn open(path: &Path) -> Result<Box<dyn Read + Send>> {
    if path == Path::new("-") {
        return Ok(Box::new(io::stdin()));
    }
    Ok(Box::new(File::open(path).with_context(|| format!("cannot read {}", path.display()))?))
}
