//! The console's files, which `build.rs` lists. They hold no data, so anyone may have them.

use std::io::{self, Write};
use std::sync::OnceLock;

use axum::Router;
use axum::body::Bytes;
use axum::http::{HeaderMap, HeaderValue, StatusCode, Uri, header};
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::get;
use flate2::Compression;
use flate2::write::GzEncoder;

use crate::encoding::takes_gzip;
use crate::error::ApiError;

/// Nothing may come from elsewhere or go there, and no text may become markup or script. The hash is that
/// of nothing: Plotly adds its rules to a style element that is empty.
const POLICY: &str = "default-src 'none'; script-src 'self'; connect-src 'self'; img-src 'self' data:; \
    style-src 'self' 'sha256-47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU='; base-uri 'none'; \
    form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

struct File {
    path: &'static str,
    content_type: &'static str,
    etag: &'static str,
    bytes: &'static [u8],
    gzipped: OnceLock<Bytes>,
}

include!(concat!(env!("OUT_DIR"), "/files.rs"));

pub fn router<S: Clone + Send + Sync + 'static>() -> Router<S> {
    // It is relative, so that a proxy may put the node under a prefix.
    let redirect = || get(async || Redirect::temporary("console/"));
    Router::new()
        .route("/", redirect())
        .route("/console", redirect())
        .route("/console/", get(serve))
        .route("/console/{*file}", get(serve))
}

async fn serve(uri: Uri, asked: HeaderMap) -> Result<Response, ApiError> {
    let path = uri.path().strip_prefix("/console/").filter(|path| !path.is_empty()).unwrap_or("index.html");
    let missing = || ApiError::not_found(format!("the console has no file {}", uri.path()));
    let file = FILES.iter().find(|file| file.path == path).ok_or_else(missing)?;
    let headers = [
        (header::CONTENT_TYPE, file.content_type),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
        // The browser asks each time, so an upgrade shows at once.
        (header::CACHE_CONTROL, "no-cache"),
        (header::ETAG, file.etag),
        (header::VARY, "Accept-Encoding"),
    ];
    let has_tag = |tags: &HeaderValue| {
        tags.to_str().is_ok_and(|tags| tags.split(',').any(|tag| tag.trim() == file.etag))
    };
    if asked.get_all(header::IF_NONE_MATCH).iter().any(has_tag) {
        return Ok((StatusCode::NOT_MODIFIED, headers).into_response());
    }
    if takes_gzip(&asked)
        && let Ok(Ok(gzipped)) = tokio::task::spawn_blocking(|| file.gzip()).await
    {
        return Ok((headers, [(header::CONTENT_ENCODING, "gzip")], gzipped).into_response());
    }
    Ok((headers, file.bytes).into_response())
}

impl File {
    fn gzip(&self) -> io::Result<Bytes> {
        if let Some(gzipped) = self.gzipped.get() {
            return Ok(gzipped.clone());
        }
        let mut encoder = GzEncoder::new(Vec::new(), Compression::new(2));
        encoder.write_all(self.bytes)?;
        let gzipped = encoder.finish()?;
        Ok(self.gzipped.get_or_init(|| gzipped.into()).clone())
    }
}
