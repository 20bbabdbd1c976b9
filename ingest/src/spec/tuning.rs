//! Reads a task's `tuningConfig`.

use dolmen_model::Invalid;
use dolmen_model::json::{Fields, Json};
use dolmen_model::text::quote;

use super::{SAVED_BAD_ROWS_DEFAULT, SEGMENT_ROWS_DEFAULT, Schema, Tuning};

const SAVED_BAD_ROWS_MAX: usize = 1_000;
const DIMENSIONS_MAX: usize = 16;

/// How an interval's rows are divided among its segments by their values.
#[derive(Debug, Clone)]
pub struct Partitioning {
    pub method: Method,
    /// With none, a hash is of the time and every dimension.
    pub dimensions: Vec<String>,
    pub target_rows: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Method {
    Hash { shards: Option<u32> },
    Range,
}

pub fn read_tuning(tuning: &Fields<'_>, schema: &Schema) -> Result<(Tuning, Option<Partitioning>), Invalid> {
    let guarantees_rollup = tuning.flag("forceGuaranteedRollup")?;
    let outer_rows = read_limit(tuning, "maxRowsPerSegment")?.or(read_limit(tuning, "targetPartitionSize")?);
    let read_spec = |spec: &Fields<'_>| {
        const KINDS: [&str; 4] = ["dynamic", "hashed", "single_dim", "range"];
        Ok(match spec.required("type")?.choice("partitionsSpec type", &KINDS.map(|it| (it, it)))? {
            "dynamic" if guarantees_rollup => {
                return Err(spec.error("forceGuaranteedRollup needs hashed, single_dim or range partitions"));
            }
            "dynamic" => (read_limit(spec, "maxRowsPerSegment")?, None),
            "hashed" => (None, Some(read_hashed(spec, schema)?)),
            kind => (None, Some(read_ranged(spec, kind == "range", schema)?)),
        })
    };
    let (rows, partitioning) = match tuning.optional("partitionsSpec", |spec| spec.object(read_spec))? {
        Some(given) => given,
        // Older specs have the fields of a hash here.
        None => {
            let hashed = read_hashed(tuning, schema)?;
            let is_asked = guarantees_rollup || !hashed.dimensions.is_empty();
            (None, (is_asked || hashed.method != Method::Hash { shards: None }).then_some(hashed))
        }
    };
    let bad_rows_max = read_count(tuning, "maxParseExceptions")?.unwrap_or(u64::MAX);
    let saved = read_count(tuning, "maxSavedParseExceptions")?.unwrap_or(0);
    let tuning = Tuning {
        // A partition is one segment, or its rows would not all roll up.
        segment_rows_max: match partitioning {
            Some(_) => i32::MAX as u32,
            None => rows.or(outer_rows).unwrap_or(SEGMENT_ROWS_DEFAULT),
        },
        bad_rows_max: if tuning.flag("reportParseExceptions")? { 0 } else { bad_rows_max },
        saved_bad_rows_max: saved.clamp(SAVED_BAD_ROWS_DEFAULT as u64, SAVED_BAD_ROWS_MAX as u64) as usize,
    };
    Ok((tuning, partitioning))
}

fn read_hashed(spec: &Fields<'_>, schema: &Schema) -> Result<Partitioning, Invalid> {
    spec.optional("partitionFunction", |it| it.choice("partition function", &[("murmur3_32_abs", ())]))?;
    let (target, most) = read_sizes(spec)?;
    Ok(Partitioning {
        method: Method::Hash { shards: read_limit(spec, "numShards")? },
        dimensions: read_dimensions(spec, schema)?,
        target_rows: target.or(most).unwrap_or(SEGMENT_ROWS_DEFAULT),
    })
}

fn read_ranged(spec: &Fields<'_>, has_several: bool, schema: &Schema) -> Result<Partitioning, Invalid> {
    let dimensions = match has_several {
        true => read_dimensions(spec, schema)?,
        false => vec![read_dimension(&spec.required("partitionDimension")?, schema)?],
    };
    if dimensions.is_empty() {
        return Err(spec.error("range partitions need partitionDimensions"));
    }
    // As in Druid, the most that a segment should have is half as much again as its target.
    let (target, most) = read_sizes(spec)?;
    let target_rows = target.or(most.map(|most| most - most / 3)).unwrap_or(SEGMENT_ROWS_DEFAULT);
    Ok(Partitioning { method: Method::Range, dimensions, target_rows })
}

/// The rows that a segment is to have, and the most.
fn read_sizes(spec: &Fields<'_>) -> Result<(Option<u32>, Option<u32>), Invalid> {
    Ok((
        read_limit(spec, "targetRowsPerSegment")?.or(read_limit(spec, "targetPartitionSize")?),
        read_limit(spec, "maxRowsPerSegment")?.or(read_limit(spec, "maxPartitionSize")?),
    ))
}

fn read_dimensions(spec: &Fields<'_>, schema: &Schema) -> Result<Vec<String>, Invalid> {
    match spec.list("partitionDimensions", |name| read_dimension(name, schema))? {
        names if names.len() > DIMENSIONS_MAX => {
            Err(spec.error(format_args!("the limit is {DIMENSIONS_MAX} partitionDimensions")))
        }
        names => Ok(names),
    }
}

fn read_dimension(json: &Json<'_>, schema: &Schema) -> Result<String, Invalid> {
    let name = json.text()?;
    match schema.has_dimension(name) {
        true => Ok(name.into()),
        false => Err(json.error(format_args!("{} is not one of the dimensions", quote(name)))),
    }
}

pub fn read_count(fields: &Fields<'_>, name: &'static str) -> Result<Option<u64>, Invalid> {
    fields.optional(name, |count| count.integer_in(0..=i64::MAX).map(i64::unsigned_abs))
}

/// Reads a positive number, for which Druid's older specs write -1 to mean that there is none.
fn read_limit(fields: &Fields<'_>, name: &'static str) -> Result<Option<u32>, Invalid> {
    let given = fields.get(name).filter(|limit| limit.integer_in(-1..=-1).is_err());
    given.map(|limit| limit.integer_in(1..=i32::MAX.into()).map(|limit| limit as u32)).transpose()
}
