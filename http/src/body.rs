//! Reading request bodies within the node's memory.

use std::time::Duration;

use axum::body::{Body, BodyDataStream, Bytes, HttpBody};
use axum::http::StatusCode;
use dolmen_model::Invalid;
use dolmen_roles::gzip::{gunzip, is_gzip};
use dolmen_roles::{Node, Push, Ticket};
use futures::TryStreamExt;
use serde_json::Value;

use crate::buffer::Buffer;
use crate::error::ApiError;

/// A client that sends nothing for this long is given up on, so that it holds nothing for ever.
pub const SILENCE_MAX: Duration = Duration::from_secs(300);
/// A longer body is parsed on a thread that may block.
const INLINE_BYTES_MAX: usize = 16 << 10;
/// How much of a refused body is read, to be thrown away.
const DISCARDED_BYTES_MAX: usize = 256 << 20;
/// What parsing costs: copies of the text, and a node of the tree and of the plan for each value.
const COPIES: usize = 4;
const BYTES_PER_VALUE: usize = 256;
/// The deepest that `serde_json` reads.
const DEPTH_MAX: usize = 127;

/// Reads a body of at most `mebibytes_max`, after gzip if it has that, and gives it to `parse`. The
/// ticket stands for the memory of the result.
pub async fn read_json<T: Send + 'static>(
    node: &Node,
    body: Body,
    mebibytes_max: usize,
    parse: impl FnOnce(&Value) -> Result<T, Invalid> + Send + 'static,
) -> Result<(T, Ticket), ApiError> {
    let too_large = move || over(mebibytes_max);
    let (bytes, mut ticket) =
        read(body, mebibytes_max << 20, too_large, node.requests.ticket(), COPIES).await?;
    let is_short = bytes.len() <= INLINE_BYTES_MAX && !is_gzip(&bytes);
    let work = move || {
        let bytes = match is_gzip(&bytes) {
            true => gunzip(&bytes, mebibytes_max << 20, &mut ticket, COPIES)?.ok_or_else(too_large)?.into(),
            false => bytes,
        };
        ticket.grow(BYTES_PER_VALUE * count_values(&bytes)?)?;
        let text = bytes.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&bytes);
        let json = serde_json::from_slice(text)
            .map_err(|cause| ApiError::bad_request(format!("the request is not JSON: {cause}")))?;
        Ok((parse(&json)?, ticket))
    };
    if is_short {
        return work();
    }
    let failed =
        |failure| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, format!("internal error: {failure}"));
    tokio::task::spawn_blocking(work).await.map_err(failed)?
}

/// Reads a body of at most `mebibytes_max` as it is. The ticket stands for it.
pub async fn read_bytes(node: &Node, body: Body, mebibytes_max: usize) -> Result<(Bytes, Ticket), ApiError> {
    read(body, mebibytes_max << 20, || over(mebibytes_max), node.requests.ticket(), 1).await
}

fn over(mebibytes_max: usize) -> ApiError {
    ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, format!("the request is larger than {mebibytes_max} MiB"))
}

/// Reads the body of a push. The ticket stands for it.
pub async fn read_push(node: &Node, body: Body) -> Result<(Bytes, Ticket), ApiError> {
    read(body, Push::BYTES_MAX, || Push::too_large().into(), node.streams.bodies.ticket(), 1).await
}

/// Claims `copies` bytes for each that arrives.
async fn read(
    body: Body,
    bytes_max: usize,
    too_large: impl Fn() -> ApiError,
    mut ticket: Ticket,
    copies: usize,
) -> Result<(Bytes, Ticket), ApiError> {
    let mut bytes = Buffer::with_capacity(body.size_hint().lower().min(bytes_max as u64) as usize);
    let mut chunks = body.into_data_stream();
    while let Some(chunk) = receive(chunks.try_next()).await? {
        let room = match bytes.0.len() + chunk.len() > bytes_max {
            true => Err(too_large()),
            false => ticket.grow(copies * chunk.len()).map_err(ApiError::from),
        };
        if let Err(refusal) = room {
            drop((bytes, ticket));
            discard(chunks).await;
            return Err(refusal);
        }
        bytes.0.extend_from_slice(&chunk);
    }
    Ok((Bytes::from_owner(bytes), ticket))
}

/// Most clients send all of a request before they read, and would see a reset instead of the answer.
pub async fn discard(mut chunks: BodyDataStream) {
    let mut bytes = 0;
    while bytes < DISCARDED_BYTES_MAX
        && let Ok(Some(chunk)) = receive(chunks.try_next()).await
    {
        bytes += chunk.len();
    }
}

/// Waits for the next part of a request.
pub async fn receive<T>(
    next: impl Future<Output = Result<T, impl std::error::Error>>,
) -> Result<T, ApiError> {
    match tokio::time::timeout(SILENCE_MAX, next).await {
        Ok(Ok(next)) => Ok(next),
        Ok(Err(error)) => {
            let cause = error.source().map_or_else(|| error.to_string(), ToString::to_string);
            Err(ApiError::bad_request(format!("the request was cut off or is malformed: {cause}")))
        }
        Err(_) => Err(ApiError::new(
            StatusCode::REQUEST_TIMEOUT,
            format!("the client sent nothing for {} seconds", SILENCE_MAX.as_secs()),
        )),
    }
}

/// An upper bound on the values in a JSON text, by the punctuation outside its strings.
fn count_values(json: &[u8]) -> Result<usize, ApiError> {
    let (mut count, mut depth, mut is_in_string, mut bytes) = (1, 0_usize, false, json.iter());
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => _ = bytes.next(),
            b'"' => is_in_string = !is_in_string,
            _ if is_in_string => {}
            b',' => count += 1,
            b'[' | b'{' if depth == DEPTH_MAX => {
                return Err(ApiError::bad_request(format!(
                    "the request nests deeper than {DEPTH_MAX} levels"
                )));
            }
            b'[' | b'{' => (count, depth) = (count + 1, depth + 1),
            b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    Ok(count)
}
