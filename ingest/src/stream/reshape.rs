//! What a compaction changes: the parts of Druid's `compact` task that bear on rows and columns.

use std::collections::HashSet;

use dolmen_model::json::{Fields, Json};
use dolmen_model::text::quote;
use dolmen_model::{ColumnType, Fold, Granularity, Invalid, invalid};
use dolmen_segment::{Derived, Field, MergeCost};

use super::Old;
use super::compute::is_stored;
use super::group::{self, Described};
use crate::metrics::{Metric, Notes};
use crate::spec::{Kind, ListOrder, Schema};

/// The default keeps every value, row and interval, and rolls up only if all segments have equal folds.
#[derive(Debug, Clone, Default)]
pub struct Reshape {
    /// Where to cut the new segments, rather than where the old ones were cut.
    pub segment_granularity: Option<Granularity>,
    /// Times move to the start of their bucket, but never out of their new segment's interval.
    pub query_granularity: Option<Granularity>,
    /// Whether to roll up. A column that is not known to be a metric is a dimension.
    pub rollup: Option<bool>,
    /// The dimensions to keep.
    pub dimensions: Option<DimensionsSpec>,
    /// The metrics to have, in place of the stored ones.
    pub metrics: Option<MetricsSpec>,
}

/// A task's `dimensionsSpec`.
#[derive(Debug, Clone)]
pub struct DimensionsSpec {
    /// Each with the type that it must have, if one was given.
    listed: Vec<(String, Option<ColumnType>)>,
    keeps_others: bool,
    excluded: HashSet<String>,
}

/// A task's `metricsSpec`. A segment that already has a metric's column keeps those values, so
/// compacting twice changes nothing.
#[derive(Debug, Clone)]
pub struct MetricsSpec {
    pub(super) metrics: Vec<Metric>,
    derived: Vec<Derived>,
}

impl Reshape {
    /// Whether some metric is more than a count or a copy of one number, as a sketch is.
    pub fn computes_metrics(&self) -> bool {
        self.metrics.iter().flat_map(|spec| &spec.metrics).any(Metric::is_computed)
    }

    /// Reads `granularitySpec`, `segmentGranularity`, `dimensionsSpec` and `metricsSpec`.
    pub fn from_task(task: &Fields<'_>) -> Result<Self, Invalid> {
        task.optional("transformSpec", |spec| spec.object(|spec| spec.refuse(&["transforms", "filter"])))?;
        let mut reshape = Self::default();
        task.optional("granularitySpec", |spec| spec.object(|spec| reshape.read_granularities(spec)))?;
        if let Some(json) = task.get("segmentGranularity") {
            let granularity = Granularity::from_json(&json)?;
            if *reshape.segment_granularity.get_or_insert_with(|| granularity.clone()) != granularity {
                return Err(json.error("it differs from granularitySpec.segmentGranularity"));
            }
        }
        let schema = Schema::from_fields(task)?;
        reshape.dimensions = task.optional("dimensionsSpec", |spec| DimensionsSpec::new(spec, &schema))?;
        reshape.metrics = task.get("metricsSpec").map(|_| MetricsSpec::new(&schema));
        Ok(reshape)
    }

    fn read_granularities(&mut self, spec: &Fields<'_>) -> Result<(), Invalid> {
        spec.optional("type", |kind| kind.choice("granularitySpec type", &[("uniform", ())]))?;
        spec.refuse(&["intervals"])?;
        self.segment_granularity = spec.optional("segmentGranularity", Granularity::from_json)?;
        self.query_granularity = spec.optional("queryGranularity", Granularity::from_json)?;
        self.rollup = spec.optional("rollup", Json::boolean)?;
        Ok(())
    }

    pub(super) fn rolls_up(&self, old: &[Old]) -> bool {
        self.rollup.unwrap_or_else(|| {
            let mut sets =
                old.iter().map(|old| old.folds.as_deref().map(HashSet::<&(String, Fold)>::from_iter));
            let Some(first) = sets.next().flatten() else { return false };
            sets.all(|other| other.is_some_and(|other| other == first || self.metrics.is_some()))
        })
    }

    /// Refuses metrics that would come out empty or wrong, as the old segments cannot be had back.
    pub(super) fn check_metrics(&self, old: &[Old]) -> Result<(), Invalid> {
        let has = |old: &Old, name: &str| old.segment.schema().any(|(own, _)| **own == *name);
        for metric in self.metrics() {
            let name = quote(&metric.name);
            let lacking = || old.iter().filter(|old| !is_stored(metric, &old.segment));
            let absent = metric.inputs().find(|input| !old.iter().any(|old| has(old, input)));
            if let Some(input) = absent.filter(|_| lacking().count() == old.len()) {
                return Err(invalid!(
                    "metricsSpec makes {name} from {}, but none of the segments has either column",
                    quote(input)
                ));
            }
            if metric.is_count() && lacking().any(|old| old.folds.as_ref().is_some_and(|it| !it.is_empty())) {
                return Err(invalid!(
                    "the count {name} would count rows that are rolled up already, not events; give it the name \
                     of the stored count, or make it a longSum of that"
                ));
            }
            if let Some(input) = &metric.input
                && let Some(kind) = lacking().find_map(|old| old.segment.state_kind(input))
            {
                return Err(invalid!(
                    "metricsSpec makes {name} from {}, which is of type {}",
                    quote(input),
                    kind.type_name()
                ));
            }
        }
        Ok(())
    }

    /// What merging the rows of `old` takes, with the metrics that must be worked out for them.
    pub(super) fn cost(&self, old: &Old) -> Result<MergeCost, dolmen_segment::Error> {
        let mut cost = MergeCost::of(&old.segment)?;
        let lacking = self.metrics().iter().filter(|metric| !is_stored(metric, &old.segment));
        for formula in lacking.filter_map(|metric| metric.formula.as_ref()) {
            cost.allow_for(formula.row_bytes(cost.longest_string()));
        }
        Ok(cost)
    }

    /// The notes of a segment with these columns, which is made of segments with the notes `old`.
    pub(super) fn notes(&self, old: &[Option<&Notes>], fields: &[Field], rollup: bool) -> Option<Notes> {
        let mut notes = Notes::merge(old, fields, rollup);
        if self.metrics.is_some() {
            notes.aggregators = self.metrics().iter().map(|metric| metric.combiner.clone()).collect();
        }
        if let Some(granularity) = &self.query_granularity {
            notes.query_granularity = Notes::simple_name(granularity).unwrap_or_default();
        }
        (self.metrics.is_some() || old.iter().any(Option::is_some)).then_some(notes)
    }

    fn metrics(&self) -> &[Metric] {
        self.metrics.as_ref().map_or(&[], |spec| &spec.metrics)
    }

    /// The columns that the rows of `old` are to have.
    pub(super) fn columns<'a>(
        &'a self,
        old: &'a Old,
        notes: Option<&Notes>,
        known_folds: &[(String, Fold)],
    ) -> Result<Vec<Described<'a>>, Invalid> {
        let (metrics, mut columns) = (self.metrics().iter(), Vec::new());
        let described = match old.folds.clone().or_else(|| notes.map(Notes::folds)) {
            Some(folds) => group::describe(&old.segment, &folds, &[]),
            None => group::describe(&old.segment, &[], known_folds),
        };
        for (name, kind, fold, state) in described {
            if metrics.clone().any(|metric| metric.name == name) {
                continue;
            }
            if fold.is_some() && self.metrics.is_none() {
                columns.push((name, kind, fold, state));
                continue;
            }
            let is_kept = match &self.dimensions {
                None => fold.is_none(),
                Some(spec) if state.is_some() && spec.lists(name, kind)? => {
                    return Err(invalid!(
                        "dimensionsSpec lists {}, which only a metric can hold",
                        quote(name)
                    ));
                }
                Some(spec) if spec.lists(name, kind)? => true,
                Some(spec) if spec.excluded.contains(name) || fold.is_some() => false,
                Some(spec) if spec.keeps_others => true,
                // A list of dimensions must not drop metrics for want of a record of which they are.
                Some(_) if kind != ColumnType::String && old.folds.is_none() && self.metrics.is_none() => {
                    return Err(invalid!(
                        "dimensionsSpec leaves out the numeric column {}, which may be a metric; list it in \
                         dimensions or dimensionExclusions, or give a metricsSpec",
                        quote(name)
                    ));
                }
                Some(_) => false,
            };
            columns.extend(is_kept.then_some((name, kind, None, state)));
        }
        columns.extend(
            metrics.map(|metric| {
                (&*metric.name, metric.kind, Some(metric.fold), metric.state().map(|it| it.kind))
            }),
        );
        Ok(columns)
    }

    /// Puts the listed dimensions first.
    pub(super) fn in_order(&self, mut fields: Vec<Field>) -> Vec<Field> {
        if let Some(spec) = &self.dimensions {
            let place =
                |field: &Field| spec.listed.iter().take_while(|(name, _)| *name != field.name).count();
            fields.sort_by_cached_key(|field| if field.fold.is_some() { usize::MAX } else { place(field) });
        }
        fields
    }

    pub(super) fn derived(&self) -> &[Derived] {
        self.metrics.as_ref().map_or(&[], |spec| &spec.derived)
    }
}

impl DimensionsSpec {
    fn new(json: &Json<'_>, schema: &Schema) -> Result<Self, Invalid> {
        let items = json.value()["dimensions"].as_array().into_iter().flatten();
        let untyped: HashSet<&str> = items
            .filter_map(|item| {
                item.as_str().or_else(|| item["name"].as_str().filter(|_| item["type"].is_null()))
            })
            .collect();
        let mut listed = Vec::new();
        for dimension in &schema.dimensions {
            if dimension.kind == Kind::Text(ListOrder::SortedSet) {
                return Err(json.error("multiValueHandling SORTED_SET is not supported in a compaction"));
            }
            let is_typed = dimension.kind != Kind::Auto && !untyped.contains(&*dimension.name);
            listed.push((dimension.name.clone(), is_typed.then(|| dimension.kind.stored())));
        }
        Ok(Self { listed, keeps_others: schema.discovery.is_some(), excluded: schema.excluded.clone() })
    }

    fn lists(&self, name: &str, stored: ColumnType) -> Result<bool, Invalid> {
        match self.listed.iter().find(|(listed, _)| listed == name) {
            Some(&(_, Some(wanted))) if wanted != stored => Err(invalid!(
                "dimensionsSpec gives {} the type {wanted}, but it is stored as {stored}, and a compaction \
                 does not change types; give its name alone to keep it as it is",
                quote(name)
            )),
            found => Ok(found.is_some()),
        }
    }
}

impl MetricsSpec {
    fn new(schema: &Schema) -> Self {
        let copied = schema.metrics.iter().filter(|metric| metric.formula.is_none());
        let derived = copied.map(|metric| Derived { name: metric.name.clone(), input: metric.input.clone() });
        Self { metrics: schema.metrics.clone(), derived: derived.collect() }
    }
}
