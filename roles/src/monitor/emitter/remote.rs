//! Calls to the HTTP API of another cluster.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use dolmen_model::{Invalid, invalid};
use http::header::{AUTHORIZATION, CONTENT_TYPE, HeaderValue};
use reqwest::{Certificate, Client, Method, RequestBuilder, StatusCode};
use serde_json::Value;
use url::Url;

use super::EmitSettings;
use super::sink::Fault;
use crate::error::blocking;
use crate::external::{direct_builder, root_cause};

const CALL_TIMEOUT: Duration = Duration::from_secs(30);
const ANSWER_BYTES_MAX: usize = 1 << 20;
const MESSAGE_BYTES_MAX: usize = 500;

pub struct Remote {
    client: Client,
    url: Url,
    data_source: String,
    /// It is read for each call, so a new token needs no restart.
    token_file: Option<PathBuf>,
}

impl Remote {
    /// No error repeats the URL, which may have been given a password.
    pub fn new(url: &str, settings: &EmitSettings) -> Result<Self, Invalid> {
        let is_plain = |url: &Url| ["http", "https"].contains(&url.scheme()) && url.query().is_none();
        let url = Url::parse(url).ok().filter(is_plain);
        let url =
            url.ok_or_else(|| invalid!("--emit-to: give an address such as https://example.com:8888"))?;
        if !url.username().is_empty() || url.password().is_some() {
            return Err(invalid!("--emit-to takes no user or password; use --emit-token-file"));
        }
        settings.token_file.as_deref().map(read_token).transpose()?;
        let builder = direct_builder().timeout(CALL_TIMEOUT);
        let builder = match (&settings.ca_file, url.scheme()) {
            (Some(path), "https") => builder.tls_certs_only(read_certificates(path)?),
            (Some(_), _) => return Err(invalid!("--emit-ca-cert needs an https:// address in --emit-to")),
            (None, "https") => builder,
            // A host may have no certificates of its own.
            (None, _) => builder.tls_certs_only([]),
        };
        let client = builder.build().map_err(|cause| invalid!("--emit-to: {}", root_cause(&cause)))?;
        Ok(Self {
            client,
            url,
            data_source: settings.data_source.clone(),
            token_file: settings.token_file.clone(),
        })
    }

    /// In `route`, `{}` stands for the data source.
    pub fn request(&self, method: Method, route: &str, options: &[(&str, &str)]) -> RequestBuilder {
        let mut url = self.url.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            let parts = route.split('/').map(|part| if part == "{}" { &self.data_source } else { part });
            path.pop_if_empty().extend(parts);
        }
        if !options.is_empty() {
            url.query_pairs_mut().extend_pairs(options);
        }
        self.client.request(method, url).header(CONTENT_TYPE, "application/json")
    }

    pub async fn list(&self, route: &str, options: &[(&str, &str)]) -> Result<Vec<Value>, Fault> {
        match self.send(self.request(Method::GET, route, options)).await? {
            Value::Array(list) => Ok(list),
            _ => Err(Fault::Passing(format!("{} does not answer as Dolmen does", self.url))),
        }
    }

    pub async fn post(&self, route: &str, body: &Value) -> Result<(), Fault> {
        self.send(self.request(Method::POST, route, &[]).body(body.to_string())).await.map(drop)
    }

    /// An answer that is not JSON is null.
    pub async fn send(&self, mut request: RequestBuilder) -> Result<Value, Fault> {
        if let Some(path) = self.token_file.clone() {
            let token = blocking(move || Ok(read_token(&path)?)).await;
            request = request.header(AUTHORIZATION, token.map_err(|it| Fault::Passing(it.to_string()))?);
        }
        let silent = |cause: reqwest::Error| {
            Fault::Passing(format!("no answer from {}: {}", self.url, root_cause(&cause)))
        };
        let (mut response, mut body) = (request.send().await.map_err(silent)?, Vec::new());
        while body.len() < ANSWER_BYTES_MAX
            && let Some(piece) = response.chunk().await.map_err(silent)?
        {
            body.extend(piece);
        }
        let (status, answer) =
            (response.status(), serde_json::from_slice::<Value>(&body).unwrap_or_default());
        if status.is_success() {
            return Ok(answer);
        }
        let words = answer["errorMessage"].as_str().unwrap_or("no reason is given");
        let words = &words[..words.floor_char_boundary(MESSAGE_BYTES_MAX)];
        let message = format!("{} answered {status}: {words}", self.url);
        Err(match status {
            StatusCode::BAD_REQUEST | StatusCode::CONFLICT | StatusCode::PAYLOAD_TOO_LARGE => {
                Fault::Refused(message)
            }
            StatusCode::NOT_FOUND => Fault::Missing(message),
            StatusCode::FORBIDDEN => Fault::Forbidden(message),
            _ => Fault::Passing(message),
        })
    }
}

fn read_token(path: &Path) -> Result<HeaderValue, Invalid> {
    let name = path.display();
    let text =
        fs::read_to_string(path).map_err(|it| invalid!("--emit-token-file: cannot read {name}: {it}"))?;
    let header = HeaderValue::try_from(format!("Bearer {}", text.trim())).ok();
    let mut header = (header.filter(|_| !text.trim().is_empty()))
        .ok_or_else(|| invalid!("--emit-token-file: {name} must hold a token, and nothing else"))?;
    header.set_sensitive(true);
    Ok(header)
}

fn read_certificates(path: &Path) -> Result<Vec<Certificate>, Invalid> {
    let name = path.display();
    let pem =
        crate::read_pem(path).map_err(|cause| invalid!("--emit-ca-cert: cannot read {name}: {cause}"))?;
    let certificates = Certificate::from_pem_bundle(&pem).ok().filter(|all| !all.is_empty());
    certificates.ok_or_else(|| invalid!("--emit-ca-cert: {name} holds no certificate in PEM"))
}
