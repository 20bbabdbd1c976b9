//! The tables: their columns, and the text files that every system loads.

pub mod events;
pub mod lineitem;

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::{Value, json};
use tempfile::NamedTempFile;

/// What separates the values of a [`Type::Labels`].
pub const LIST_DELIMITER: &str = ",";

#[derive(Clone, Copy, PartialEq)]
pub enum Type {
    /// The table's time, to the day.
    Date,
    /// The table's time, to the millisecond.
    Time,
    Long,
    Double,
    OptionalDouble,
    /// A string with few enough values that a dictionary pays. A blank one is null.
    Label,
    /// One or more of those.
    Labels,
    /// A string with very many values.
    Text,
}

pub struct Table {
    pub name: &'static str,
    /// In the file's order.
    pub columns: &'static [(&'static str, Type)],
    pub time_column: &'static str,
    pub delimiter: &'static str,
    /// Covers every row at any scale. The end is excluded.
    pub interval: (&'static str, &'static str),
    pub is_in_time_order: bool,
    /// A column of very many values that queries ask for one of.
    pub looked_up: Option<&'static str>,
    /// Writes the rows of a scale as delimited text with no header.
    write: fn(&mut dyn Write, f64) -> io::Result<()>,
}

/// Below this TPC-H has no suppliers, and its generator divides by their number.
const SCALE_MIN: f64 = 0.0001;

pub fn parse_scale(text: &str) -> Result<f64, String> {
    let scale = text.parse().ok().filter(|scale: &f64| scale.is_finite() && *scale >= SCALE_MIN);
    scale.ok_or_else(|| format!("expected a number of at least {SCALE_MIN}"))
}

pub fn utf8(path: &Path) -> Result<&str> {
    path.to_str().with_context(|| format!("{} is not UTF-8", path.display()))
}

impl Table {
    /// Its file, which is generated unless `dir` has it.
    pub fn generate(&self, dir: &Path, scale: f64) -> Result<PathBuf> {
        let path = dir.join(format!("{}-{scale}.tbl", self.name));
        let write = || -> Result<()> {
            // It gets its name only when it is whole, so an interrupted run caches nothing.
            let mut file = BufWriter::with_capacity(1 << 20, NamedTempFile::new_in(dir)?);
            (self.write)(&mut file, scale)?;
            let file = file.into_inner()?;
            // Otherwise the kernel would write it out during a timed load.
            file.as_file().sync_all()?;
            file.persist(&path)?;
            Ok(())
        };
        if !path.exists() {
            progress!("Generating {}.", path.display());
            write().with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(path)
    }

    /// A line of its file as a line of JSON. No value needs an escape.
    pub fn to_json(&self, line: &str) -> String {
        let mut json = String::with_capacity(3 * line.len());
        for (&(name, kind), value) in self.columns.iter().zip(line.split(self.delimiter)) {
            let start = if json.is_empty() { "{\"" } else { ",\"" };
            json.extend([start, name, "\":"]);
            match kind {
                _ if value.is_empty() => json.push_str("null"),
                Type::Long | Type::Double | Type::OptionalDouble => json.push_str(value),
                Type::Labels => json.extend(["[\"", &value.replace(LIST_DELIMITER, "\",\""), "\"]"]),
                _ => json.extend(["\"", value, "\""]),
            }
        }
        json + "}\n"
    }

    /// Druid's `dataSchema`, with no rollup.
    pub fn schema(&self, segment_granularity: &str) -> Value {
        let dimensions = self.columns.iter().filter_map(|(name, kind)| {
            let kind = match kind {
                Type::Date | Type::Time => return None,
                Type::Long => "long",
                Type::Double | Type::OptionalDouble => "double",
                Type::Label | Type::Labels | Type::Text => "string",
            };
            Some(json!({"type": kind, "name": name}))
        });
        json!({
            "dataSource": self.name,
            "timestampSpec": {"column": self.time_column, "format": "iso"},
            "dimensionsSpec": {"dimensions": dimensions.collect::<Value>()},
            "granularitySpec": {
                "segmentGranularity": segment_granularity,
                "queryGranularity": "none",
                "rollup": false,
            },
        })
    }

    /// The task that loads these files into Dolmen or Druid.
    pub fn task(&self, files: &[impl AsRef<Path>], segment_granularity: &str) -> Result<Value> {
        let files: Vec<&str> = files.iter().map(|file| utf8(file.as_ref())).collect::<Result<_>>()?;
        let columns: Value = self.columns.iter().map(|&(name, _)| name).collect();
        let mut format = json!({"type": "tsv", "delimiter": self.delimiter, "columns": columns});
        if self.columns.iter().any(|&(_, kind)| kind == Type::Labels) {
            format["listDelimiter"] = LIST_DELIMITER.into();
        }
        Ok(json!({
            "type": "index_parallel",
            "spec": {
                "dataSchema": self.schema(segment_granularity),
                "ioConfig": {
                    "type": "index_parallel",
                    "inputSource": {"type": "local", "files": files},
                    "inputFormat": format,
                },
            },
        }))
    }
}
