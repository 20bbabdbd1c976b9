//! A network for root: each machine has a network namespace, in which nftables drops real packets.
//!
//! The harness must itself be in a namespace that has only loopback, so that nothing can leave. The machines
//! reach its 127.0.0.1, where Kafka and S3 are, over the bridge. Each namespace ends with the harness.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use dolmen_jepsen::wait_until;

use super::MACHINES;
use super::network::{Network, Place, Trouble};

const HTTP_PORT: u16 = 8888;
const PEER_PORT: u16 = 8889;
/// Packets that only acknowledge, or open a connection, are no longer than this.
const EMPTY_PACKET_BYTES: usize = 80;
const LOST_PERCENT: u8 = 10;

const HUB: &str = "
ip link set lo up
ip link add name hub type bridge
ip address add 10.77.0.1/24 dev hub
ip link set hub up
echo 1 >/proc/sys/net/ipv4/conf/hub/route_localnet";

/// Its argument is its address.
const MACHINE: &str = "
ip link set lo up
ip address del 127.0.0.1/8 dev lo
echo 1 >/proc/sys/net/ipv4/conf/eth0/route_localnet
ip address add $1/24 dev eth0
ip link set eth0 up
ip route add 127.0.0.1 via 10.77.0.1
nft add table ip faults
nft add chain ip faults input '{ type filter hook input priority 0; }'";

pub struct Namespaces {
    /// For each machine, a process that only keeps its namespace.
    holders: Vec<Child>,
    troubles: Vec<(usize, usize, Trouble)>,
}

fn address(machine: usize) -> Ipv4Addr {
    Ipv4Addr::new(10, 77, 0, machine as u8 + 10)
}

fn run(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(output.status.success(), "{command:?} failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

fn shell(script: &str) -> Result<String> {
    run(Command::new("sh").args(["-ec", script]))
}

impl Namespaces {
    pub fn new() -> Result<Self> {
        let links = shell("ip -oneline link")?;
        ensure!(
            links.lines().count() == 1,
            "namespaces need a network with only loopback; use `make jepsen`"
        );
        let mut network = Self { holders: Vec::new(), troubles: Vec::new() };
        shell(HUB)?;
        let own = fs::read_link("/proc/self/ns/net")?;
        for machine in 0..MACHINES {
            let holder = Command::new("unshare").args(["--net", "cat"]).stdin(Stdio::piped()).spawn()?;
            let pid = holder.id();
            network.holders.push(holder);
            wait_until("a namespace", || {
                fs::read_link(format!("/proc/{pid}/ns/net")).is_ok_and(|it| it != own)
            })?;
            shell(&format!(
                "ip link add name port{machine} type veth peer name eth0 netns {pid}; ip link set port{machine} master hub up"
            ))?;
            run(network.command(machine, "sh".as_ref()).args([
                "-ec",
                MACHINE,
                "sh",
                &address(machine).to_string(),
            ]))?;
        }
        Ok(network)
    }

    fn nft(&self, machine: usize, commands: &str) -> Result<String> {
        run(self.command(machine, "nft".as_ref()).arg(commands))
    }
}

impl Network for Namespaces {
    fn place(&self, machine: usize) -> Place {
        let [http, peer] = [HTTP_PORT, PEER_PORT].map(|port| SocketAddr::from((address(machine), port)));
        Place { http, peer, advertised: peer }
    }

    fn command(&self, machine: usize, program: &Path) -> Command {
        let mut command = Command::new("nsenter");
        command.args(["--net", "--target", &self.holders[machine].id().to_string()]).arg(program);
        command
    }

    /// Packets are dropped where they arrive, as a sender would be told at once.
    fn disturb(&mut self, from: usize, to: usize, trouble: Trouble) -> Result<()> {
        let which = match trouble {
            Trouble::Cut => String::new(),
            Trouble::Mute => format!("ip length > {EMPTY_PACKET_BYTES}"),
            Trouble::Lossy => format!("numgen random mod 100 < {LOST_PERCENT}"),
            Trouble::Delay(_) => bail!("nftables cannot delay packets; use relays"),
        };
        let number = self.troubles.len();
        let rule = |sender: usize, port: &str| {
            let packets = format!("ip saddr {} tcp {port} {PEER_PORT} {which}", address(sender));
            format!("add rule ip faults input {packets} counter drop comment \"trouble {number}\"")
        };
        self.nft(from, &rule(to, "sport"))?;
        if trouble != Trouble::Mute {
            self.nft(to, &rule(from, "dport"))?;
        }
        self.troubles.push((from, to, trouble));
        Ok(())
    }

    fn heal(&mut self) -> Result<Vec<(usize, usize, Trouble)>> {
        let mut rules = String::new();
        for machine in (0..MACHINES).filter(|_| !self.troubles.is_empty()) {
            rules += &self.nft(machine, "list chain ip faults input")?;
            self.nft(machine, "flush chain ip faults input")?;
        }
        let is_met = |number: &usize| {
            rules
                .lines()
                .any(|rule| rule.contains(&format!("\"trouble {number}\"")) && !rule.contains("packets 0 "))
        };
        Ok(self.troubles.drain(..).enumerate().filter(|(number, _)| is_met(number)).map(|it| it.1).collect())
    }
}

impl Drop for Namespaces {
    fn drop(&mut self) {
        // At once, as the kernel takes its time over a namespace's links.
        (0..self.holders.len()).for_each(|machine| _ = shell(&format!("ip link delete port{machine}")));
        let _ = shell("ip link delete hub");
        for holder in &mut self.holders {
            let _ = holder.kill().and_then(|()| holder.wait());
        }
    }
}
