//! DuckDB's half: a database file with its default settings, driven by a Python script that does
//! the timing, so that starting Python costs DuckDB nothing.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde_json::json;

use crate::lineitem::{COLUMNS, DELIMITER, TABLE, TIME_COLUMN, Type};
use crate::measure::{Load, Repeats, Timing, bytes_on_disk, cores};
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
    let job = json!({
        "database": utf8(&dir.join("tpch.duckdb"))?,
        "threads": cores(),
        "load": load_statement(utf8(file)?, sorted),
        "queries": queries.iter().map(Query::sql).collect::<Vec<_>>(),
        "repeats": repeats,
    });
    let output = Command::new(python)
        .args(["-I", "-c", DRIVER, &job.to_string()])
        .stderr(Stdio::inherit())
        .output()
        .with_context(|| format!("cannot run {}", python.display()))?;
    ensure!(output.status.success(), "the DuckDB driver ended with {}", output.status);

    let DriverOutput { version, load_seconds, queries } =
        serde_json::from_slice(&output.stdout).context("cannot read the DuckDB driver's output")?;
    Ok(Results { version, load: Load { seconds: load_seconds, bytes_on_disk: bytes_on_disk(dir)? }, queries })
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
