//! The cluster's key, and the mutual TLS that it gives.
//!
//! Every node holds the same Ed25519 key, and each end of a connection proves that in a TLS 1.3 handshake
//! with raw public keys (RFC 7250). There are no certificates, so nothing expires, and no host name or
//! clock has to be right.

use std::sync::Arc;
use std::{fmt, io};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ring::rand::SystemRandom;
use ring::signature::Ed25519KeyPair;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::ring::sign::any_eddsa_type;
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::AlwaysResolvesServerRawPublicKeys;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::CertifiedKey;
use rustls::version::TLS13;
use rustls::{
    AlertDescription, CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, Error,
    PeerIncompatible, ServerConfig, SignatureScheme,
};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};

/// The ciphers of all TLS in a node, but for Kafka's.
pub fn cryptography() -> CryptoProvider {
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds far sooner")]
    rustls::crypto::ring::default_provider()
}

/// What lets a node into a cluster. Clones are cheap.
#[derive(Clone)]
pub struct ClusterKey {
    connector: TlsConnector,
    acceptor: TlsAcceptor,
}

impl fmt::Debug for ClusterKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("ClusterKey")
    }
}

impl ClusterKey {
    /// The text of a new key file.
    pub fn generate() -> io::Result<String> {
        let key = Ed25519KeyPair::generate_pkcs8(&SystemRandom::new())
            .map_err(|_| io::Error::other("the system gives no random numbers"))?;
        let text = STANDARD.encode(key);
        let (first, second) = text.split_at(text.len().min(64));
        let label = "PRIVATE KEY";
        Ok(format!("-----BEGIN {label}-----\n{first}\n{second}\n-----END {label}-----\n"))
    }

    /// Reads a key file. If that has several keys, the node proves the first and accepts any, so that a
    /// cluster can change its key one node at a time.
    pub fn from_pem(text: &[u8]) -> io::Result<Self> {
        let not_a_key = || io::Error::other("it is not a file that `dolmen keygen` wrote");
        let read = |der: Result<PrivatePkcs8KeyDer<'_>, _>| {
            let private = any_eddsa_type(&der.ok()?).ok()?;
            let public = CertificateDer::from(private.public_key()?.to_vec());
            Some(CertifiedKey::new(vec![public], private))
        };
        let keys: Option<Vec<_>> = PrivatePkcs8KeyDer::pem_slice_iter(text).map(read).collect();
        let keys = keys.ok_or_else(not_a_key)?;
        let own = Arc::new(keys.first().ok_or_else(not_a_key)?.clone());
        let provider = Arc::new(cryptography());
        let verifier = Arc::new(Verifier {
            keys: keys.into_iter().flat_map(|key| key.cert).collect(),
            algorithms: provider.signature_verification_algorithms,
        });

        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])
            .map_err(io::Error::other)?
            .dangerous()
            .with_custom_certificate_verifier(verifier.clone())
            .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(own.clone())));
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])
            .map_err(io::Error::other)?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(own)));
        // Connections last, so there is little to gain from resuming one.
        (client.resumption, server.send_tls13_tickets) = (Resumption::disabled(), 0);
        Ok(Self { connector: Arc::new(client).into(), acceptor: Arc::new(server).into() })
    }

    pub(super) async fn connect(&self, socket: TcpStream) -> io::Result<client::TlsStream<TcpStream>> {
        let name = ServerName::from(socket.peer_addr()?.ip());
        self.connector.connect(name, socket).await.map_err(|error| {
            match error.get_ref().and_then(|cause| cause.downcast_ref()) {
                Some(Error::InvalidCertificate(_) | Error::AlertReceived(AlertDescription::AccessDenied)) => {
                    io::Error::other("it has another cluster key")
                }
                Some(Error::InvalidMessage(_)) => {
                    io::Error::other("it does not speak TLS; give every node the same --cluster-key")
                }
                _ => error,
            }
        })
    }

    pub(super) async fn accept(&self, socket: TcpStream) -> io::Result<server::TlsStream<TcpStream>> {
        self.acceptor.accept(socket).await
    }
}

/// Accepts the other end if it shows one of `keys`, and signs the handshake with it.
#[derive(Debug)]
struct Verifier {
    keys: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

type Signed = Result<HandshakeSignatureValid, Error>;

impl Verifier {
    fn check_key(&self, key: &CertificateDer<'_>) -> Result<(), Error> {
        let is_known = self.keys.iter().any(|known| known[..] == key[..]);
        is_known.then_some(()).ok_or(CertificateError::ApplicationVerificationFailure.into())
    }

    fn check_signature(&self, message: &[u8], key: &[u8], signature: &DigitallySignedStruct) -> Signed {
        let key = SubjectPublicKeyInfoDer::from(key);
        verify_tls13_signature_with_raw_key(message, &key, signature, &self.algorithms)
    }
}

/// What the verifiers of both ends have in common.
macro_rules! verify_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Signed {
            Err(PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Signed {
            self.check_signature(message, key, signature)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check_key(key).map(|()| ServerCertVerified::assertion())
    }

    verify_signatures!();
}

impl ClientCertVerifier for Verifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check_key(key).map(|()| ClientCertVerified::assertion())
    }

    verify_signatures!();
}
