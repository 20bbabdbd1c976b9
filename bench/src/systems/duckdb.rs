//! DuckDB, in process: a database file with its default settings, and rows in the order of time.
//!
//! It also gives the exact answers that all others are checked against.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tempfile::TempDir;

use super::driver::{Session, quoted};
use super::{Ask, DUCKDB, Run};
use crate::answer::Rows;
use crate::data::{LIST_DELIMITER, Table, Type, utf8};
use crate::measure::{Load, cores, disk_usage};
use crate::queries::{Dialect, Query};

/// Dropping it deletes its files.
pub struct DuckDb {
    session: Session,
    _dir: TempDir,
}

impl DuckDb {
    /// Unless it sorts as it loads, it is timed in the file's order, which is faster, and sorted afterwards.
    pub fn load(
        python: &Path,
        parent: &Path,
        table: &Table,
        file: &Path,
        sorts: bool,
    ) -> Result<(Self, Run)> {
        progress!("Loading {} into DuckDB.", table.name);
        let (dir, Table { name, time_column, .. }) = (tempfile::tempdir_in(parent)?, table);
        let open = |path: &Path| -> Result<Session> {
            let mut session = Session::open(python, "duckdb", path)?;
            session.execute(&format!("SET threads = {}; SET TimeZone = 'UTC'", cores()))?;
            Ok(session)
        };
        let mut path = dir.path().join("loaded.duckdb");
        // After a checkpoint, queries read the table in its final, compressed form.
        let load = format!("{}; CHECKPOINT", load_statement(table, &quoted(file)?, sorts));
        let (seconds, _) = open(&path)?.execute(&load)?;
        let load = Load { seconds, bytes_on_disk: disk_usage(dir.path())?.bytes };
        if !sorts && !table.is_in_time_order {
            let attach = format!("ATTACH {} AS loaded (READ_ONLY)", quoted(&path)?);
            let sort = format!("CREATE TABLE {name} AS FROM loaded.{name} ORDER BY {time_column}");
            path.set_file_name("sorted.duckdb");
            open(&path)?.execute(&format!("{attach}; {sort}; CHECKPOINT"))?;
        }
        // A new process, so that the load's memory is not held while others are timed.
        let session = open(&path)?;
        let run = Run::new(DUCKDB, &session.version, load);
        Ok((Self { session, _dir: dir }, run))
    }

    /// What the answer must be.
    pub fn expected(&mut self, query: &Query) -> Result<Rows> {
        let sql = query.bounds.as_ref().unwrap_or(&query.sql[Dialect::DuckDb]);
        Ok(self.session.execute(sql).with_context(|| format!("DuckDB cannot check {}", query.name))?.1)
    }

    pub fn number(&mut self, sql: &str) -> Result<u64> {
        self.session.number(sql)
    }
}

impl Ask for DuckDb {
    fn ask(&mut self, query: &Query) -> Result<(f64, Rows)> {
        self.session.execute(&query.sql[Dialect::DuckDb])
    }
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
    let database = dir.join("bench.duckdb");
    let job = json!({"database": utf8(&database)?, "threads": cores(), "inserts": inserts});
    // A list of files can be too long for an argument.
    let job_file = tempfile::NamedTempFile::new()?;
    fs::write(&job_file, job.to_string())?;
    let output = Command::new(python)
        .args(["-I", "-c", include_str!("duckdb_driver.py")])
        .stdin(job_file.reopen()?)
        .stderr(Stdio::inherit())
        .output()
        .with_context(|| format!("cannot run {}", python.display()))?;
    ensure!(output.status.success(), "the DuckDB driver ended with {}", output.status);
    serde_json::from_slice(&output.stdout).context("cannot read the DuckDB driver's output")
}

fn load_statement(table: &Table, file: &str, sorted: bool) -> String {
    let (mut types, mut values) = (Vec::new(), Vec::new());
    for &(name, kind) in table.columns {
        let type_name = match kind {
            Type::Date => "DATE",
            Type::Time => "TIMESTAMP",
            Type::Long => "BIGINT",
            Type::Double | Type::OptionalDouble => "DOUBLE",
            Type::Label | Type::Labels | Type::Text => "VARCHAR",
        };
        types.push(format!("{name}: '{type_name}'"));
        values.push(match kind {
            Type::Labels => format!("string_split({name}, '{LIST_DELIMITER}') AS {name}"),
            _ => name.to_owned(),
        });
    }
    let Table { name, delimiter, time_column, .. } = table;
    let (types, values) = (types.join(", "), values.join(", "));
    let order = if sorted { format!(" ORDER BY {time_column}") } else { String::new() };
    format!(
        "CREATE TABLE {name} AS SELECT {values} \
         FROM read_csv({file}, delim = '{delimiter}', header = false, columns = {{{types}}}){order}"
    )
}
