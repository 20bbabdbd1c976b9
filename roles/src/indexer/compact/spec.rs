//! Druid's `compact` task.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use dolmen_ingest::stream::{Reshape, Sizing};
use dolmen_metadata::{Catalog, File, Task, Timeline};
use dolmen_model::json::{Fields, Json};
use dolmen_model::text::quote;
use dolmen_model::{Interval, Invalid, SegmentId, check_data_source_name, invalid};
use serde_json::Value;

use super::Input;
use crate::Error;
use crate::admin::parse_segment_id;

/// They are all mapped at once, and queries need most of the maps that a process may have.
const INPUTS_MAX: usize = 10_000;

/// What a `compact` task is to rewrite, and into what.
#[derive(Debug, Clone)]
pub struct CompactSpec {
    pub(super) id: Option<String>,
    pub(super) data_source: Arc<str>,
    pub(super) reshape: Reshape,
    pub(super) sizing: Sizing,
    target: Target,
}

#[derive(Debug, Clone)]
enum Target {
    /// Every segment that overlaps it, whole.
    Interval(Interval),
    Segments(BTreeSet<SegmentId>),
}

impl CompactSpec {
    /// What it merges segments of.
    pub fn data_source(&self) -> &str {
        &self.data_source
    }

    /// The `type` of such a task.
    pub const TYPE: &str = Task::COMPACT;

    /// Reads Druid's JSON for the task.
    pub fn from_task(task: &Value) -> Result<Self, Invalid> {
        let name =
            |json: &Json<'_>| json.parse(|name| check_data_source_name(name).map(|()| name.to_string()));
        Json::root(task).object(|task| {
            task.required("type")?.choice("task type", &[(Self::TYPE, ())])?;
            task.refuse(&["dimensions", "projections", "targetCompactionSizeBytes"])?;
            let data_source = name(&task.required("dataSource")?)?;
            let rows = task.optional("tuningConfig", |tuning| tuning.object(read_tuning))?.flatten();
            let rows = rows.or(read_limit(task, "maxRowsPerSegment")?);
            Ok(Self {
                id: task.optional("id", name)?,
                target: read_target(task, &data_source)?,
                reshape: Reshape::from_task(task)?,
                sizing: rows.map_or_else(Sizing::default, |segment_rows_max| Sizing { segment_rows_max }),
                data_source: data_source.into(),
            })
        })
    }

    /// The segments to read, oldest first.
    pub(super) fn select(&self, catalog: &Catalog) -> Result<Vec<Input>, Error> {
        let empty = Timeline::default();
        let timeline = catalog.timeline(&self.data_source).unwrap_or(&empty);
        let mut files: Vec<&File> = match &self.target {
            Target::Interval(interval) => (timeline.used())
                .filter(|segment| segment.id.interval.overlap(*interval).is_some())
                .filter_map(|segment| catalog.file(&segment.file.key))
                .collect(),
            Target::Segments(ids) => find(catalog, (&self.data_source, timeline), ids)?,
        };
        files.sort_by_key(|File { segment: it, .. }| (it.id.version, it.id.interval, it.id.partition));
        files.dedup_by_key(|file| file.segment.id.clone());
        match files.len() {
            0 => Err(invalid!("{} has no segments there to compact", quote(&self.data_source)).into()),
            1..=INPUTS_MAX => Ok(files.into_iter().map(|file| Input::new(catalog, file)).collect()),
            count => Err(Error::TooLarge(format!(
                "a task compacts at most {INPUTS_MAX} segments, and this one has {count}; compact less at a time"
            ))),
        }
    }
}

/// A segment that has just been compacted stands for those that have its rows now.
fn find<'a>(
    catalog: &'a Catalog,
    (data_source, timeline): (&str, &'a Timeline),
    ids: &BTreeSet<SegmentId>,
) -> Result<Vec<&'a File>, Invalid> {
    let named = timeline.used().chain(timeline.unused()).filter(|segment| ids.contains(&segment.id));
    let named: BTreeMap<_, _> = named.filter_map(|it| Some((&it.id, catalog.file(&it.file.key)?))).collect();
    if let Some(id) = ids.iter().find(|id| !named.get(id).is_some_and(|it| it.is_used() || it.is_compacted()))
    {
        return Err(invalid!("there is no used segment {id}; list the segments again"));
    }
    let heirs = catalog.heirs(data_source, named.values().copied());
    Ok(named.into_values().filter(|file| file.is_used()).chain(heirs).collect())
}

fn read_target(task: &Fields<'_>, data_source: &str) -> Result<Target, Invalid> {
    let interval = |json: &Json<'_>| json.parse(Interval::parse).map(Target::Interval);
    let segments = |json: &Json<'_>| {
        let ids = json.list(|id| id.parse(|id| parse_segment_id(data_source, id)))?;
        match ids.is_empty() {
            true => Err(json.error("name at least one segment")),
            false => Ok(Target::Segments(ids.into_iter().collect())),
        }
    };
    let input = |spec: &Fields<'_>| {
        spec.refuse(&["sha256OfSortedSegmentIds"])?;
        match spec.required("type")?.choice("inputSpec type", &[("interval", true), ("segments", false)])? {
            true => interval(&spec.required("interval")?),
            false => segments(&spec.required("segments")?),
        }
    };
    let io = |io: &Fields<'_>| {
        io.optional("type", |kind| kind.choice("ioConfig type", &[(CompactSpec::TYPE, ())]))?;
        // Exactly the segments that were read are replaced, whatever these say.
        io.flag("dropExisting").and(io.flag("allowNonAlignedInterval"))?;
        io.required("inputSpec")?.object(input)
    };
    let given = [
        task.optional("interval", interval)?,
        task.optional("segments", segments)?,
        task.optional("ioConfig", |json| json.object(io))?,
    ];
    let mut given = given.into_iter().flatten();
    (given.next().filter(|_| given.next().is_none()))
        .ok_or_else(|| task.error(r#"give one of "ioConfig", "interval" and "segments""#))
}

fn read_tuning(tuning: &Fields<'_>) -> Result<Option<u32>, Invalid> {
    tuning.refuse(&["forceGuaranteedRollup", "partitionDimensions"])?;
    if read_limit(tuning, "numShards")?.is_some() {
        return Err(tuning.error("numShards is not supported; use maxRowsPerSegment"));
    }
    let partitions = |spec: &Fields<'_>| {
        spec.required("type")?.choice("partitionsSpec type", &[("dynamic", ())])?;
        read_limit(spec, "maxRowsPerSegment")
    };
    let rows = tuning.optional("partitionsSpec", |spec| spec.object(partitions))?.flatten();
    Ok(rows.or(read_limit(tuning, "maxRowsPerSegment")?).or(read_limit(tuning, "targetPartitionSize")?))
}

/// Druid's older specs write -1 for no limit.
fn read_limit(fields: &Fields<'_>, name: &'static str) -> Result<Option<u32>, Invalid> {
    let given = fields.get(name).filter(|limit| limit.integer_in(-1..=-1).is_err());
    given.map(|limit| limit.integer_in(1..=i32::MAX.into()).map(|limit| limit as u32)).transpose()
}
