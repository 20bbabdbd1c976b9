//! Dolmen: a real server with its default settings, loaded and queried over HTTP.

use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Result, anyhow, ensure};
use dolmen_jepsen::{Client, Node};
use serde_json::Value;
use tempfile::TempDir;

use crate::data::Table;
use crate::measure::{Load, disk_usage};

/// Dropping it kills it, and deletes its files.
pub struct Dolmen {
    pub node: Node,
    binary: PathBuf,
    dir: TempDir,
}

impl Dolmen {
    pub fn start(binary: &Path, parent: &Path) -> Result<Self> {
        let dir = tempfile::tempdir_in(parent)?;
        Ok(Self { node: Node::start(binary, &dir.path().join("data"), &[])?, binary: binary.into(), dir })
    }

    /// Its bytes are those of the whole data directory.
    pub fn load(&self, task: &Value) -> Result<Load> {
        let start = Instant::now();
        self.node.client().run_task(task).map_err(|error| self.with_log(&error))?;
        let seconds = start.elapsed().as_secs_f64();
        Ok(Load { seconds, bytes_on_disk: disk_usage(&self.dir.path().join("data"))?.bytes })
    }

    /// Returns when the new process was started.
    pub fn restart(&mut self, flags: &[&str]) -> Result<Instant> {
        let status = self.node.stop()?;
        ensure!(status.success(), self.with_log(&anyhow!("the server ended with {status}")));
        let start = Instant::now();
        self.node = Node::start(&self.binary, &self.dir.path().join("data"), flags)?;
        Ok(start)
    }

    fn with_log(&self, error: &anyhow::Error) -> anyhow::Error {
        anyhow!("{error:#}\nThe server's log:\n{}", self.node.log())
    }
}

/// Makes pushed events get the columns of loaded ones.
pub fn store_schema(client: &Client, table: &Table, segment_granularity: &str) -> Result<()> {
    let path = format!("/dolmen/v1/datasources/{}/schema", table.name);
    let (status, answer) = client.put(&path, &table.schema(segment_granularity))?;
    ensure!(status == 200, "the schema was answered with HTTP {status}: {answer}");
    Ok(())
}

/// Pushes lines of a table's file, as JSON.
pub fn push(client: &Client, table: &Table, lines: &[String]) -> Result<()> {
    let body: String = lines.iter().map(|line| table.to_json(line)).collect();
    let (status, receipt) = client.push(table.name, None, body.as_bytes())?;
    ensure!(receipt["accepted"] == lines.len(), "a push was answered with HTTP {status}: {receipt}");
    Ok(())
}
