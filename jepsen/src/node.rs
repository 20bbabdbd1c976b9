//! One `dolmen serve` process.

use std::fs;
use std::io::{self, BufRead, BufReader};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, ExitStatus, Stdio};
use std::sync::mpsc;
use std::thread;

use anyhow::{Context, Result, anyhow, bail};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;

use crate::Client;
use crate::wait::{PATIENCE, poll};

const READY_PREFIX: &str = "dolmen is ready at ";

/// A running server. Dropping it kills the process, and prints its log if a test is failing.
pub struct Node {
    process: Process,
    url: String,
}

impl Node {
    /// Starts a server on a free loopback port and waits until it can serve. If it does not get
    /// that far, the error holds its exit status and its log.
    pub fn start(binary: &Path, data_dir: &Path, extra_args: &[&str]) -> Result<Self> {
        let parent = data_dir.parent().context("the data directory has no parent to keep the log in")?;
        let log = fs::create_dir_all(parent)
            .and_then(|()| tempfile::Builder::new().prefix("dolmen-").suffix(".log").tempfile_in(parent))
            .with_context(|| format!("cannot create a log file in {}", parent.display()))?;
        let mut child = Command::new(binary)
            .args(["serve", "--data-dir"])
            .arg(data_dir)
            .args(["--listen", "127.0.0.1:0"])
            .args(extra_args)
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(log.reopen()?)
            .spawn()
            .with_context(|| format!("cannot run {}", binary.display()))?;
        let stdout = child.stdout.take().expect("stdout is piped");
        let mut process = Process { child, log };

        match process.await_url(stdout) {
            Ok(url) => Ok(Self { process, url }),
            Err(error) => bail!("{} did not start: {error}; its log:\n{}", binary.display(), process.log()),
        }
    }

    /// Such as `http://127.0.0.1:41234`.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// The id of the process.
    pub fn pid(&self) -> u32 {
        self.process.child.id()
    }

    /// A new client of this node, with connections of its own.
    pub fn client(&self) -> Client {
        Client::new(&self.url)
    }

    /// What the process has written to stderr so far.
    pub fn log(&self) -> String {
        self.process.log()
    }

    /// Sends SIGKILL and waits for the process to end, so that its directory is free on return.
    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// Sends SIGTERM and waits for the process to end.
    pub fn stop(&mut self) -> Result<ExitStatus> {
        // Once a process has been waited for, its id may be another's.
        if self.process.child.try_wait()?.is_none() {
            kill_process(Pid::from_child(&self.process.child), Signal::TERM)?;
        }
        self.process.await_exit()
    }
}

struct Process {
    child: Child,
    log: NamedTempFile,
}

impl Process {
    fn await_url(&mut self, stdout: ChildStdout) -> Result<String> {
        // On a thread, because reading a pipe has no deadline.
        let (sender, first_line) = mpsc::channel();
        thread::spawn(move || {
            let (mut stdout, mut line) = (BufReader::new(stdout), String::new());
            let _ = sender.send(stdout.read_line(&mut line).map(|_| line));
            // The server must never find its stdout closed or full.
            let _ = io::copy(&mut stdout, &mut io::sink());
        });
        let line =
            first_line.recv_timeout(PATIENCE).map_err(|_| anyhow!("not ready after {PATIENCE:?}"))??;
        if line.is_empty() {
            bail!("it ended with {}", self.await_exit()?);
        }
        let url = line.trim_end().strip_prefix(READY_PREFIX);
        url.map(str::to_owned).with_context(|| format!("it printed {line:?} instead of its address"))
    }

    fn await_exit(&mut self) -> Result<ExitStatus> {
        poll("the server to exit", PATIENCE, || Ok(self.child.try_wait()?))
    }

    fn kill(&mut self) {
        // Neither can fail on a child of ours, whether it is running or has ended.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    fn log(&self) -> String {
        match fs::read(self.log.path()) {
            Ok(bytes) => String::from_utf8_lossy(&bytes).into_owned(),
            Err(error) => format!("(cannot read {}: {error})", self.log.path().display()),
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if thread::panicking() {
            eprintln!("--- log of dolmen process {} ---\n{}", self.child.id(), self.log());
        }
    }
}
