//! Addresses whose traffic a test can hold up or lose.
//!
//! Each is a proxy that lives as long as the test, so a node can stop and start behind it, and no call
//! to a stopped node strays to a port that something else has taken since.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

#[derive(Clone, Copy, PartialEq)]
pub enum Fault {
    /// Nothing passes until the fault is healed, and then it all does.
    Hold,
    /// Calls arrive, but their connections break instead of answering.
    LoseAnswers,
}

/// By the ids of the caller and of the node that is called.
type Faults = BTreeMap<(u64, u64), Fault>;

#[derive(Default)]
pub struct Net {
    faults: watch::Sender<Faults>,
    hosts: Arc<Mutex<BTreeMap<String, (u64, SocketAddr)>>>,
}

impl Net {
    /// A new address, at which nothing answers yet.
    pub async fn address(&self) -> String {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let (hosts, faults, key) = (self.hosts.clone(), self.faults.subscribe(), address.clone());
        tokio::spawn(async move {
            while let Ok((caller, _)) = listener.accept().await {
                if let Some(&host) = hosts.lock().get(&key) {
                    tokio::spawn(relay(caller, host, faults.clone()));
                }
            }
        });
        address
    }

    /// The listener to which an address leads from now on.
    pub async fn plug(&self, address: &str, id: u64) -> TcpListener {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        self.hosts.lock().insert(address.to_owned(), (id, listener.local_addr().unwrap()));
        listener
    }

    pub fn unplug(&self, address: &str) {
        self.hosts.lock().remove(address);
    }

    pub fn fail(&self, from: u64, to: u64, fault: Fault) {
        self.faults.send_modify(|faults| faults.extend([((from, to), fault)]));
    }

    /// To the others, the node looks frozen.
    pub fn isolate(&self, id: u64) {
        for other in (1..10).filter(|&other| other != id) {
            self.fail(id, other, Fault::Hold);
            self.fail(other, id, Fault::Hold);
        }
    }

    pub fn heal(&self) {
        self.faults.send_replace(Faults::new());
    }
}

async fn relay(
    mut caller: TcpStream,
    (to, host): (u64, SocketAddr),
    faults: watch::Receiver<Faults>,
) -> io::Result<()> {
    let mut callee = TcpStream::connect(host).await?;
    caller.set_nodelay(true)?;
    callee.set_nodelay(true)?;
    let ((mut calls, to_caller), (answers, to_callee)) = (caller.split(), callee.split());
    // The first `id` on a connection is its caller's, and the tests' ids fit in one byte.
    let mut start = Vec::new();
    let from = loop {
        if let Some(field) = start.windows(4).find(|bytes: &&[u8]| bytes.starts_with(b"\xa2id")) {
            break u64::from(field[3]);
        }
        if calls.read_buf(&mut start).await? == 0 {
            return Ok(());
        }
    };
    tokio::select! {
        ended = pump(start, calls, to_callee, faults.clone(), (from, to), false) => ended,
        ended = pump(Vec::new(), answers, to_caller, faults, (from, to), true) => ended,
    }
}

async fn pump(
    mut bytes: Vec<u8>,
    mut source: ReadHalf<'_>,
    mut sink: WriteHalf<'_>,
    mut faults: watch::Receiver<Faults>,
    pair: (u64, u64),
    answers: bool,
) -> io::Result<()> {
    bytes.reserve(64 << 10);
    while !bytes.is_empty() || source.read_buf(&mut bytes).await? > 0 {
        let moving = faults.wait_for(|faults| faults.get(&pair) != Some(&Fault::Hold)).await;
        if moving.map_err(io::Error::other)?.contains_key(&pair) && answers {
            break;
        }
        sink.write_all(&bytes).await?;
        bytes.clear();
    }
    Ok(())
}
