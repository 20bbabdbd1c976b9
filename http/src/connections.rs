//! Taking clients' connections, and ending them.

use std::io;
use std::pin::pin;
use std::time::Duration;

use axum::Router;
use axum::serve::Listener;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::time::timeout;

use crate::Certificate;
use crate::body::SILENCE_MAX;

const HANDSHAKE_TIME_MAX: Duration = Duration::from_secs(10);

/// A TCP stream, or TLS over one.
trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

/// Returns once `shutdown` has resolved and the requests under way have ended.
pub async fn serve(
    mut listener: TcpListener,
    certificate: Option<Certificate>,
    router: Router,
    shutdown: impl Future<Output = ()>,
) {
    let (mut shutdown, stop) = (pin!(shutdown), watch::Sender::new(()));
    loop {
        let (socket, _) = tokio::select! {
            accepted = Listener::accept(&mut listener) => accepted,
            () = &mut shutdown => break,
        };
        tokio::spawn(converse(socket, certificate.clone(), router.clone(), stop.subscribe()));
    }
    drop(listener);
    stop.send_replace(());
    stop.closed().await;
}

async fn converse(
    socket: TcpStream,
    certificate: Option<Certificate>,
    router: Router,
    mut stop: watch::Receiver<()>,
) {
    let socket = tokio::select! {
        biased;
        opened = open(socket, certificate) => opened,
        _ = stop.changed() => return,
    };
    let Ok(socket) = socket else { return };
    let mut builder = Builder::new(TokioExecutor::new());
    // This is also how long a connection may be idle.
    builder.http1().timer(TokioTimer::new()).header_read_timeout(SILENCE_MAX);
    let mut connection =
        pin!(builder.serve_connection(TokioIo::new(socket), TowerToHyperService::new(router)));
    tokio::select! {
        biased;
        _ = connection.as_mut() => return,
        _ = stop.changed() => connection.as_mut().graceful_shutdown(),
    }
    let _ = connection.await;
}

async fn open(socket: TcpStream, certificate: Option<Certificate>) -> io::Result<Box<dyn Socket>> {
    // Without this the last packet of an answer may wait 40 ms for an acknowledgement.
    socket.set_nodelay(true)?;
    timeout(SILENCE_MAX, socket.peek(&mut [0])).await??;
    Ok(match certificate {
        Some(certificate) => Box::new(timeout(HANDSHAKE_TIME_MAX, certificate.accept(socket)).await??),
        None => Box::new(socket),
    })
}
