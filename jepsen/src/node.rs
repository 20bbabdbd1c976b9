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

/// A server that may still be waiting for its peers. Dropping it kills the process.
pub struct Starting {
    process: Process,
    stdout: ChildStdout,
}

impl Starting {
    /// Runs a `dolmen serve` command, with its log in `log_dir`.
    pub fn spawn(mut command: Command, log_dir: &Path) -> Result<Self> {
        let log = fs::create_dir_all(log_dir)
            .and_then(|()| tempfile::Builder::new().prefix("dolmen-").suffix(".log").tempfile_in(log_dir))
            .with_context(|| format!("cannot create a log file in {}", log_dir.display()))?;
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(log.reopen()?);
        let mut child =
            command.spawn().with_context(|| format!("cannot run {}", command.get_program().display()))?;
        let stdout = child.stdout.take().expect("stdout is piped");
        Ok(Self { process: Process { child, log }, stdout })
    }

    /// What the process has written to stderr so far.
    pub fn log(&self) -> String {
        self.process.log()
    }

    /// Waits until it can serve. If it does not get that far, the error holds its exit status and its log.
    pub fn ready(mut self) -> Result<Node> {
        match self.process.await_url(self.stdout) {
            Ok(url) => Ok(Node { process: self.process, url }),
            Err(error) => bail!("the node did not start: {error}; its log:\n{}", self.process.log()),
        }
    }
}

impl Node {
    /// Starts a server on a free loopback port and waits until it can serve. If it does not get
    /// that far, the error holds its exit status and its log.
    pub fn start(binary: &Path, data_dir: &Path, extra_args: &[&str]) -> Result<Self> {
        let parent = data_dir.parent().context("the data directory has no parent to keep the log in")?;
        let mut command = Command::new(binary);
        command
            .args(["serve", "--data-dir"])
            .arg(data_dir)
            .args(["--listen", "127.0.0.1:0"])
            .args(extra_args);
        Starting::spawn(command, parent)?.ready()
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
        self.terminate()?;
        self.await_exit()
    }

    /// Sends SIGTERM.
    pub fn terminate(&mut self) -> Result<()> {
        self.signal(Signal::TERM)
    }

    /// Sends SIGSTOP: the node keeps its connections open, and answers nothing.
    pub fn freeze(&mut self) -> Result<()> {
        self.signal(Signal::STOP)
    }

    /// Sends SIGCONT.
    pub fn thaw(&mut self) -> Result<()> {
        self.signal(Signal::CONT)
    }

    /// Waits for the process to end by itself.
    pub fn await_exit(&mut self) -> Result<ExitStatus> {
        self.process.await_exit()
    }

    fn signal(&mut self, signal: Signal) -> Result<()> {
        // Once a process has been waited for, its id may be another's.
        if self.process.child.try_wait()?.is_none() {
            kill_process(Pid::from_child(&self.process.child), signal)?;
        }
        Ok(())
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
