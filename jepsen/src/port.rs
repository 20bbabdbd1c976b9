//! Loopback ports that stay free while their process is down.

use std::fmt;
use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::ops::Range;

use anyhow::{Context, Result};

/// Below the ports that systems pick for outgoing connections and for port 0.
const PORTS: Range<u16> = 20_000..32_000;

/// A TCP port on 127.0.0.1 that no other `Port`, in any process, has. It displays as `HOST:PORT`.
#[derive(Debug)]
pub struct Port {
    number: u16,
    /// The UDP port of the same number is the lock.
    _lock: UdpSocket,
}

impl Port {
    /// Finds a free one.
    pub fn reserve() -> Result<Self> {
        let try_port = |number| {
            let lock = UdpSocket::bind((Ipv4Addr::LOCALHOST, number)).ok()?;
            TcpListener::bind((Ipv4Addr::LOCALHOST, number)).ok().map(|_| Self { number, _lock: lock })
        };
        // At random, so that a port is not given out again while its last user's peers still call it.
        std::iter::repeat_with(|| fastrand::u16(PORTS))
            .take(1000)
            .find_map(try_port)
            .context("no port is free")
    }
}

impl fmt::Display for Port {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:{}", Ipv4Addr::LOCALHOST, self.number)
    }
}
