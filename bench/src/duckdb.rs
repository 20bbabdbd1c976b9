//! DuckDB's half: a database file with its default settings, driven by a Python script that does
//! the timing, so that starting Python costs DuckDB nothing.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::lineitem::{COLUMNS, DELIMITER, TABLE, TIME_COLUMN, Type};
use crate::measure::{Load, Repeats, Timing, cores, disk_usage};
use crate::queries::Query;

const DRIVER: &str = include_str!("duckdb_driver.py");

pub struct Results {
    pub version: String,
    pub load: Load,
    pub queries: Vec<Timing>,
}

#[derive(Deserialize)]
struct DriverOutput {
    version: String,
    load_seconds: f64,
    queries: Vec<Timing>,
}

pub fn run(
    python: &Path,
    dir: &Path,
    file: &Path,
    sorted: bool,
    queries: &[Query],
    repeats: Repeats,
) -> Result<Results> {
    fs::create_dir(dir)?;
    let work = json!({
        "load": load_statement(utf8(file)?, sorted),
        "queries": queries.iter().map(Query::sql).collect::<Vec<_>>(),
        "repeats": repeats,
    });
    let DriverOutput { version, load_seconds, queries } = drive(python, dir, "queries", &work)?;
    Ok(Results {
        version,
        load: Load { seconds: load_seconds, bytes_on_disk: disk_usage(dir)?.bytes },
        queries,
    })
}

/// A stream of small transactions.
#[derive(Serialize)]
pub struct Inserts {
    pub create: String,
    /// Its parameter is the path of a file.
    pub insert: String,
    /// Gives a count and a sum at the end.
    pub check: String,
    /// They are inserted in order, over and over.
    pub files: Vec<PathBuf>,
    pub connections: usize,
    pub seconds: u64,
}

#[derive(Deserialize)]
pub struct Inserted {
    pub version: String,
    pub batches: usize,
    pub seconds: f64,
    pub cpu_seconds: f64,
    pub check: (u64, u64),
}

pub fn insert(python: &Path, dir: &Path, inserts: &Inserts) -> Result<Inserted> {
    drive(python, dir, "inserts", &serde_json::to_value(inserts)?)
}

fn drive<T: DeserializeOwned>(python: &Path, dir: &Path, kind: &str, work: &Value) -> Result<T> {
    let job = json!({"database": utf8(&dir.join("bench.duckdb"))?, "threads": cores(), kind: work});
    // A list of files can be too long for an argument.
    let job_file = tempfile::NamedTempFile::new()?;
    fs::write(&job_file, job.to_string())?;
    let output = Command::new(python)
        .args(["-I", "-c", DRIVER])
        .stdin(job_file.reopen()?)
        .stderr(Stdio::inherit())
        .output()
        .with_context(|| format!("cannot run {}", python.display()))?;
    ensure!(output.status.success(), "the DuckDB driver ended with {}", output.status);
    serde_json::from_slice(&output.stdout).context("cannot read the DuckDB driver's output")
}

fn utf8(path: &Path) -> Result<&str> {
    path.to_str().with_context(|| format!("{} is not UTF-8", path.display()))
}

fn load_statement(file: &str, sorted: bool) -> String {
    let columns = COLUMNS.map(|(name, kind)| {
        let kind = match kind {
            Type::Time => "DATE",
            Type::Long => "BIGINT",
            Type::Double => "DOUBLE",
            Type::String => "VARCHAR",
        };
        format!("{name}: '{kind}'")
    });
    let (file, columns) = (file.replace('\'', "''"), columns.join(", "));
    let order = if sorted { format!(" ORDER BY {TIME_COLUMN}") } else { String::new() };
    format!(
        "CREATE TABLE {TABLE} AS FROM read_csv('{file}', delim = '{DELIMITER}', header = false, \
         columns = {{{columns}}}){order}"
    )
}
