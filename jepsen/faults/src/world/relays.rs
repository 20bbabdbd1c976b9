//! A network that needs no privileges: each peer port is behind a relay on loopback.
//!
//! What a trouble holds back is delivered once that ends, as TCP would.

use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use dolmen_jepsen::Port;
use parking_lot::{Condvar, Mutex};

use super::MACHINES;
use super::network::{Network, Place, Trouble};

pub struct Relays {
    /// Each machine's place, and what keeps its ports for it.
    places: Vec<([SocketAddr; 3], [Port; 2])>,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    healed: Condvar,
}

#[derive(Default)]
struct State {
    /// Each with whether it has met any traffic.
    troubles: Vec<((usize, usize, Trouble), bool)>,
    is_dropped: bool,
}

/// The address that the shim gives a machine's connections.
fn source(machine: usize) -> Ipv4Addr {
    Ipv4Addr::new(127, 0, 1, machine as u8 + 1)
}

impl Relays {
    pub fn new() -> Result<Self> {
        let mut relays = Self { places: Vec::new(), shared: Arc::default() };
        for to in 0..MACHINES {
            let (listener, ports) =
                (TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?, [Port::reserve()?, Port::reserve()?]);
            let (http, peer) = (ports[0].to_string().parse()?, ports[1].to_string().parse()?);
            relays.places.push(([http, peer, listener.local_addr()?], ports));
            let shared = relays.shared.clone();
            thread::spawn(move || {
                for caller in listener.incoming().flatten().take_while(|_| !shared.state.lock().is_dropped) {
                    let shared = shared.clone();
                    thread::spawn(move || shared.serve(caller, to, peer));
                }
            });
        }
        Ok(relays)
    }
}

impl Network for Relays {
    fn place(&self, machine: usize) -> Place {
        let [http, peer, advertised] = self.places[machine].0;
        Place { http, peer, advertised }
    }

    fn command(&self, machine: usize, program: &Path) -> Command {
        let mut command = Command::new(program);
        command.env(dolmen_shim::SOURCE_VARIABLE, source(machine).to_string());
        command
    }

    fn disturb(&mut self, from: usize, to: usize, trouble: Trouble) -> Result<()> {
        self.shared.state.lock().troubles.push(((from, to, trouble), false));
        Ok(())
    }

    fn heal(&mut self) -> Result<Vec<(usize, usize, Trouble)>> {
        let troubles = std::mem::take(&mut self.shared.state.lock().troubles);
        self.shared.healed.notify_all();
        Ok(troubles.into_iter().filter_map(|(trouble, is_met)| is_met.then_some(trouble)).collect())
    }
}

impl Drop for Relays {
    fn drop(&mut self) {
        let _ = self.heal();
        self.shared.state.lock().is_dropped = true;
        // Only a connection wakes a listener.
        self.places.iter().for_each(|([.., relay], _)| _ = TcpStream::connect(relay));
    }
}

impl Shared {
    fn serve(&self, caller: TcpStream, to: usize, target: SocketAddr) -> io::Result<()> {
        let address = caller.peer_addr()?.ip();
        let from = (0..MACHINES).find(|&machine| IpAddr::from(source(machine)) == address);
        let link = (from.ok_or(io::ErrorKind::PermissionDenied)?, to);
        self.admit(link, false)?;
        let ends = [caller, TcpStream::connect(target)?];
        let relay = |from: usize| {
            if self.relay(&ends[from], &ends[1 - from], link, from == 1).is_err() {
                ends.iter().for_each(|end| _ = end.shutdown(Shutdown::Both));
            }
        };
        thread::scope(|scope| {
            scope.spawn(|| relay(0));
            relay(1);
        });
        Ok(())
    }

    fn relay(
        &self,
        mut from: &TcpStream,
        mut to: &TcpStream,
        link: (usize, usize),
        is_answer: bool,
    ) -> io::Result<()> {
        to.set_nodelay(true)?;
        let mut buffer = vec![0; 64 << 10];
        loop {
            let read = from.read(&mut buffer);
            // Even the news that the other end has gone must cross the network.
            self.admit(link, is_answer)?;
            match read? {
                0 => return to.shutdown(Shutdown::Write),
                length => to.write_all(&buffer[..length])?,
            }
        }
    }

    /// Waits for as long as the link's troubles hold some bytes back. An error breaks their connection.
    fn admit(&self, link: (usize, usize), is_answer: bool) -> io::Result<()> {
        let (mut state, mut delay) = (self.state.lock(), Duration::ZERO);
        loop {
            let mut is_held = false;
            for ((.., trouble), is_met) in
                state.troubles.iter_mut().filter(|((from, to, _), _)| (*from, *to) == link)
            {
                match *trouble {
                    Trouble::Mute if !is_answer => continue,
                    Trouble::Cut | Trouble::Mute => is_held = true,
                    Trouble::Delay(most) => delay += most.mul_f32(fastrand::f32()),
                    Trouble::Lossy => match fastrand::u8(..50) {
                        0 => return Err(io::ErrorKind::ConnectionReset.into()),
                        1..=4 => delay += Duration::from_millis(200 << fastrand::u8(..3)),
                        _ => continue,
                    },
                }
                *is_met = true;
            }
            if !is_held {
                break;
            }
            self.healed.wait(&mut state);
        }
        drop(state);
        thread::sleep(delay);
        Ok(())
    }
}
