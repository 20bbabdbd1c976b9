//! A Python script that holds a peer, and is spoken to in lines of JSON.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};

use anyhow::{Context, Result, anyhow, ensure};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::answer::Rows;
use crate::data::utf8;

/// Dropping it closes the script's input, and waits until the script has stopped its peer.
pub struct Driver {
    child: Child,
    output: BufReader<ChildStdout>,
}

impl Driver {
    pub fn start(python: &Path, script: &str, arguments: &[&str]) -> Result<Self> {
        let mut command = Command::new(python);
        command.args(["-I", "-B", "-c", script]).args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn().with_context(|| format!("cannot run {}", python.display()))?;
        let output = BufReader::new(child.stdout.take().context("the driver has no output")?);
        Ok(Self { child, output })
    }

    pub fn read<T: DeserializeOwned>(&mut self) -> Result<T> {
        let mut line = String::new();
        ensure!(self.output.read_line(&mut line)? > 0, "the peer's driver ended with {}", self.child.wait()?);
        serde_json::from_str(&line).with_context(|| format!("the peer's driver printed {line:?}"))
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        // It cannot fail on a child of ours.
        let _ = self.child.wait();
    }
}

/// A database in the driver's process, which does the timing, so that the pipe costs the peer nothing.
pub struct Session {
    driver: Driver,
    pub version: String,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Reply {
    Answer { seconds: f64, rows: Rows },
    Failure { error: String },
}

impl Session {
    pub fn open(python: &Path, engine: &str, path: &Path) -> Result<Self> {
        let mut driver = Driver::start(python, include_str!("sql_driver.py"), &[engine, utf8(path)?])?;
        Ok(Self { version: driver.read()?, driver })
    }

    pub fn execute(&mut self, sql: &str) -> Result<(f64, Rows)> {
        let input = self.driver.child.stdin.as_mut().context("the peer's driver has ended")?;
        input.write_all(format!("{}\n", serde_json::to_string(sql)?).as_bytes())?;
        match self.driver.read()? {
            Reply::Answer { seconds, rows } => Ok((seconds, rows)),
            Reply::Failure { error } => Err(anyhow!(error)),
        }
    }

    /// The answer to a query for one count.
    pub fn number(&mut self, sql: &str) -> Result<u64> {
        let (_, rows) = self.execute(sql)?;
        rows.first().and_then(|row| row.first()?.as_u64()).with_context(|| format!("{sql} gave {rows:?}"))
    }
}

/// A path as a string of SQL.
pub fn quoted(path: &Path) -> Result<String> {
    Ok(format!("'{}'", utf8(path)?.replace('\'', "''")))
}
