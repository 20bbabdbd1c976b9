//! `?pretty` and gzip for every JSON answer. Both work on it as it streams, so they hold little of it.

use std::io::Write;

use axum::body::{Body, BodyDataStream, Bytes, HttpBody};
use axum::extract::Request;
use axum::http::{HeaderMap, HeaderValue, Method, header};
use axum::middleware::Next;
use axum::response::Response;
use flate2::Compression;
use flate2::write::GzEncoder;
use futures::{TryStreamExt, stream};

use crate::pretty::Pretty;

/// A shorter answer fits in a packet as it is.
const GZIP_BYTES_MIN: u64 = 1400;
/// So much is recoded before other connections get a turn.
const STEP_BYTES: usize = 32 << 10;

pub async fn recode(request: Request, next: Next) -> Response {
    let mut options = request.uri().query().unwrap_or_default().split('&');
    // As in Druid, its value does not matter.
    let is_pretty = options.any(|option| option.split('=').next() == Some("pretty"));
    let (takes_gzip, has_body) = (takes_gzip(request.headers()), request.method() != Method::HEAD);
    let mut response = next.run(request).await;
    let is_gzip = takes_gzip && response.body().size_hint().exact().is_none_or(|it| it >= GZIP_BYTES_MIN);
    let headers = response.headers_mut();
    let is_json = || headers.get(header::CONTENT_TYPE).is_some_and(|kind| kind == "application/json");
    if !((is_pretty || is_gzip) && has_body && is_json()) {
        return response;
    }
    headers.remove(header::CONTENT_LENGTH);
    if is_gzip {
        headers.insert(header::CONTENT_ENCODING, HeaderValue::from_static("gzip"));
        headers.insert(header::VARY, HeaderValue::from_static("Accept-Encoding"));
    }
    response.map(|body| {
        let recoder = Recoder {
            source: body.into_data_stream(),
            piece: Bytes::new(),
            pretty: is_pretty.then(Pretty::default),
            gzip: is_gzip.then(|| GzEncoder::new(Vec::new(), Compression::fast())),
        };
        Body::from_stream(stream::try_unfold(Some(recoder), Recoder::step))
    })
}

pub fn takes_gzip(headers: &HeaderMap) -> bool {
    let lists = headers.get_all(header::ACCEPT_ENCODING).iter().filter_map(|list| list.to_str().ok());
    lists.flat_map(|list| list.split(',')).any(|item| {
        let (name, weight) = item.split_once(';').unwrap_or((item, ""));
        let weight = weight.split_once('=').and_then(|(_, weight)| weight.trim().parse::<f32>().ok());
        name.trim().eq_ignore_ascii_case("gzip") && weight != Some(0.0)
    })
}

struct Recoder {
    source: BodyDataStream,
    /// What is left of the source's last piece.
    piece: Bytes,
    pretty: Option<Pretty>,
    gzip: Option<GzEncoder<Vec<u8>>>,
}

impl Recoder {
    /// An answer that breaks off gets no gzip trailer, so it cannot pass for a whole one.
    async fn step(this: Option<Self>) -> Result<Option<(Vec<u8>, Option<Self>)>, axum::BoxError> {
        let Some(mut this) = this else { return Ok(None) };
        if this.piece.is_empty() {
            match this.source.try_next().await? {
                Some(piece) => this.piece = piece,
                None => return Ok(this.gzip.map(GzEncoder::finish).transpose()?.map(|last| (last, None))),
            }
        } else {
            tokio::task::yield_now().await;
        }
        let (text, mut out) = (this.piece.split_to(this.piece.len().min(STEP_BYTES)), Vec::new());
        if let Some(pretty) = &mut this.pretty {
            pretty.write(&text, &mut out);
        }
        if let Some(gzip) = &mut this.gzip {
            gzip.write_all(if this.pretty.is_some() { &out } else { &text })?;
            out = std::mem::take(gzip.get_mut());
        }
        Ok(Some((out, Some(this))))
    }
}
