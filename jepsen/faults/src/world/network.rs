//! What lies between the machines' peer ports.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::Result;

/// What befalls the connections that one machine opens to another.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Trouble {
    /// Nothing gets through.
    Cut,
    /// Requests arrive, and their answers do not.
    Mute,
    /// Some packets are lost.
    Lossy,
    /// Everything is late by up to this.
    Delay(Duration),
}

/// Where a machine listens.
pub struct Place {
    pub http: SocketAddr,
    pub peer: SocketAddr,
    /// Where its peers call it.
    pub advertised: SocketAddr,
}

pub trait Network {
    fn place(&self, machine: usize) -> Place;

    /// A command that runs a program as that machine.
    fn command(&self, machine: usize, program: &Path) -> Command;

    /// Adds to the troubles that there are.
    fn disturb(&mut self, from: usize, to: usize, trouble: Trouble) -> Result<()>;

    /// Ends all troubles, and returns those that have met any traffic.
    fn heal(&mut self) -> Result<Vec<(usize, usize, Trouble)>>;
}
