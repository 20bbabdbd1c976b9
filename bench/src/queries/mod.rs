//! The queries. Each is described once and written out as native JSON and as SQL, so that two systems cannot
//! be asked different things.

pub mod dashboard;
pub mod parts;
pub mod production;
mod select;
pub mod tpch;

use std::ops::Index;

use serde_json::Value;

pub use select::Select;

#[derive(Clone)]
pub struct Query {
    pub name: &'static str,
    /// With every cache of results turned off.
    pub native: Value,
    /// It gives the time bucket in milliseconds, if there is one, and then `columns`.
    pub sql: Sql,
    /// For a query with sketches, DuckDB's SQL that gives `[least, greatest]` in the place of each estimate.
    pub bounds: Option<String>,
    /// The names of the keys and the metrics in the native answer.
    pub columns: Vec<&'static str>,
}

impl Query {
    /// Whether Dolmen can answer it from the statistics that it stores for each block.
    pub fn suits_statistics(&self) -> bool {
        let is_plain =
            |it: &Value| it["type"].as_str().is_some_and(|it| it == "count" || it.ends_with("Sum"));
        self.native["queryType"] == "timeseries"
            && ["filter", "virtualColumns"].iter().all(|field| self.native.get(field).is_none())
            && self.native["aggregations"].as_array().is_some_and(|all| all.iter().all(is_plain))
    }

    /// The same, when Dolmen may answer no block from its stored statistics.
    pub fn without_statistics(&self) -> Self {
        let mut query = self.clone();
        query.native["context"]["useBlockStatistics"] = false.into();
        query
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    DuckDb,
    ClickHouse,
}

/// Some SQL in each dialect.
#[derive(Clone)]
pub struct Sql([String; 2]);

impl Sql {
    pub fn new(duckdb: impl Into<String>, clickhouse: impl Into<String>) -> Self {
        Self([duckdb.into(), clickhouse.into()])
    }

    fn each(write: impl Fn(Dialect) -> String) -> Self {
        Self([Dialect::DuckDb, Dialect::ClickHouse].map(write))
    }
}

impl<T: AsRef<str>> From<T> for Sql {
    fn from(text: T) -> Self {
        Self::new(text.as_ref(), text.as_ref())
    }
}

impl Index<Dialect> for Sql {
    type Output = String;

    fn index(&self, dialect: Dialect) -> &String {
        &self.0[dialect as usize]
    }
}
