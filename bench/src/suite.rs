//! A table, the queries that are asked of it, and how fast they should be.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::data::Table;
use crate::data::events::{EVENTS, ROWS_AT_SCALE_1};
use crate::data::lineitem::LINEITEM;
use crate::queries::{Dialect, Query, dashboard, tpch};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Suite {
    /// The paper's nine queries on TPC-H lineitem
    Tpch,
    /// A shop's dashboards on its web events
    Dashboard,
}

impl Suite {
    pub fn table(self) -> &'static Table {
        match self {
            Self::Tpch => &LINEITEM,
            Self::Dashboard => &EVENTS,
        }
    }

    pub fn queries(self) -> Vec<Query> {
        match self {
            Self::Tpch => tpch::all(),
            Self::Dashboard => dashboard::all(),
        }
    }

    pub fn title(self, scale: f64) -> String {
        match self {
            Self::Tpch => format!("TPC-H, scale factor {scale}"),
            Self::Dashboard => {
                format!("Dashboard, {} million events", (scale * ROWS_AT_SCALE_1).round() / 1e6)
            }
        }
    }

    /// The least ratios to the best peer: of the geometric mean, and of any one query.
    pub fn targets(self) -> (f64, f64) {
        match self {
            Self::Tpch => (5.0, 1.0),
            Self::Dashboard => (3.0, 0.8),
        }
    }

    /// Dolmen's, unless a flag gives another.
    pub fn segment_granularity(self) -> &'static str {
        match self {
            Self::Tpch => "month",
            Self::Dashboard => "day",
        }
    }

    /// Writes the data, the task that loads it and the queries into a directory under `parent`.
    pub fn export(self, parent: &Path, scale: f64, segment_granularity: &str) -> Result<()> {
        let dir = parent.join(self.table().name);
        let write = || -> Result<()> {
            fs::create_dir_all(dir.join("queries"))?;
            let file = self.table().generate(&dir.canonicalize()?, scale)?;
            fs::write(
                dir.join("task.json"),
                format!("{:#}\n", self.table().task(&[file], segment_granularity)?),
            )?;
            for Query { name, native, sql, .. } in self.queries() {
                let path = |extension| dir.join(format!("queries/{name}.{extension}"));
                fs::write(path("json"), format!("{native:#}\n"))?;
                fs::write(path("duckdb.sql"), format!("{}\n", sql[Dialect::DuckDb]))?;
                fs::write(path("clickhouse.sql"), format!("{}\n", sql[Dialect::ClickHouse]))?;
            }
            Ok(())
        };
        write().with_context(|| format!("cannot write to {}", dir.display()))
    }
}
