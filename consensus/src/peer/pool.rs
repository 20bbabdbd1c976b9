//! Connections to other nodes, kept open between calls.

use std::collections::HashMap;
use std::convert::Infallible;
use std::io;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::stream;
use http_body_util::StreamBody;
use hyper::body::Frame;
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::task::AbortHandle;

use super::Peers;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// The server waits longer than this, so that it never hangs up on a call that is on its way.
pub const IDLE_TIME_MAX: Duration = Duration::from_secs(30);
const IDLE_PER_ADDRESS_MAX: usize = 32;
/// More are kept for this long, as calls that end together, like forwarded writes, soon come again.
const SPARE_TIME_MAX: Duration = Duration::from_secs(1);

pub type Body = StreamBody<stream::Iter<std::vec::IntoIter<Result<Frame<Bytes>, Infallible>>>>;

/// A TCP stream, or TLS over one.
pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

/// Dropping it closes the socket.
pub struct Connection {
    pub sender: SendRequest<Body>,
    address: String,
    driver: AbortHandle,
}

impl Connection {
    pub async fn open(peers: &Peers, address: &str) -> io::Result<Self> {
        let connect = async {
            let socket = TcpStream::connect(address).await?;
            tune(&socket)?;
            io::Result::<Box<dyn Socket>>::Ok(match &peers.0.key {
                Some(key) => Box::new(key.connect(socket).await?),
                None => Box::new(socket),
            })
        };
        let socket = tokio::time::timeout(CONNECT_TIMEOUT, connect)
            .await
            .map_err(|_| io::Error::other(format!("no connection within {CONNECT_TIMEOUT:?}")))??;
        let (sender, driver) = handshake(TokioIo::new(socket)).await.map_err(io::Error::other)?;
        Ok(Self { sender, address: address.to_owned(), driver: peers.spawn(driver) })
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

/// A host that loses power closes nothing, so only probes end the calls to it and from it.
pub fn tune(socket: &TcpStream) -> io::Result<()> {
    let probes = TcpKeepalive::new().with_time(Duration::from_secs(10)).with_interval(Duration::from_secs(2));
    SockRef::from(socket).set_tcp_keepalive(&probes)?;
    socket.set_nodelay(true)
}

#[derive(Default)]
pub struct Pool(Mutex<HashMap<String, Vec<(Instant, Connection)>>>);

impl Pool {
    /// The connection that was used last, if it is open and has been idle for less than `idle_max`.
    pub fn take(&self, address: &str, idle_max: Duration) -> Option<Connection> {
        let mut pool = self.0.lock();
        let idle = pool.get_mut(address)?;
        idle.retain(|(_, connection)| !connection.sender.is_closed());
        idle.pop_if(|(since, _)| since.elapsed() < idle_max).map(|(_, connection)| connection)
    }

    pub fn put(&self, connection: Connection) {
        let mut pool = self.0.lock();
        pool.retain(|_, idle| {
            let spare = &idle[..idle.len().saturating_sub(IDLE_PER_ADDRESS_MAX)];
            idle.drain(..spare.partition_point(|(since, _)| since.elapsed() > SPARE_TIME_MAX));
            idle.last().is_some_and(|(since, _)| since.elapsed() < IDLE_TIME_MAX)
        });
        pool.entry(connection.address.clone()).or_default().push((Instant::now(), connection));
    }
}
