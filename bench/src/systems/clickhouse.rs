//! ClickHouse, in process through chdb: a MergeTree on disk, ordered by time and merged into one part.
//!
//! Strings of few values are `LowCardinality`, and none is `Nullable`. A user's id has a Bloom filter.

use std::path::Path;

use anyhow::Result;

use super::driver::{Session, quoted};
use super::{Ask, CLICKHOUSE, Run};
use crate::answer::Rows;
use crate::data::{LIST_DELIMITER, Table, Type};
use crate::measure::{Load, Repeats, cores};
use crate::queries::{Dialect, Query};

struct ClickHouse(Session);

impl Ask for ClickHouse {
    fn ask(&mut self, query: &Query) -> Result<(f64, Rows)> {
        self.0.execute(&query.sql[Dialect::ClickHouse])
    }
}

/// Its files are in a directory under `parent`, and are gone afterwards.
pub fn run(
    python: &Path,
    parent: &Path,
    table: &Table,
    file: &Path,
    queries: &[Query],
    repeats: Repeats,
) -> Result<Run> {
    progress!("Loading {} into ClickHouse.", table.name);
    let dir = tempfile::tempdir_in(parent)?;
    let mut session = Session::open(python, "clickhouse", dir.path())?;
    // The second cache remembers which rows passed a filter, which is a result too.
    session.execute(&format!(
        "SET max_threads = {0}, max_insert_threads = {0}, use_query_cache = 0, use_query_condition_cache = 0",
        cores()
    ))?;
    session.execute("CREATE DATABASE bench")?;
    session.execute("USE bench")?;
    let (create, insert) = statements(table, &quoted(file)?);
    session.execute(&create)?;
    let (seconds, _) = session.execute(&insert)?;
    // A server merges in the background, so that is not part of the load's time.
    session.execute(&format!("OPTIMIZE TABLE {} FINAL", table.name))?;
    let bytes_on_disk =
        session.number("SELECT sum(bytes_on_disk) FROM system.parts WHERE active AND database = 'bench'")?;
    let run = Run::new(CLICKHOUSE, &session.version, Load { seconds, bytes_on_disk });
    Ok(run.time(&mut ClickHouse(session), queries, repeats))
}

fn statements(table: &Table, file: &str) -> (String, String) {
    let (mut stored, mut read, mut values) = (Vec::new(), Vec::new(), Vec::new());
    for &(name, kind) in table.columns {
        let type_name = match kind {
            Type::Date => "Date",
            Type::Time => "DateTime64(3, 'UTC')",
            Type::Long => "Int64",
            Type::Double => "Float64",
            Type::OptionalDouble => "Nullable(Float64)",
            Type::Label => "LowCardinality(String)",
            Type::Labels => "Array(LowCardinality(String))",
            Type::Text => "String",
        };
        stored.push(format!("{name} {type_name}"));
        if kind == Type::Labels {
            read.push(format!("{name} String"));
            values.push(format!("splitByChar('{LIST_DELIMITER}', {name})"));
        } else {
            read.push(format!("{name} {type_name}"));
            values.push(name.to_owned());
        }
    }
    stored.extend(table.looked_up.map(|column| format!("INDEX looked_up {column} TYPE bloom_filter")));
    let Table { name, time_column, delimiter, .. } = table;
    let (stored, read, values) = (stored.join(", "), read.join(", ").replace('\'', "''"), values.join(", "));
    (
        format!("CREATE TABLE {name} ({stored}) ENGINE = MergeTree ORDER BY {time_column}"),
        format!(
            "INSERT INTO {name} SELECT {values} FROM file({file}, CSV, '{read}') \
             SETTINGS format_csv_delimiter = '{delimiter}', input_format_csv_allow_whitespace_or_tab_as_delimiter = 1, \
             input_format_csv_detect_header = 0, date_time_input_format = 'best_effort', precise_float_parsing = 1"
        ),
    )
}
