//! The command line.

use std::num::{NonZeroU32, NonZeroU64, NonZeroUsize};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{Parser, ValueEnum};

use crate::measure::Repeats;
use crate::suite::Suite;
use crate::{data, streams};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Work {
    /// The paper's nine queries on TPC-H lineitem
    Tpch,
    /// A shop's dashboards on its web events
    Dashboard,
    /// Rows a second for each core in a filtered count and sum, beside the memory's bandwidth
    Scan,
    /// The paper's production mix from many clients while events arrive, beside Druid
    Mix,
    /// The dashboards on events that are not yet published, beside the same in segments
    Realtime,
    /// Idle memory, and the start, queries and memory with few segments and with many
    Segments,
    /// A groupBy and a scan that are larger than the memory
    Memory,
    /// A query with a password and with a token, beside one with neither
    Credentials,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Peer {
    Duckdb,
    Clickhouse,
    Druid,
}

/// Times Dolmen beside DuckDB, ClickHouse and Apache Druid, and fails on a wrong answer.
#[derive(Parser)]
pub struct Args {
    /// What to measure. A cluster has only the first two
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "tpch,dashboard,scan,mix,realtime,segments,memory,credentials"
    )]
    suites: Vec<Work>,

    /// What to compare with. DuckDB is always among them, as it gives the exact answers
    #[arg(long, value_delimiter = ',', default_value = "duckdb,clickhouse,druid")]
    pub peers: Vec<Peer>,

    /// How much data: 1 is TPC-H's scale factor 1, about six million rows, and ten million web events
    #[arg(long, default_value_t = 1.0, value_parser = data::parse_scale)]
    pub scale: f64,

    /// Dolmen's segmentGranularity [default: month for lineitem, day for events]
    #[arg(long)]
    segment_granularity: Option<String>,

    /// Let DuckDB sort lineitem by ship date in its timed load, rather than afterwards
    #[arg(long)]
    pub duckdb_sorted: bool,

    #[command(flatten)]
    pub repeats: Repeats,

    /// How many clients ask the production mix
    #[arg(long, default_value = "32")]
    pub clients: NonZeroUsize,

    /// How long they do, after a third of that to warm up
    #[arg(long, default_value = "30")]
    pub mix_seconds: NonZeroU64,

    /// How many segments are many
    #[arg(long, default_value = "10000")]
    pub segments: NonZeroU32,

    /// The node's --memory in the suite memory, in MiB
    #[arg(long, default_value = "256")]
    pub memory_cap: NonZeroU64,

    /// Also write the results to this file
    #[arg(long, value_name = "FILE")]
    pub json: Option<PathBuf>,

    /// Also draw the ratios of tpch and dashboard into this SVG file
    #[arg(long, value_name = "FILE")]
    pub chart: Option<PathBuf>,

    /// Measure nothing, and report these files from --json together, with the growth between their scales
    #[arg(long, value_name = "FILE", num_args = 1.., conflicts_with_all = ["cluster", "streams", "export"])]
    pub report: Vec<PathBuf>,

    /// Measure nothing, and write the data, load task and queries of tpch and dashboard under this directory
    #[arg(long, value_name = "DIR", conflicts_with_all = ["cluster", "streams"])]
    pub export: Option<PathBuf>,

    /// Time a cluster of three beside one node, and leave the peers out
    #[arg(long, conflicts_with_all = ["duckdb_sorted", "peers", "chart"])]
    pub cluster: bool,

    /// How often the cluster meets each fault
    #[arg(long, default_value = "7", requires = "cluster")]
    pub trials: NonZeroUsize,

    /// Leave the cluster's faults out
    #[arg(long, requires = "cluster", conflicts_with = "trials")]
    pub no_faults: bool,

    /// Time pushed events instead of queries
    #[arg(long, conflicts_with_all = [
        "cluster", "scale", "segment_granularity", "duckdb_sorted", "warmups", "runs", "suites", "peers", "json", "chart",
    ])]
    pub streams: bool,

    /// The dolmen binary, built for release
    #[arg(long)]
    pub dolmen: PathBuf,

    /// A Python interpreter that can import duckdb, and chdb if ClickHouse is a peer
    #[arg(long, required_unless_present_any = ["cluster", "report", "export"])]
    pub python: Option<PathBuf>,

    /// Where generated data is kept, and where the databases live during the run
    #[arg(long)]
    pub cache_dir: PathBuf,

    /// Where Druid is installed [default: the cache directory]
    #[arg(long)]
    pub druid_cache: Option<PathBuf>,

    #[command(flatten)]
    pub stream_options: streams::Options,
}

impl Args {
    pub fn has(&self, work: Work) -> bool {
        self.suites.contains(&work)
    }

    /// Those of the suites of queries that were asked for.
    pub fn query_suites(&self) -> Vec<Suite> {
        let all = [(Work::Tpch, Suite::Tpch), (Work::Dashboard, Suite::Dashboard)];
        all.into_iter().filter_map(|(work, suite)| self.has(work).then_some(suite)).collect()
    }

    pub fn segment_granularity(&self, suite: Suite) -> &str {
        self.segment_granularity.as_deref().unwrap_or(suite.segment_granularity())
    }

    pub fn python(&self) -> Result<&Path> {
        self.python.as_deref().context("the peers need --python")
    }

    /// The file of a suite's table, which is generated if need be.
    pub fn file(&self, suite: Suite) -> Result<PathBuf> {
        suite.table().generate(&self.cache_dir, self.scale)
    }
}
