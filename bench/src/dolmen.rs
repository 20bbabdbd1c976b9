//! Dolmen's half: a real server with its default settings, loaded and queried over HTTP.

use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use dolmen_jepsen::{Client, Node};
use serde_json::{Value, json};

use crate::answer;
use crate::lineitem::{COLUMNS, DELIMITER, TABLE, TIME_COLUMN, Type};
use crate::measure::{Load, Repeats, Timing, disk_usage};
use crate::queries::Query;

pub struct Results {
    pub load: Load,
    pub queries: Vec<Timing>,
    /// The same queries, when no block may be answered from its stored statistics.
    pub without_statistics: Vec<Timing>,
}

pub fn run(
    binary: &Path,
    dir: &Path,
    file: &Path,
    segment_granularity: &str,
    queries: &[Query],
    repeats: Repeats,
) -> Result<Results> {
    let mut node = Node::start(binary, dir, &[])?;
    let client = node.client();
    let with_log = |error: anyhow::Error| anyhow::anyhow!("{error:#}\nThe server's log:\n{}", node.log());

    let task = task(file, segment_granularity)?;
    let start = Instant::now();
    client.run_task(&task).map_err(with_log)?;
    let seconds = start.elapsed().as_secs_f64();

    let time_all = |use_block_statistics| -> Result<Vec<Timing>> {
        let time = |query: &Query| time(&client, query, &query.native(use_block_statistics), repeats);
        queries.iter().map(|query| time(query).context(query.name).map_err(with_log)).collect()
    };
    let (queries, without_statistics) = (time_all(true)?, time_all(false)?);

    let status = node.stop()?;
    ensure!(status.success(), "the server ended with {status}; its log:\n{}", node.log());
    Ok(Results { load: Load { seconds, bytes_on_disk: disk_usage(dir)?.bytes }, queries, without_statistics })
}

pub fn task(file: &Path, segment_granularity: &str) -> Result<Value> {
    let file = file.to_str().with_context(|| format!("{} is not UTF-8", file.display()))?;
    let columns = COLUMNS.map(|(name, _)| name);
    let dimensions = COLUMNS.iter().filter_map(|(name, kind)| {
        let kind = match kind {
            Type::Time => return None,
            Type::Long => "long",
            Type::Double => "double",
            Type::String => "string",
        };
        Some(json!({"type": kind, "name": name}))
    });
    Ok(json!({
        "type": "index_parallel",
        "spec": {
            "dataSchema": {
                "dataSource": TABLE,
                "timestampSpec": {"column": TIME_COLUMN, "format": "iso"},
                "dimensionsSpec": {"dimensions": dimensions.collect::<Value>()},
                "granularitySpec": {
                    "segmentGranularity": segment_granularity,
                    "queryGranularity": "none",
                    "rollup": false,
                },
            },
            "ioConfig": {
                "type": "index_parallel",
                "inputSource": {"type": "local", "files": [file]},
                "inputFormat": {"type": "tsv", "delimiter": DELIMITER, "columns": columns},
            },
        },
    }))
}

/// Times `request`, which is a native form of `query`.
pub fn time(client: &Client, query: &Query, request: &Value, repeats: Repeats) -> Result<Timing> {
    for _ in 0..repeats.warmups {
        client.query(request)?;
    }
    let (mut seconds, mut last) = (Vec::new(), Value::Null);
    for _ in 0..repeats.runs.get() {
        let start = Instant::now();
        let answer = client.query(request)?;
        seconds.push(start.elapsed().as_secs_f64());
        last = answer;
    }
    Ok(Timing { seconds, rows: answer::from_native(query, &last)? })
}
