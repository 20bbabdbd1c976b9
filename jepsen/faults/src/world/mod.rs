//! Three machines that make a cluster, a spare one, and what they are connected to.

mod api;
pub mod disk;
mod machine;
mod namespaces;
mod network;
mod relays;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
pub use api::{Answer, Api, NoAnswer};
use dolmen_jepsen::S3;
use dolmen_shim::Home;
use machine::Machine;
use network::Network;
pub use network::Trouble;
use tempfile::TempDir;

use crate::check::{Anomaly, Kind};
use crate::plan::Plan;

pub const MACHINES: usize = 4;
pub const FOUNDERS: usize = 3;
/// Where in the bucket the cluster's deep storage is.
pub const S3_PREFIX: &str = "cluster";
const SHIM: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/libshim.so"));
const RESTART_AFTER: Duration = Duration::from_secs(1);
const LOOK_EVERY: Duration = Duration::from_millis(20);

pub struct World {
    pub machines: Vec<Machine>,
    pub network: Box<dyn Network>,
    pub api: Arc<Api>,
    pub s3: Option<S3>,
    binary: PathBuf,
    flags: Vec<String>,
    dir: TempDir,
}

impl World {
    /// The founders start at the first [wait](Self::wait). Their logs go to `out`.
    pub fn new(binary: &Path, plan: &Plan, out: &Path) -> Result<Self> {
        let network: Box<dyn Network> = match plan.uses_namespaces {
            true => Box::new(namespaces::Namespaces::new()?),
            false => Box::new(relays::Relays::new()?),
        };
        let addresses = (0..MACHINES).map(|machine| network.place(machine).http).collect();
        let mut world = Self {
            machines: Vec::new(),
            network,
            api: Api::new(addresses, (0..FOUNDERS).collect()).into(),
            s3: plan.uses_s3.then(S3::start).transpose()?,
            binary: binary.into(),
            flags: plan.flags(),
            dir: tempfile::Builder::new().prefix("disks-").tempdir_in(out.canonicalize()?)?,
        };
        fs::write(world.dir.path().join("shim.so"), SHIM)?;
        fs::write(world.dir.path().join("planted"), plan.planted.unwrap_or_default())?;
        for number in 0..MACHINES {
            let home = Home(world.dir.path().join(number.to_string()));
            disk::wipe(&home)?;
            world.machines.push(Machine::new(home, out.join(format!("machine-{number}.log"))));
            world.machines[number].should_run = number < FOUNDERS;
        }
        Ok(world)
    }

    /// The directory that a test build of the node obeys.
    pub fn sabotage(&self) -> &Path {
        self.dir.path()
    }

    /// Leaves the machines' disks where they are, for a look.
    pub fn keep_disks(&mut self) {
        self.dir.disable_cleanup(true);
    }

    /// Keeps the machines running until `look` finds something, or `limit` has passed.
    pub fn wait<T>(
        &mut self,
        limit: Duration,
        mut look: impl FnMut(&mut Self) -> Option<T>,
    ) -> Result<Option<T>> {
        let began = Instant::now();
        loop {
            (0..MACHINES).try_for_each(|machine| self.tend(machine))?;
            match look(self) {
                None if began.elapsed() < limit => sleep(LOOK_EVERY.max(began.elapsed() / 20).min(limit)),
                found => return Ok(found),
            }
        }
    }

    pub fn pass(&mut self, time: Duration) -> Result<()> {
        self.wait(time, |_| None::<()>).map(drop)
    }

    fn tend(&mut self, number: usize) -> Result<()> {
        let machine = &mut self.machines[number];
        if let Some(status) = machine.reap()? {
            let log = machine.log();
            machine.note(&format!("ended with {status}"));
            if !machine.may_exit {
                let last = log.lines().next_back().unwrap_or_default();
                return Err(Anomaly::new(
                    Kind::Crashed,
                    format!("machine {number} ended with {status}: {last}"),
                )
                .into());
            }
        }
        let is_rested = machine.started_at.elapsed() >= RESTART_AFTER;
        if machine.should_run && machine.pid().is_none() && is_rested { self.start(number) } else { Ok(()) }
    }

    fn start(&mut self, number: usize) -> Result<()> {
        let (place, machine) = (self.network.place(number), &self.machines[number]);
        let peers =
            self.api.members().into_iter().map(|member| self.network.place(member).advertised.to_string());
        let mut command = self.network.command(number, &self.binary);
        command.arg("serve").arg("--data-dir").arg(machine.data_dir()).args(&self.flags).args([
            format!("--listen={}", place.http),
            format!("--peer-listen={}", place.peer),
            format!("--peer-advertise={}", place.advertised),
            format!("--peers={}", peers.collect::<Vec<_>>().join(",")),
        ]);
        command.args((!place.http.ip().is_loopback()).then_some("--insecure"));
        if let Some(s3) = &self.s3 {
            command.args(["--deep-storage", &s3.url(S3_PREFIX)]).envs(s3.env());
        }
        command
            .env("LD_PRELOAD", self.dir.path().join("shim.so"))
            .env(dolmen_shim::HOME_VARIABLE, &machine.home.0);
        command.env("DOLMEN_SABOTAGE", self.sabotage());
        self.machines[number].start(command)
    }

    /// The first panic in each log.
    pub fn panics(&self) -> Vec<Anomaly> {
        let mut found = Vec::new();
        for (number, log) in self.machines.iter().map(Machine::log).enumerate() {
            let pairs = log.lines().zip(log.lines().skip(1).chain([""]));
            let first = pairs.into_iter().find(|(line, _)| line.contains("panicked at"));
            found.extend(
                first.map(|(at, why)| Anomaly::new(Kind::Crashed, format!("machine {number}: {at} {why}"))),
            );
        }
        found
    }
}
