//! Reads Druid's `index_parallel` and `index` tasks.
//!
//! A field that would change the rows and is not supported is refused by name. Fields that tune
//! Druid's JVMs are never asked for, and so are ignored.

use dolmen_model::json::{Fields, Json};
use dolmen_model::{Invalid, Zone, check_data_source_name, time};
use serde_json::Value;

use super::format::read_format;
use super::source::read_source;
use super::tuning::read_tuning;
use super::{LoadSpec, Mode, Reading, Remote, Schema};
use crate::format::{FormatSpec, InputFormat};
use crate::input::Source;
use crate::timestamp::{TimeColumn, TimeFormat};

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
        let source = io.required("inputSource")?.object(read_source)?;
        let format = match source {
            Source::Remote(Remote::Druid(_)) => InputFormat::new(FormatSpec::Json),
            _ => io.required("inputFormat")?.object(read_format)?,
        };
        Ok((source, format, read_mode(io, has_intervals)?))
    })?;
    let tuning = spec.optional("tuningConfig", |tuning| tuning.object(|it| read_tuning(it, &schema)))?;
    let ((tuning, partitioning), source) = (tuning.unwrap_or_default(), Some(source));
    let reading = Reading::Declared { format, time };
    Ok(LoadSpec { id, task_type, data_source, source, reading, schema, mode, tuning, partitioning })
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
