//! The `http` source.
//!
//! Redirects are followed here, so that each is held to the allowed hosts, and gets the task's credentials
//! only if it stays with the server that they were meant for.

use std::collections::HashSet;

use dolmen_ingest::HttpSource;
use dolmen_model::text::quote;
use dolmen_model::{Invalid, invalid};
use futures::{StreamExt, stream};
use http::header::{HOST, HeaderMap, HeaderName, HeaderValue, LOCATION};
use reqwest::{Client, Response, StatusCode};
use url::Url;

use super::hosts::{AllowedHost, check};
use super::{Download, Downloads};
use crate::Error;
use crate::external::{direct_client, root_cause};

const REDIRECTS_MAX: usize = 10;

struct Web {
    client: Client,
    source: HttpSource,
    headers: HeaderMap,
    allowed: Vec<AllowedHost>,
}

/// Sends nothing until it is polled.
pub fn downloads(source: &HttpSource, allowed: &[AllowedHost]) -> Result<Downloads, Error> {
    let (mut urls, mut seen) = (Vec::new(), HashSet::new());
    for (index, uri) in source.uris.iter().enumerate() {
        let url = Url::parse(uri.reveal()).map_err(|cause| invalid!("{cause}"));
        let url = url.and_then(|url| check(&url, allowed).map(|()| url));
        let url = url.map_err(|cause| invalid!("inputSource.uris[{index}]: {cause}"))?;
        urls.extend(seen.insert(url.clone()).then_some(url));
    }
    let mut headers = HeaderMap::new();
    for (name, value) in &source.headers {
        let header = HeaderName::try_from(name).ok().filter(|name| name != HOST);
        let added = header.zip(HeaderValue::try_from(value.reveal()).ok());
        (added.and_then(|(name, value)| headers.try_append(name, value).ok()))
            .ok_or_else(|| invalid!("inputSource.requestHeaders: {} cannot be sent", quote(name)))?;
    }
    let client = direct_client().map_err(|error| Error::Fault(root_cause(&error)))?;
    let web = Web { client, source: source.clone(), headers, allowed: allowed.into() };
    let next = |(web, mut urls): (Web, std::vec::IntoIter<Url>)| async move {
        let Some(url) = urls.next() else { return Ok(None) };
        // A user, a password or a query may be a secret.
        let name = format!("{}{}", url.origin().ascii_serialization(), url.path());
        let response = web.get(url).await.map_err(|cause| invalid!("{name}: {cause}"))?;
        let pieces = stream::try_unfold(response, |mut response| async {
            let piece = response.chunk().await.map_err(describe)?;
            Ok(piece.map(|piece| (piece, response)))
        });
        Ok(Some((Download { name, pieces: pieces.boxed() }, (web, urls))))
    };
    Ok(stream::try_unfold((web, urls.into_iter()), next).boxed())
}

impl Web {
    async fn get(&self, first: Url) -> Result<Response, Invalid> {
        let mut url = first.clone();
        for _ in 0..=REDIRECTS_MAX {
            let mut request = self.client.get(url.clone());
            if url.origin() == first.origin() {
                request = request.headers(self.headers.clone());
                if let Some((user, password)) = &self.source.login {
                    request = request.basic_auth(user.reveal(), Some(password.reveal()));
                }
            }
            let response = request.send().await.map_err(describe)?;
            let target = response.headers().get(LOCATION).and_then(|to| url.join(to.to_str().ok()?).ok());
            match (response.status(), target) {
                (StatusCode::OK, _) => return Ok(response),
                (status, Some(target)) if status.is_redirection() => url = target,
                (status, _) => return Err(invalid!("the server answered {status}")),
            }
            check(&url, &self.allowed).map_err(|cause| invalid!("it redirects, and {cause}"))?;
        }
        Err(invalid!("it redirects more than {REDIRECTS_MAX} times"))
    }
}

fn describe(error: reqwest::Error) -> Invalid {
    Invalid(root_cause(&error.without_url()))
}
