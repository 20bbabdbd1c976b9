//! HTTPS, from a certificate file that may be renewed while the node runs.

use std::fs;
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use dolmen_roles::cryptography;
use parking_lot::Mutex;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

const HANDSHAKE_TIME_MAX: Duration = Duration::from_secs(10);

/// What a node shows its clients.
#[derive(Clone)]
pub struct Certificate(TlsAcceptor);

impl Certificate {
    /// Reads a chain of certificates and its private key, both in PEM. They are read again when they change.
    pub fn open(chain: &Path, key: &Path) -> io::Result<Self> {
        let paths = [chain.to_owned(), key.to_owned()];
        let current = Mutex::new((stamps(&paths), read(&paths)?));
        let mut config = ServerConfig::builder_with_provider(cryptography().into())
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(Files { paths, current }));
        config.alpn_protocols = vec![b"http/1.1".into()];
        Ok(Self(Arc::new(config).into()))
    }

    async fn accept(self, mut socket: TcpStream) -> io::Result<Box<dyn Socket>> {
        const TLS_HANDSHAKE: u8 = 22;
        let mut first = [0];
        socket.peek(&mut first).await?;
        if first == [TLS_HANDSHAKE] {
            return Ok(Box::new(self.0.accept(socket).await?));
        }
        let body = r#"{"error":"Unknown exception","errorMessage":"this node takes only https://"}"#;
        let head = "HTTP/1.1 400 Bad Request\r\nconnection: close\r\ncontent-type: application/json";
        socket
            .write_all(format!("{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len()).as_bytes())
            .await?;
        // Closing with the request unread would reset the connection, and lose the answer.
        while socket.read(&mut [0; 1024]).await? > 0 {}
        Err(io::ErrorKind::InvalidData.into())
    }
}

type Stamps = [Option<SystemTime>; 2];

#[derive(Debug)]
struct Files {
    paths: [PathBuf; 2],
    current: Mutex<(Stamps, Arc<CertifiedKey>)>,
}

impl ResolvesServerCert for Files {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let (now, mut current) = (stamps(&self.paths), self.current.lock());
        if std::mem::replace(&mut current.0, now) != now {
            match read(&self.paths) {
                Ok(renewed) => current.1 = renewed,
                Err(error) => tracing::warn!(%error, "keeping the earlier certificate"),
            }
        }
        Some(current.1.clone())
    }
}

fn stamps(paths: &[PathBuf; 2]) -> Stamps {
    paths.each_ref().map(|path| fs::metadata(path).and_then(|it| it.modified()).ok())
}

fn read([chain_path, key_path]: &[PathBuf; 2]) -> io::Result<Arc<CertifiedKey>> {
    let (chain_name, key_name) = (chain_path.display(), key_path.display());
    let text = |path: &Path| {
        fs::read(path).map_err(|cause| io::Error::other(format!("cannot read {}: {cause}", path.display())))
    };
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&text(chain_path)?).collect();
    let chain = chain.ok().filter(|chain| !chain.is_empty());
    let chain = chain.ok_or_else(|| io::Error::other(format!("{chain_name} holds no certificate in PEM")))?;
    let key = PrivateKeyDer::from_pem_slice(&text(key_path)?)
        .map_err(|_| io::Error::other(format!("{key_name} holds no unencrypted private key in PEM")))?;
    let unfit = |cause| io::Error::other(format!("{key_name} is no usable key for {chain_name}: {cause}"));
    CertifiedKey::from_der(chain, key, &cryptography()).map(Arc::new).map_err(unfit)
}

/// A TCP stream, or TLS over one.
pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

/// Handshakes run side by side, so a slow client holds up no other.
pub struct Listener {
    tcp: TcpListener,
    certificate: Option<Certificate>,
    handshakes: JoinSet<Option<(Box<dyn Socket>, SocketAddr)>>,
}

impl Listener {
    pub fn new(tcp: TcpListener, certificate: Option<Certificate>) -> Self {
        Self { tcp, certificate, handshakes: JoinSet::new() }
    }
}

impl axum::serve::Listener for Listener {
    type Io = Box<dyn Socket>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, SocketAddr) {
        loop {
            let (socket, address) = tokio::select! {
                accepted = axum::serve::Listener::accept(&mut self.tcp) => accepted,
                Some(ended) = self.handshakes.join_next() => match ended {
                    Ok(Some(connection)) => return connection,
                    _ => continue,
                },
            };
            // Without this the last packet of an answer may wait 40 ms for an acknowledgement.
            let _ = socket.set_nodelay(true);
            let Some(certificate) = self.certificate.clone() else { return (Box::new(socket), address) };
            self.handshakes.spawn(async move {
                Some((timeout(HANDSHAKE_TIME_MAX, certificate.accept(socket)).await.ok()?.ok()?, address))
            });
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.tcp.local_addr()
    }
}
