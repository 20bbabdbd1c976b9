//! A TCP proxy on loopback, so that a server can have outages and keep its state.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;

use anyhow::{Context, Result};

/// Passes connections on to one server. Dropping it closes them and its port.
pub struct Proxy {
    address: SocketAddr,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    thawed: Condvar,
}

#[derive(Default)]
struct State {
    fault: Option<Fault>,
    /// A fault to come, and how many bytes may pass before it.
    planned: Option<(Fault, usize)>,
    /// The client's and the server's end of each connection.
    connections: HashMap<usize, Arc<[TcpStream; 2]>>,
    refused: usize,
    is_dropped: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    Cut,
    Frozen,
}

impl Proxy {
    /// Listens on a free port. Nothing need listen at `target` yet.
    pub fn start(target: SocketAddr) -> Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).context("cannot start a proxy")?;
        let proxy = Self { address: listener.local_addr()?, shared: Arc::default() };
        let shared = proxy.shared.clone();
        thread::spawn(move || {
            for (id, client) in listener.incoming().flatten().enumerate() {
                if shared.lock().is_dropped {
                    break;
                }
                let shared = shared.clone();
                thread::spawn(move || shared.serve(id, client, target));
            }
        });
        Ok(proxy)
    }

    /// Where clients connect.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Breaks every connection, and closes new ones at once. The port stays bound, so that no other
    /// test can take it.
    pub fn cut(&self) {
        self.shared.set(&mut self.shared.lock(), Some(Fault::Cut));
    }

    /// Cuts before more than `bytes` further bytes have passed, in both directions together.
    pub fn cut_after(&self, bytes: usize) {
        self.shared.lock().planned = Some((Fault::Cut, bytes));
    }

    /// Like [`cut_after`](Self::cut_after), but connections stay open and carry nothing.
    pub fn freeze_after(&self, bytes: usize) {
        self.shared.lock().planned = Some((Fault::Frozen, bytes));
    }

    /// Ends any fault, and forgets one that is planned.
    pub fn heal(&self) {
        self.shared.set(&mut self.shared.lock(), None);
    }

    /// Whether it is cut or frozen now.
    pub fn is_down(&self) -> bool {
        self.shared.lock().fault.is_some()
    }

    /// How many connections have been turned away while it was cut.
    pub fn refused(&self) -> usize {
        self.shared.lock().refused
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.cut();
        self.shared.lock().is_dropped = true;
        // Only a connection wakes the listener.
        let _ = TcpStream::connect(self.address);
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn set(&self, state: &mut State, fault: Option<Fault>) {
        (state.fault, state.planned) = (fault, None);
        if fault == Some(Fault::Cut) {
            state.connections.drain().for_each(|(_, ends)| close(&ends));
        }
        self.thawed.notify_all();
    }

    fn serve(&self, id: usize, client: TcpStream, target: SocketAddr) {
        let Ok(server) = TcpStream::connect(target) else { return };
        let ends = Arc::new([client, server]);
        {
            let mut state = self.lock();
            if state.fault == Some(Fault::Cut) {
                state.refused += 1;
                return;
            }
            state.connections.insert(id, ends.clone());
        }
        let relay = |from: usize| {
            if self.relay(&ends[from], &ends[1 - from]).is_err() {
                close(&ends);
            }
        };
        thread::scope(|scope| {
            scope.spawn(|| relay(0));
            relay(1);
        });
        self.lock().connections.remove(&id);
    }

    fn relay(&self, mut from: &TcpStream, mut to: &TcpStream) -> io::Result<()> {
        to.set_nodelay(true)?;
        let mut buffer = vec![0; 64 << 10];
        loop {
            let len = from.read(&mut buffer)?;
            self.admit(len);
            if len == 0 {
                return to.shutdown(Shutdown::Write);
            }
            to.write_all(&buffer[..len])?;
        }
    }

    /// Counts bytes towards a planned fault, and waits while frozen.
    fn admit(&self, len: usize) {
        let mut state = self.lock();
        match state.planned {
            Some((fault, left)) if left < len => self.set(&mut state, Some(fault)),
            Some((fault, left)) => state.planned = Some((fault, left - len)),
            None => {}
        }
        drop(self.thawed.wait_while(state, |state| state.fault == Some(Fault::Frozen)));
    }
}

fn close(ends: &[TcpStream; 2]) {
    for end in ends {
        // It fails only if the other side has closed already.
        let _ = end.shutdown(Shutdown::Both);
    }
}
