//! One Apache Kafka broker on loopback, with a listener for each kind of security.

mod broker;
mod producer;
mod topics;

use std::path::PathBuf;
use std::sync::{Mutex, OnceLock};

use anyhow::{Result, anyhow};
use rdkafka::ClientConfig;
use rdkafka::admin::AdminClient;
use rdkafka::client::DefaultClientContext;

use broker::{Home, Process};
pub use producer::Producer;

/// A way into the broker. Those with SASL take PLAIN, SCRAM-SHA-256 and SCRAM-SHA-512.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Listener {
    /// No security.
    Plaintext,
    /// TLS, with a certificate for 127.0.0.1.
    Ssl,
    /// TLS, and the client must have a certificate too.
    MutualSsl,
    /// A password.
    SaslPlaintext,
    /// A password, within TLS.
    SaslSsl,
}

/// A broker. It ends with the process that started it, however that ends. Like most brokers, it
/// creates a topic for a client that asks for one.
pub struct Kafka {
    admin: AdminClient<DefaultClientContext>,
    process: Mutex<Option<Process>>,
    home: Home,
}

impl Kafka {
    /// The one user of the listeners with SASL.
    pub const USER: &str = "reader";
    /// Its password, and that of the encrypted keys.
    pub const PASSWORD: &str = "open-sesame-7391";

    /// The broker that the tests of one binary share, started on first use. Each test should keep to
    /// topics of its own, and none may stop it.
    pub fn shared() -> Result<&'static Self> {
        static SHARED: OnceLock<Result<Kafka>> = OnceLock::new();
        SHARED.get_or_init(Self::start).as_ref().map_err(|error| anyhow!("{error:#}"))
    }

    /// Starts a broker of a new cluster, installing Kafka on first use.
    pub fn start() -> Result<Self> {
        let home = Home::new()?;
        let process = Mutex::new(Some(home.start()?));
        let admin = client_config(&home.address(Listener::Plaintext)).create()?;
        Ok(Self { admin, process, home })
    }

    /// Kills the broker. Its data and its ports are kept.
    pub fn stop(&self) {
        *self.process.lock().expect("no holder panics") = None;
    }

    /// Stops the broker if it runs, and starts it again.
    pub fn restart(&self) -> Result<()> {
        self.stop();
        let process = self.home.start()?;
        *self.process.lock().expect("no holder panics") = Some(process);
        Ok(())
    }

    /// `HOST:PORT` of the listener with no security.
    pub fn address(&self) -> String {
        self.address_of(Listener::Plaintext)
    }

    /// `HOST:PORT` of a listener.
    pub fn address_of(&self, listener: Listener) -> String {
        self.home.address(listener)
    }

    /// The authority's `ca.crt`, or the client's `client.crt`, `client.key`, `client-encrypted.key`,
    /// `client.pem` (key and certificate) or `client.p12`.
    pub fn file(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }
}

fn client_config(address: &str) -> ClientConfig {
    let mut config = ClientConfig::new();
    config.set("bootstrap.servers", address);
    config.set("allow.auto.create.topics", "false");
    config.set("reconnect.backoff.max.ms", "200");
    config
}
