//! One machine's process, and its log across restarts.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Instant;

use anyhow::{Context, Result};
use dolmen_shim::Home;
use rustix::process::{Pid, Signal, kill_process};

pub struct Machine {
    pub home: Home,
    /// Whether it is started again when it ends, as a service would be.
    pub should_run: bool,
    /// Whether a fault may make it end by itself.
    pub may_exit: bool,
    pub started_at: Instant,
    log: PathBuf,
    process: Option<Child>,
}

impl Machine {
    pub fn new(home: Home, log: PathBuf) -> Self {
        Self { home, should_run: false, may_exit: false, started_at: Instant::now(), log, process: None }
    }

    pub fn data_dir(&self) -> PathBuf {
        self.home.disk().join("data")
    }

    pub fn pid(&self) -> Option<u32> {
        self.process.as_ref().map(Child::id)
    }

    pub fn start(&mut self, mut command: Command) -> Result<()> {
        let log = File::options().create(true).append(true).open(&self.log)?;
        let process = command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log).spawn();
        self.process = Some(process.with_context(|| format!("cannot run {command:?}"))?);
        self.started_at = Instant::now();
        Ok(())
    }

    /// Tells whether there was a process.
    pub fn signal(&self, signal: Signal) -> bool {
        self.process.as_ref().is_some_and(|it| kill_process(Pid::from_child(it), signal).is_ok())
    }

    /// It stays down until it [should run](Self::should_run) again. Tells whether there was a process.
    pub fn kill(&mut self) -> bool {
        self.should_run = false;
        self.process.take().is_some_and(|mut process| process.kill().and_then(|()| process.wait()).is_ok())
    }

    /// How its process ended, if it has just done so by itself.
    pub fn reap(&mut self) -> Result<Option<ExitStatus>> {
        let status = self.process.as_mut().map(Child::try_wait).transpose()?.flatten();
        self.process.take_if(|_| status.is_some());
        Ok(status)
    }

    /// Adds a line of the harness's own to its log.
    pub fn note(&self, line: &str) {
        let _ = File::options()
            .create(true)
            .append(true)
            .open(&self.log)
            .map(|mut log| writeln!(log, "=== {line}"));
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into()
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        self.kill();
    }
}
