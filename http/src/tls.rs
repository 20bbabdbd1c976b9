//! HTTPS, from a certificate file that may be renewed while the node runs.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use dolmen_roles::{cryptography, read_pem};
use parking_lot::Mutex;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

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

    pub(crate) async fn accept(self, mut socket: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        const TLS_HANDSHAKE: u8 = 22;
        let mut first = [0];
        socket.peek(&mut first).await?;
        if first == [TLS_HANDSHAKE] {
            return self.0.accept(socket).await;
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
        read_pem(path).map_err(|cause| io::Error::other(format!("cannot read {}: {cause}", path.display())))
    };
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&text(chain_path)?).collect();
    let chain = chain.ok().filter(|chain| !chain.is_empty());
    let chain = chain.ok_or_else(|| io::Error::other(format!("{chain_name} holds no certificate in PEM")))?;
    let key = PrivateKeyDer::from_pem_slice(&text(key_path)?)
        .map_err(|_| io::Error::other(format!("{key_name} holds no unencrypted private key in PEM")))?;
    let unfit = |cause| io::Error::other(format!("{key_name} is no usable key for {chain_name}: {cause}"));
    CertifiedKey::from_der(chain, key, &cryptography()).map(Arc::new).map_err(unfit)
}
