//! Making a call, and telling from a failure whether it can have been delivered.

use std::fmt::Display;
use std::io;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use http_body_util::StreamBody;
use hyper::body::{Frame, Incoming};

use super::pool::{Connection, IDLE_TIME_MAX};
use super::wire::{self, Reader, Request, Response, Sender};
use super::{Call, Frames, PeerError, Peers, server};
use crate::storage::record;

/// A call that cannot be repeated takes only a connection that has just been seen to work.
const FRESH: Duration = Duration::from_millis(500);

/// Whom a call is for.
#[derive(Clone)]
pub struct Target {
    /// `None` for whoever is at the address.
    pub id: Option<u64>,
    pub address: String,
}

impl Target {
    fn says(&self, what: &str, cause: impl Display) -> String {
        match self.id {
            Some(id) => format!("node {id} at {} {what}: {cause}", self.address),
            None => format!("the node at {} {what}: {cause}", self.address),
        }
    }

    fn unreachable(&self, cause: impl Display) -> PeerError {
        PeerError::Unreachable(self.says("cannot be reached", cause))
    }

    fn broken(&self, cause: impl Display) -> PeerError {
        PeerError::Broken(self.says("did not answer in full", cause))
    }

    fn refused(&self, cause: impl Display) -> PeerError {
        PeerError::Refused(self.says("refused the call", cause))
    }

    fn unsupported(&self, cause: impl Display) -> PeerError {
        PeerError::Unsupported(self.says("cannot take the call", cause))
    }

    fn encode(&self, call: &impl Call) -> Result<[Bytes; 2], PeerError> {
        let frame = record::encode(call, "the call").and_then(|bytes| wire::frame(wire::DATA, bytes.into()));
        frame.map_err(|error| PeerError::Unreachable(self.says("was not called", error)))
    }

    fn decode<C: Call>(&self, reply: io::Result<Bytes>) -> Result<C::Reply, PeerError> {
        reply.and_then(|bytes| record::decode_shared(&bytes, "the reply")).map_err(|error| self.broken(error))
    }
}

pub async fn call_node<C: Call>(
    peers: &Peers,
    to: u64,
    name: &str,
    call: &C,
) -> Result<(C::Reply, Frames), PeerError> {
    if to == peers.node_id() {
        return call_self(peers, name, call).await;
    }
    let unknown = || PeerError::Unreachable(format!("node {to} cannot be reached: its address is not known"));
    call_target(
        peers,
        Target { id: Some(to), address: peers.address_of(to).ok_or_else(unknown)? },
        name,
        call,
    )
    .await
}

async fn call_self<C: Call>(peers: &Peers, name: &str, call: &C) -> Result<(C::Reply, Frames), PeerError> {
    let target = Target { id: Some(peers.node_id()), address: peers.address().to_owned() };
    if peers.is_closed() {
        return Err(target.refused("it is stopping"));
    }
    let [_, bytes] = target.encode(call)?;
    let answer = server::start(peers, name, &bytes).map_err(|why| target.unsupported(why))?;
    let (reply, frames) = answer.await;
    let frames = frames.map_err(|error| PeerError::Remote(error.to_string()));
    Ok((target.decode::<C>(reply.map(Bytes::from))?, frames.boxed()))
}

pub async fn call_target<C: Call>(
    peers: &Peers,
    target: Target,
    name: &str,
    call: &C,
) -> Result<(C::Reply, Frames), PeerError> {
    if peers.is_closed() {
        return Err(PeerError::Refused(target.says("was not called", "this node is stopping")));
    }
    let head = Request { sender: Sender::new(peers), to: target.id, call: name.to_owned() };
    let head = wire::head_frame(&head).map_err(|error| target.unreachable(error))?;
    let pieces = [head, target.encode(call)?];
    let (connection, body) = deliver(peers, &target, pieces.as_flattened(), C::IDEMPOTENT).await?;

    let mut reader = Reader::new(body);
    let Response { sender, refused, unsupported, .. } =
        reader.head().await.map_err(|error| target.broken(error))?;
    let refused = refused.or_else(|| sender.check_version(peers.node_id()).err());
    let rejection = refused.map(|why| target.refused(why)).or(unsupported.map(|why| target.unsupported(why)));
    if let Some(rejection) = rejection {
        return Err(rejection);
    }
    if target.id == Some(sender.id) && sender.cluster == peers.cluster_id() {
        peers.0.book.hear(sender.id, &sender.address);
    }
    let reply = target.decode::<C>(reader.frame().await.and_then(wire::data))?;
    let receiver = Receiver { peers: peers.clone(), target, connection, reader };
    Ok((reply, stream::try_unfold(receiver, Receiver::next).fuse().boxed()))
}

/// Waits for the end of an answer, so that its connection is kept.
pub async fn finish<R>((reply, mut frames): (R, Frames)) -> Result<R, PeerError> {
    frames.try_next().await.map(|_| reply)
}

async fn deliver(
    peers: &Peers,
    target: &Target,
    pieces: &[Bytes],
    idempotent: bool,
) -> Result<(Connection, Incoming), PeerError> {
    let mut doubt = None;
    if let Some(pooled) = peers.0.pool.take(&target.address, if idempotent { IDLE_TIME_MAX } else { FRESH }) {
        match send(pooled, target, pieces).await {
            Err(PeerError::Unreachable(_)) => {}
            Err(broken) if idempotent => doubt = Some(broken),
            result => return result,
        }
    }
    let result = match Connection::open(peers, &target.address).await {
        Ok(connection) => send(connection, target, pieces).await,
        Err(error) => Err(target.unreachable(error)),
    };
    // However the second attempt fails, the first may have been delivered.
    result.map_err(|error| doubt.unwrap_or(error))
}

async fn send(
    mut connection: Connection,
    target: &Target,
    pieces: &[Bytes],
) -> Result<(Connection, Incoming), PeerError> {
    let body: Vec<_> = pieces.iter().map(|piece| Ok(Frame::data(piece.clone()))).collect();
    let request = hyper::Request::post(wire::PATH)
        .header(hyper::header::HOST, &target.address)
        .header(hyper::header::CONTENT_LENGTH, pieces.iter().map(Bytes::len).sum::<usize>())
        .body(StreamBody::new(stream::iter(body)))
        .map_err(|error| target.unreachable(error))?;
    connection.sender.ready().await.map_err(|error| target.unreachable(error))?;
    let response = connection.sender.try_send_request(request).await.map_err(|mut failure| match failure
        .take_message()
    {
        Some(_unsent) => target.unreachable(failure.into_error()),
        None => target.broken(failure.into_error()),
    })?;
    match response.status() {
        hyper::StatusCode::OK => Ok((connection, response.into_body())),
        hyper::StatusCode::UPGRADE_REQUIRED => {
            Err(target.refused("it has a cluster key; give every node the same --cluster-key"))
        }
        status => Err(target.broken(format!("it sent HTTP status {status}; is that its peer port?"))),
    }
}

/// The frames of an answer. It owns the connection, which closes unless they are read to their end.
struct Receiver {
    peers: Peers,
    target: Target,
    connection: Connection,
    reader: Reader,
}

impl Receiver {
    async fn next(mut self) -> Result<Option<(Bytes, Self)>, PeerError> {
        match self.reader.frame().await.map_err(|error| self.target.broken(error))? {
            (wire::END, _) => {
                if self.reader.drain().await.is_ok() {
                    self.peers.0.pool.put(self.connection);
                }
                Ok(None)
            }
            (wire::ERROR, text) => Err(PeerError::Remote(String::from_utf8_lossy(&text).into_owned())),
            frame => Ok(Some((wire::data(frame).map_err(|error| self.target.broken(error))?, self))),
        }
    }
}
