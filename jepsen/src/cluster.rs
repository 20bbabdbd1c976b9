//! Several `dolmen serve` processes that make one cluster.

use std::fs;
use std::ops::{Index, IndexMut};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tempfile::TempDir;

use crate::wait::{PATIENCE, poll};
use crate::{Client, Node, Port, Starting};

/// A place where a node runs: a directory, two ports and a command, all of which outlast the process.
pub struct Host {
    /// The flags after its directory and addresses, `--peers` among them. They count from its next start.
    pub flags: Vec<String>,
    /// Its environment, beyond that of the tests.
    pub env: Vec<(String, String)>,
    /// The `Authorization` header of its clients.
    pub authorization: Option<String>,
    /// Its `--listen`.
    pub http: Port,
    /// Its `--peer-listen`.
    pub peer: Port,
    /// Its `--data-dir`.
    pub data_dir: PathBuf,
    binary: PathBuf,
    node: Option<Node>,
    is_frozen: bool,
}

impl Host {
    /// Such as `http://127.0.0.1:21234`.
    pub fn url(&self) -> String {
        format!("http://{}", self.http)
    }

    /// A new client, with connections of its own.
    pub fn client(&self) -> Client {
        Client::with_authorization(&self.url(), self.authorization.as_deref())
    }

    /// Whether it has a process that is not frozen.
    pub fn is_running(&self) -> bool {
        self.node.is_some() && !self.is_frozen
    }

    /// Its process.
    pub fn node(&mut self) -> Result<&mut Node> {
        self.node.as_mut().context("the host has no process")
    }

    /// Runs its command, and does not wait.
    pub fn spawn(&self) -> Result<Starting> {
        let mut command = Command::new(&self.binary);
        command.args(["serve", "--data-dir"]).arg(&self.data_dir);
        command.args(["--listen", &self.http.to_string(), "--peer-listen", &self.peer.to_string()]);
        command.args(&self.flags).envs(self.env.iter().cloned());
        Starting::spawn(command, self.data_dir.parent().context("the data directory has no parent")?)
    }

    /// Waits until a process from [`spawn`](Self::spawn) can serve, and makes it the host's.
    pub fn adopt(&mut self, starting: Starting) -> Result<()> {
        self.node = Some(starting.ready()?);
        Ok(())
    }

    /// Kills its process, if it has one, and starts another.
    pub fn start(&mut self) -> Result<()> {
        self.kill();
        self.adopt(self.spawn()?)
    }

    /// SIGKILL.
    pub fn kill(&mut self) {
        (self.node, self.is_frozen) = (None, false);
    }

    /// SIGTERM, and a wait for the end.
    pub fn stop(&mut self) -> Result<ExitStatus> {
        self.node()?.terminate()?;
        self.await_exit()
    }

    /// Waits for its process to end by itself.
    pub fn await_exit(&mut self) -> Result<ExitStatus> {
        self.node.take().context("the host has no process")?.await_exit()
    }

    /// SIGSTOP.
    pub fn freeze(&mut self) -> Result<()> {
        self.is_frozen = true;
        self.node()?.freeze()
    }

    /// SIGCONT.
    pub fn thaw(&mut self) -> Result<()> {
        self.is_frozen = false;
        self.node()?.thaw()
    }

    /// Kills its process and deletes its data directory.
    pub fn wipe(&mut self) -> Result<()> {
        self.kill();
        Ok(fs::remove_dir_all(&self.data_dir)?)
    }

    /// The id in its data directory.
    pub fn id(&self) -> Result<u64> {
        let identity: Value = serde_json::from_slice(&fs::read(self.data_dir.join("node.json"))?)?;
        identity["node_id"].as_u64().context("node.json has no id")
    }

    /// The sorted names of its segment files.
    pub fn files(&self) -> Result<Vec<String>> {
        let entries = fs::read_dir(self.data_dir.join("segments"))?;
        let mut names: Vec<String> = entries
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect::<Result<_>>()?;
        names.sort();
        Ok(names)
    }
}

/// Hosts on loopback, by index. Dropping it kills their processes and deletes their directories.
pub struct Cluster {
    /// The founders come first.
    pub hosts: Vec<Host>,
    binary: PathBuf,
    /// What every host's flags start with.
    common: Vec<String>,
    dir: TempDir,
}

impl Cluster {
    /// Starts `count` founders with the same flags, and waits until all is well.
    pub fn start(binary: &Path, count: usize, flags: &[&str]) -> Result<Self> {
        let mut cluster = Self::lay_out(binary, flags, &vec![&[][..]; count])?;
        cluster.start_all().and_then(|()| cluster.await_healthy()).map(|_| cluster)
    }

    /// A founder for each list in `own`, with `common` and those flags. None is started.
    pub fn lay_out(binary: &Path, common: &[&str], own: &[&[&str]]) -> Result<Self> {
        Self::lay_out_in(&std::env::temp_dir(), binary, common, own)
    }

    /// Like [`lay_out`](Self::lay_out), with the hosts' directories somewhere under `parent`.
    pub fn lay_out_in(parent: &Path, binary: &Path, common: &[&str], own: &[&[&str]]) -> Result<Self> {
        let common = common.iter().map(ToString::to_string).collect();
        let mut cluster =
            Self { hosts: Vec::new(), binary: binary.into(), common, dir: TempDir::new_in(parent)? };
        own.iter().try_for_each(|flags| cluster.add(flags).map(drop))?;
        let peers: Vec<String> = cluster.hosts.iter().map(|host| host.peer.to_string()).collect();
        let flag = format!("--peers={}", peers.join(","));
        cluster.hosts.iter_mut().for_each(|host| host.flags.push(flag.clone()));
        cluster.common.push(flag);
        Ok(cluster)
    }

    /// Lays out a further host, which joins when it is started, and returns its index.
    pub fn add(&mut self, flags: &[&str]) -> Result<usize> {
        self.hosts.push(Host {
            flags: self.common.iter().cloned().chain(flags.iter().map(ToString::to_string)).collect(),
            env: self.hosts.first().map_or_else(Vec::new, |first| first.env.clone()),
            authorization: self.hosts.first().and_then(|first| first.authorization.clone()),
            http: Port::reserve()?,
            peer: Port::reserve()?,
            data_dir: self.path(&format!("host-{}", self.hosts.len())),
            binary: self.binary.clone(),
            node: None,
            is_frozen: false,
        });
        Ok(self.hosts.len() - 1)
    }

    /// Starts every host that has no process, all at once.
    pub fn start_all(&mut self) -> Result<()> {
        let stopped = self.hosts.iter_mut().filter(|host| host.node.is_none());
        let starting: Vec<_> = stopped.map(|host| Ok((host.spawn()?, host))).collect::<Result<_>>()?;
        starting.into_iter().try_for_each(|(starting, host)| host.adopt(starting))
    }

    /// A path beside the data directories.
    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// The hosts that can answer.
    pub fn running(&self) -> impl Iterator<Item = &Host> {
        self.hosts.iter().filter(|host| host.is_running())
    }

    /// Waits until `/dolmen/v1/cluster` meets a condition on every running host, and returns one of those.
    pub fn await_status(&self, what: &str, holds: impl Fn(&Value) -> bool) -> Result<Value> {
        let (clients, mut last) = (self.running().map(Host::client).collect::<Vec<_>>(), Value::Null);
        ensure!(!clients.is_empty(), "no host is running");
        let waited = poll(what, PATIENCE, || {
            for client in &clients {
                last = client.get("/dolmen/v1/cluster")?.1;
                if !holds(&last) {
                    return Ok(None);
                }
            }
            Ok(Some(()))
        });
        waited.with_context(|| format!("the last status was {last}")).map(|()| last)
    }

    /// Waits until the running hosts are the whole cluster, and every segment is as the rules want it.
    pub fn await_healthy(&self) -> Result<Value> {
        let count = self.running().count();
        self.await_status("a healthy cluster", |status| {
            status["healthy"] == true && status["nodes"].as_array().is_some_and(|nodes| nodes.len() == count)
        })
    }

    /// Waits until the cluster is healthy, and no file is on its way to or from a node.
    pub fn await_settled(&self) -> Result<Value> {
        self.await_healthy()?;
        self.await_status("the files to settle", |status| {
            status["healthy"] == true
                && ["fetching", "releasing"].iter().all(|key| status["segments"][key] == 0)
        })
    }

    /// Waits until the running hosts have a leader among them, and returns its index.
    pub fn leader(&self) -> Result<usize> {
        let index = |status: &Value| {
            self.hosts.iter().position(|host| host.is_running() && status["leader"] == host.http.to_string())
        };
        let status =
            self.await_status("a leader", |status| status["quorum"] == true && index(status).is_some())?;
        index(&status).context("there is no leader")
    }
}

impl Index<usize> for Cluster {
    type Output = Host;

    fn index(&self, index: usize) -> &Host {
        &self.hosts[index]
    }
}

impl IndexMut<usize> for Cluster {
    fn index_mut(&mut self, index: usize) -> &mut Host {
        &mut self.hosts[index]
    }
}
