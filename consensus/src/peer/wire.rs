//! The form of a message: the body of an HTTP request or response, as a series of frames.
//!
//! ```text
//! request  = data(Request) data(call)
//! response = data(Response) [data(reply) data* (end | error)]
//! frame    = kind: u8, length: u32le, bytes
//! ```
//!
//! The first frame and its `sender` are the same in every version of the protocol, so that any two
//! releases can tell each other why they cannot talk.

use std::io;

use bytes::{Buf, Bytes};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Peers;
use crate::storage::record;

pub const PATH: &str = "/dolmen/peer";

/// The most bytes in an encoded call, an encoded reply or a frame.
pub const FRAME_BYTES_MAX: usize = 256 << 20;
const HEAD_BYTES_MAX: usize = 64 << 10;

const OLDEST_VERSION: u32 = 1;
const NEWEST_VERSION: u32 = 1;

pub const DATA: u8 = 0;
pub const END: u8 = 1;
pub const ERROR: u8 = 2;

#[derive(Serialize, Deserialize)]
pub struct Sender {
    oldest_version: u32,
    newest_version: u32,
    pub cluster: Option<u64>,
    pub id: u64,
    pub address: String,
}

impl Sender {
    pub fn new(peers: &Peers) -> Self {
        Self {
            oldest_version: OLDEST_VERSION,
            newest_version: NEWEST_VERSION,
            cluster: peers.cluster_id(),
            id: peers.node_id(),
            address: peers.address().to_owned(),
        }
    }

    /// Fails unless the sender and this node have a version in common.
    pub fn check_version(&self, own_id: u64) -> Result<(), String> {
        let Self { oldest_version: oldest, newest_version: newest, id, .. } = *self;
        if oldest.max(OLDEST_VERSION) <= newest.min(NEWEST_VERSION) {
            return Ok(());
        }
        let older = if newest < OLDEST_VERSION { id } else { own_id };
        Err(format!(
            "node {id} speaks peer protocol {oldest} to {newest}, but node {own_id} speaks \
             {OLDEST_VERSION} to {NEWEST_VERSION}; upgrade node {older} to a release that speaks both"
        ))
    }
}

#[derive(Serialize, Deserialize)]
pub struct Request {
    pub sender: Sender,
    /// `None` for whoever is at the address.
    pub to: Option<u64>,
    pub call: String,
}

#[derive(Serialize, Deserialize)]
pub struct Response {
    pub sender: Sender,
    pub to: u64,
    pub refused: Option<String>,
    pub unsupported: Option<String>,
}

/// A frame in two pieces, so that its bytes are not copied.
pub fn frame(kind: u8, bytes: Bytes) -> io::Result<[Bytes; 2]> {
    check_length(bytes.len(), FRAME_BYTES_MAX)?;
    let [a, b, c, d] = (bytes.len() as u32).to_le_bytes();
    Ok([Bytes::copy_from_slice(&[kind, a, b, c, d]), bytes])
}

pub fn head_frame(head: &impl Serialize) -> io::Result<[Bytes; 2]> {
    frame(DATA, record::encode(head, "the message's head")?.into())
}

fn check_length(length: usize, limit: usize) -> io::Result<()> {
    if length > limit {
        return Err(io::Error::other(format!("a frame of {length} bytes is over the limit of {limit}")));
    }
    Ok(())
}

/// Cuts a body into frames.
pub struct Reader {
    body: Incoming,
    unread: Bytes,
}

impl Reader {
    pub fn new(body: Incoming) -> Self {
        Self { body, unread: Bytes::new() }
    }

    pub async fn head<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        record::decode(&data(self.frame_within(HEAD_BYTES_MAX).await?)?, "the message's head")
    }

    pub async fn frame(&mut self) -> io::Result<(u8, Bytes)> {
        self.frame_within(FRAME_BYTES_MAX).await
    }

    /// Reads to the end of the body, after which its connection can carry another call.
    pub async fn drain(&mut self) -> io::Result<()> {
        while self.refill().await? {}
        Ok(())
    }

    async fn frame_within(&mut self, limit: usize) -> io::Result<(u8, Bytes)> {
        let mut prefix = self.take(5).await?;
        let (kind, length) = (prefix.get_u8(), prefix.get_u32_le() as usize);
        check_length(length, limit)?;
        Ok((kind, self.take(length).await?))
    }

    async fn take(&mut self, length: usize) -> io::Result<Bytes> {
        // It grows as bytes arrive, because a length costs the sender nothing.
        let mut gathered = Vec::new();
        while gathered.len() + self.unread.len() < length {
            gathered.extend_from_slice(&self.unread);
            if !self.refill().await? {
                return Err(io::Error::other("the message is cut short"));
            }
        }
        let last = self.unread.split_to(length - gathered.len());
        if gathered.is_empty() {
            return Ok(last);
        }
        gathered.extend_from_slice(&last);
        Ok(gathered.into())
    }

    async fn refill(&mut self) -> io::Result<bool> {
        let piece = self.body.frame().await.transpose().map_err(io::Error::other)?;
        let more = piece.is_some();
        self.unread = piece.and_then(|piece| piece.into_data().ok()).unwrap_or_default();
        Ok(more)
    }
}

/// The bytes of a data frame. Anything else is an error.
pub fn data((kind, bytes): (u8, Bytes)) -> io::Result<Bytes> {
    match kind {
        DATA => Ok(bytes),
        ERROR => Err(io::Error::other(String::from_utf8_lossy(&bytes).into_owned())),
        _ => Err(io::Error::other(format!("a frame of kind {kind} is out of place"))),
    }
}
