//! Reads Druid's `index_parallel` and `index` tasks.
//!
//! A field that would change the rows and is not supported is refused by name. Fields that tune
//! Druid's JVMs are never asked for, and so are ignored.

use std::path::PathBuf;

use dolmen_model::json::{Fields, Json};
use dolmen_model::{Invalid, Zone, check_data_source_name, time};
use serde_json::Value;

use super::format::read_format;
use super::{LoadSpec, Mode, Reading, SAVED_BAD_ROWS_DEFAULT, SEGMENT_ROWS_DEFAULT, Schema, Tuning};
use crate::input::Source;
use crate::timestamp::{TimeColumn, TimeFormat};

const SAVED_BAD_ROWS_MAX: usize = 1_000;

impl LoadSpec {
    /// Reads a task as it is posted to Druid.
    pub fn from_task(task: &Value) -> Result<Self, Invalid> {
        const TYPES: [(&str, &str); 2] = [("index_parallel", "index_parallel"), ("index", "index")];
        Json::root(task).object(|task| {
            let task_type = task.required("type")?.choice("task type", &TYPES)?;
            let id = task.optional("id", read_name)?;
            task.required("spec")?.object(|spec| read_spec(spec, id, task_type))
        })
    }
}

fn read_spec(spec: &Fields<'_>, id: Option<String>, task_type: &'static str) -> Result<LoadSpec, Invalid> {
    let data_schema = spec.required("dataSchema")?;
    let (schema, data_source, time) = data_schema.object(|fields| {
        Ok((
            Schema::from_fields(fields)?,
            read_name(&fields.required("dataSource")?)?,
            fields.required("timestampSpec")?.object(read_time_column)?,
        ))
    })?;
    let has_intervals = data_schema.value().pointer("/granularitySpec/intervals").is_some_and(|intervals| {
        intervals.is_string() || intervals.as_array().is_some_and(|items| !items.is_empty())
    });
    let (source, format, mode) = spec.required("ioConfig")?.object(|io| {
        io.refuse(&["firehose"])?;
        Ok((
            io.required("inputSource")?.object(read_source)?,
            io.required("inputFormat")?.object(read_format)?,
            read_mode(io, has_intervals)?,
        ))
    })?;
    let tuning = spec.optional("tuningConfig", |tuning| tuning.object(read_tuning))?.unwrap_or_default();
    let reading = Reading::Declared { format, time };
    Ok(LoadSpec { id, task_type, data_source, source: Some(source), reading, schema, mode, tuning })
}

pub fn read_name(json: &Json<'_>) -> Result<String, Invalid> {
    json.parse(|name| check_data_source_name(name).map(|()| name.into()))
}

pub fn read_time_column(spec: &Fields<'_>) -> Result<TimeColumn, Invalid> {
    Ok(TimeColumn {
        name: spec.optional("column", Json::text)?.unwrap_or("timestamp").into(),
        format: spec
            .optional("format", |format| format.parse(TimeFormat::named))?
            .unwrap_or(TimeFormat::Auto),
        zone: Zone::UTC,
        missing: spec.optional("missingValue", |value| match value.value().is_number() {
            true => value.integer_in(time::MIN..=time::MAX),
            false => value.parse(time::parse),
        })?,
    })
}

fn read_mode(io: &Fields<'_>, has_intervals: bool) -> Result<Mode, Invalid> {
    match (io.flag("appendToExisting")?, io.flag("dropExisting")?) {
        (true, true) => Err(io.error("appendToExisting and dropExisting cannot both be true")),
        (true, false) => Ok(Mode::Append),
        (false, true) if has_intervals => Ok(Mode::ReplaceIntervals),
        (false, true) => {
            Err(io.error("dropExisting needs the intervals to drop, in granularitySpec.intervals"))
        }
        (false, false) => Ok(Mode::ReplaceChunks),
    }
}

fn read_source(source: &Fields<'_>) -> Result<Source, Invalid> {
    source.refuse(&["systemFields"])?;
    let kind = source.required("type")?;
    match kind.text()? {
        "inline" => Ok(Source::Inline(source.required("data")?.text()?.as_bytes().into())),
        "local" => {
            let path = |json: &Json<'_>| json.text().map(PathBuf::from);
            let search = match source.optional("baseDir", path)? {
                Some(directory) => Some((directory, source.required("filter")?.text()?.into())),
                None => None,
            };
            let files = source.list("files", path)?;
            if search.is_none() && files.is_empty() {
                return Err(source.error("a local source needs baseDir and filter, or files"));
            }
            Ok(Source::Local { search, files })
        }
        _ => Err(kind.unsupported("input source", &["local", "inline"])),
    }
}

fn read_tuning(tuning: &Fields<'_>) -> Result<Tuning, Invalid> {
    tuning.refuse(&["forceGuaranteedRollup", "partitionDimensions"])?;
    if read_limit(tuning, "numShards")?.is_some() {
        return Err(tuning.error("numShards is not supported; use maxRowsPerSegment"));
    }
    let partitioned_rows = tuning.optional("partitionsSpec", |spec| {
        spec.object(|spec| {
            spec.required("type")?.choice("partitionsSpec type", &[("dynamic", ())])?;
            read_limit(spec, "maxRowsPerSegment")
        })
    })?;
    let rows = (partitioned_rows.flatten())
        .or(read_limit(tuning, "maxRowsPerSegment")?)
        .or(read_limit(tuning, "targetPartitionSize")?);
    let bad_rows_max = read_count(tuning, "maxParseExceptions")?.unwrap_or(u64::MAX);
    let saved = read_count(tuning, "maxSavedParseExceptions")?.unwrap_or(0);
    Ok(Tuning {
        segment_rows_max: rows.unwrap_or(SEGMENT_ROWS_DEFAULT),
        bad_rows_max: if tuning.flag("reportParseExceptions")? { 0 } else { bad_rows_max },
        saved_bad_rows_max: saved.clamp(SAVED_BAD_ROWS_DEFAULT as u64, SAVED_BAD_ROWS_MAX as u64) as usize,
    })
}

pub fn read_count(fields: &Fields<'_>, name: &'static str) -> Result<Option<u64>, Invalid> {
    fields.optional(name, |count| count.integer_in(0..=i64::MAX).map(i64::unsigned_abs))
}

/// Reads a positive number, for which Druid's older specs write -1 to mean that there is none.
fn read_limit(fields: &Fields<'_>, name: &'static str) -> Result<Option<u32>, Invalid> {
    let given = fields.get(name).filter(|limit| limit.integer_in(-1..=-1).is_err());
    given.map(|limit| limit.integer_in(1..=i32::MAX.into()).map(|limit| limit as u32)).transpose()
}
