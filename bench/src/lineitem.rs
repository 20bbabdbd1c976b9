//! The TPC-H `lineitem` table: its columns, and the file that both systems load.

use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tempfile::NamedTempFile;
use tpchgen::generators::LineItemGenerator;

pub const TABLE: &str = "lineitem";
pub const TIME_COLUMN: &str = "l_shipdate";
pub const DELIMITER: &str = "|";

#[derive(Clone, Copy)]
pub enum Type {
    Time,
    Long,
    Double,
    String,
}

/// In the file's order. As in the paper, all but the time and the four measures are strings.
pub const COLUMNS: [(&str, Type); 16] = [
    ("l_orderkey", Type::String),
    ("l_partkey", Type::String),
    ("l_suppkey", Type::String),
    ("l_linenumber", Type::String),
    ("l_quantity", Type::Long),
    ("l_extendedprice", Type::Double),
    ("l_discount", Type::Double),
    ("l_tax", Type::Double),
    ("l_returnflag", Type::String),
    ("l_linestatus", Type::String),
    (TIME_COLUMN, Type::Time),
    ("l_commitdate", Type::String),
    ("l_receiptdate", Type::String),
    ("l_shipinstruct", Type::String),
    ("l_shipmode", Type::String),
    ("l_comment", Type::String),
];

/// Below this there would be no suppliers, and the generator divides by their number.
const SCALE_MIN: f64 = 0.0001;

pub fn parse_scale(text: &str) -> Result<f64, String> {
    let scale = text.parse().ok().filter(|scale: &f64| scale.is_finite() && *scale >= SCALE_MIN);
    scale.ok_or_else(|| format!("expected a number of at least {SCALE_MIN}"))
}

/// The table as delimited text with no header, generated unless `cache` has it.
pub fn generate(cache: &Path, scale: f64) -> Result<PathBuf> {
    let path = cache.join(format!("lineitem-{scale}.tbl"));
    if !path.exists() {
        eprintln!("Generating {}.", path.display());
        write(cache, &path, scale).with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(path)
}

fn write(cache: &Path, path: &Path, scale: f64) -> Result<()> {
    // It gets its name only when it is whole, so an interrupted run caches nothing.
    let mut file = BufWriter::new(NamedTempFile::new_in(cache)?);
    for row in LineItemGenerator::new(scale, 1, 1).iter() {
        // TPC-H ends each line with a delimiter, which would read as a 17th column.
        writeln!(file, "{}", row.to_string().trim_end_matches(DELIMITER))?;
    }
    let file = file.into_inner()?;
    // Otherwise the kernel would write it out during a timed load.
    file.as_file().sync_all()?;
    file.persist(path)?;
    Ok(())
}
