//! Answering calls.
//!
//! A handler's future and frames are polled by their connection's task and by nothing else. hyper
//! ends that task when the caller hangs up, which drops them.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use futures::future::{BoxFuture, ready};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use http_body_util::StreamBody;
use hyper::body::{Frame, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use super::pool::{IDLE_TIME_MAX, Socket, tune};
use super::wire::{self, Reader, Request, Response, Sender};
use super::{Answer, Callers, Frames, Peers};

/// Accepting fails when file descriptors run out, and would fail again at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const HANDSHAKE_TIME_MAX: Duration = Duration::from_secs(10);

type Pieces = BoxStream<'static, io::Result<Bytes>>;
type Body = StreamBody<BoxStream<'static, io::Result<Frame<Bytes>>>>;

pub async fn accept(peers: Peers, listener: TcpListener) {
    loop {
        let socket = match listener.accept().await {
            Ok((socket, _)) => socket,
            Err(error) => {
                tracing::warn!("cannot accept a peer's connection: {error}");
                tokio::time::sleep(ACCEPT_PAUSE).await;
                continue;
            }
        };
        peers.spawn(serve(peers.clone(), socket));
    }
}

async fn serve(peers: Peers, socket: TcpStream) -> io::Result<()> {
    tune(&socket)?;
    let (socket, is_trusted) = timeout(HANDSHAKE_TIME_MAX, greet(&peers, socket)).await??;
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(if is_trusted { 2 * IDLE_TIME_MAX } else { HANDSHAKE_TIME_MAX })
        .auto_date_header(false)
        .serve_connection(
            TokioIo::new(socket),
            service_fn(move |call| respond(peers.clone(), call, is_trusted)),
        );
    connection.await.map_err(io::Error::other)
}

/// The connection, and whether its calls may be answered. A caller without TLS is only told what it lacks.
async fn greet(peers: &Peers, socket: TcpStream) -> io::Result<(Box<dyn Socket>, bool)> {
    const TLS_HANDSHAKE: u8 = 22;
    let Some(key) = &peers.0.key else { return Ok((Box::new(socket), true)) };
    let mut first = [0];
    socket.peek(&mut first).await?;
    Ok(match first {
        [TLS_HANDSHAKE] => (Box::new(key.accept(socket).await?), true),
        _ => (Box::new(socket), false),
    })
}

async fn respond(
    peers: Peers,
    request: hyper::Request<Incoming>,
    is_trusted: bool,
) -> hyper::http::Result<hyper::Response<Body>> {
    let text = |text: String| stream::iter([Ok(Bytes::from(text))]).boxed();
    // A browser sends this with every POST, and no web page may pass for a peer.
    let is_from_page = request.headers().contains_key(hyper::header::ORIGIN);
    let (status, pieces) =
        if is_from_page || request.method() != Method::POST || request.uri().path() != wire::PATH {
            (StatusCode::NOT_FOUND, text("This is Dolmen's peer port. The API is at --listen.\n".to_owned()))
        } else if !is_trusted {
            (StatusCode::UPGRADE_REQUIRED, text("This port takes only TLS.\n".to_owned()))
        } else {
            match answer(&peers, Reader::new(request.into_body())).await {
                Ok(pieces) => (StatusCode::OK, pieces),
                Err(error) => (StatusCode::BAD_REQUEST, text(format!("{error}\n"))),
            }
        };
    hyper::Response::builder().status(status).body(StreamBody::new(pieces.map_ok(Frame::data).boxed()))
}

async fn answer(peers: &Peers, mut reader: Reader) -> io::Result<Pieces> {
    let request: Request = reader.head().await?;
    let mut head =
        Response { sender: Sender::new(peers), to: request.sender.id, refused: None, unsupported: None };
    let mut rest = stream::empty().boxed();
    if let Err(why) = admit(peers, &request) {
        // A caller that is still sending would see a broken connection instead of the reason.
        reader.drain().await?;
        head.refused = Some(why);
    } else {
        let call = wire::data(reader.frame().await?)?;
        reader.drain().await?;
        match start(peers, &request.call, &call) {
            Ok(answer) => {
                drop(call);
                let (reply, frames) = answer.await;
                rest = framed(reply, frames);
            }
            Err(why) => head.unsupported = Some(why),
        }
    }
    Ok(stream::iter(wire::head_frame(&head)?).map(Ok).chain(rest).boxed())
}

fn admit(peers: &Peers, Request { sender, to, call }: &Request) -> Result<(), String> {
    let own_id = peers.node_id();
    sender.check_version(own_id)?;
    if peers.is_closed() {
        return Err("it is stopping".to_owned());
    }
    if to.is_some_and(|to| to != own_id) {
        return Err(format!("node {own_id} is at that address now"));
    }
    if to.is_none() {
        // Without a handler the call is unsupported, which is no secret.
        let open = peers
            .0
            .handlers
            .read()
            .get(call.as_str())
            .is_none_or(|handler| handler.callers == Callers::Anyone);
        return if open { Ok(()) } else { Err("the call does not say which node it is for".to_owned()) };
    }
    if sender.cluster != peers.cluster_id() {
        let name = |id: Option<u64>| id.map_or("no cluster".to_owned(), |id| format!("cluster {id}"));
        let (own, other) = (name(peers.cluster_id()), name(sender.cluster));
        return Err(format!("it belongs to {own}, and node {} to {other}", sender.id));
    }
    peers.0.book.hear(sender.id, &sender.address);
    Ok(())
}

/// Hands a call to its handler, or says why it is unsupported.
pub fn start(peers: &Peers, name: &str, call: &Bytes) -> Result<BoxFuture<'static, Answer>, String> {
    let handler = peers.0.handlers.read().get(name).cloned().ok_or_else(|| {
        format!("it has no handler for `{name}`; it is starting, lacks the role or runs another release")
    })?;
    (handler.run)(call).map_err(|error| format!("`{name}`: {error}"))
}

/// The reply, the frames up to their first error, and a last frame that says how they ended.
fn framed(reply: io::Result<Vec<u8>>, frames: Frames) -> Pieces {
    let reply = stream::once(ready(reply.map(Bytes::from)));
    let data = reply.chain(frames.map_err(io::Error::other)).boxed();
    let frames = stream::unfold(Some(data), |data| async {
        let mut data = data?;
        Some(match data.next().await.map(|bytes| wire::frame(wire::DATA, bytes?)) {
            Some(Ok(frame)) => (Ok(frame), Some(data)),
            Some(Err(error)) => (wire::frame(wire::ERROR, error.to_string().into()), None),
            None => (wire::frame(wire::END, Bytes::new()), None),
        })
    });
    frames.map_ok(|frame| stream::iter(frame).map(Ok)).try_flatten().boxed()
}
