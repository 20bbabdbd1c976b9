//! The columns and granularities of a data source: Druid's `dataSchema`.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use dolmen_model::json::{Fields, Json};
use dolmen_model::text::quote;
use dolmen_model::{ColumnType, Granularity, Interval, Invalid, TIME_COLUMN};

use crate::format::{COLUMNS_MAX, NAME_BYTES_MAX};
use crate::metrics::{Metric, Notes, read_metric};
use crate::transform::TransformSpec;

/// How records become rows.
#[derive(Debug, Clone)]
pub struct Schema {
    pub transform: Option<Arc<TransformSpec>>,
    pub dimensions: Vec<Dimension>,
    pub metrics: Vec<Metric>,
    /// The kind of dimension that any other field becomes. Without it, they are left out.
    pub discovery: Option<Kind>,
    /// Fields that are never discovered.
    pub excluded: HashSet<String>,
    /// Fields that get another kind when they are discovered.
    pub overrides: BTreeMap<String, Kind>,
    /// The types that the data source has, which discovered columns keep if their values allow.
    pub earlier_types: BTreeMap<String, ColumnType>,
    pub segment_granularity: Granularity,
    pub query_granularity: Granularity,
    /// Rows outside these are thrown away. They are condensed, and widened to whole segments.
    pub intervals: Vec<Interval>,
    pub rollup: bool,
    pub rules: Rules,
    /// What its segments record of it, if it was given as a `dataSchema`.
    pub notes: Option<String>,
}

/// Whose conventions decide what a doubtful value means.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rules {
    /// Values are coerced as Druid coerces them, and one that cannot be becomes null.
    Druid,
    /// Values are stored as they were written, and one that cannot be spoils its row.
    Exact,
}

#[derive(Debug, Clone)]
pub struct Dimension {
    pub name: String,
    pub kind: Kind,
}

/// What a dimension stores.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Text(ListOrder),
    Number(ColumnType),
    /// The narrowest type that fits every value of the load.
    Auto,
}

impl Kind {
    /// The type of its column until the load's final merge.
    pub fn stored(self) -> ColumnType {
        match self {
            Self::Number(kind) => kind,
            Self::Text(_) | Self::Auto => ColumnType::String,
        }
    }
}

/// Druid's `multiValueHandling`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ListOrder {
    AsGiven,
    Sorted,
    SortedSet,
}

impl Schema {
    /// Discovers every column and its type, and keeps rows and values as they are.
    pub fn discovering(segment_granularity: Granularity) -> Self {
        Self {
            transform: None,
            dimensions: Vec::new(),
            metrics: Vec::new(),
            discovery: Some(Kind::Auto),
            excluded: HashSet::new(),
            overrides: BTreeMap::new(),
            earlier_types: BTreeMap::new(),
            segment_granularity,
            query_granularity: Granularity::NONE,
            intervals: vec![Interval::ETERNITY],
            rollup: false,
            rules: Rules::Exact,
            notes: None,
        }
    }

    /// Reads a `dataSchema`, apart from its name and its `timestampSpec`.
    pub fn from_fields(fields: &Fields<'_>) -> Result<Self, Invalid> {
        fields.refuse(&["parser"])?;
        let transform = fields.optional("transformSpec", |spec| spec.object(TransformSpec::from_fields))?;
        let mut schema = Self {
            transform: transform.flatten().map(Arc::new),
            metrics: fields.list("metricsSpec", |metric| metric.object(read_metric))?,
            discovery: Some(Kind::Text(ListOrder::Sorted)),
            rollup: true,
            rules: Rules::Druid,
            ..Self::discovering(Granularity::DAY)
        };
        fields.optional("dimensionsSpec", |spec| spec.object(|spec| schema.read_dimensions(spec)))?;
        fields.optional("granularitySpec", |spec| spec.object(|spec| schema.read_granularities(spec)))?;
        for metric in &schema.metrics {
            schema.excluded.extend(metric.inputs().chain([&metric.name]).cloned());
        }
        schema.check_names().map_err(|cause| fields.error(cause))?;
        let notes = Notes::of_schema(fields, &schema.metrics, &schema.query_granularity, schema.rollup);
        Ok(Self { notes: Some(notes.to_text()), ..schema })
    }

    /// Whether a field of this name is stored as a dimension.
    pub fn has_dimension(&self, name: &str) -> bool {
        let may_be_found = self.discovery.is_some() && !self.excluded.contains(name);
        may_be_found || self.dimensions.iter().any(|dimension| dimension.name == name)
    }

    fn read_dimensions(&mut self, spec: &Fields<'_>) -> Result<(), Invalid> {
        spec.refuse(&["spatialDimensions"])?;
        self.dimensions = spec.list("dimensions", read_dimension)?;
        self.excluded.extend(spec.list("dimensionExclusions", Json::scalar_text)?);
        let includes_all = spec.flag("includeAllDimensions")?;
        if spec.flag("useSchemaDiscovery")? {
            self.discovery = Some(Kind::Auto);
        } else if !includes_all && !self.dimensions.is_empty() {
            self.discovery = None;
        }
        // Druid lets the time be listed to place it in the sort order. Here it always comes first.
        self.dimensions
            .retain(|listed| listed.name != TIME_COLUMN || listed.kind != Kind::Number(ColumnType::Long));
        Ok(())
    }

    fn read_granularities(&mut self, spec: &Fields<'_>) -> Result<(), Invalid> {
        spec.optional("type", |kind| kind.choice("granularitySpec type", &[("uniform", ())]))?;
        if let Some(granularity) = spec.optional("segmentGranularity", Granularity::from_json)? {
            self.segment_granularity = granularity;
        }
        if let Some(granularity) = spec.optional("queryGranularity", Granularity::from_json)? {
            self.query_granularity = granularity;
        }
        self.rollup = spec.optional("rollup", Json::boolean)?.unwrap_or(true);
        let given = spec.optional("intervals", |list| {
            let intervals = Interval::list_from_json(list)?;
            match intervals.is_empty() && list.value().as_array().is_none_or(|items| !items.is_empty()) {
                true => Err(list.error("the intervals hold no instant")),
                false => Ok(intervals),
            }
        })?;
        if let Some(given) = given.filter(|given| !given.is_empty()) {
            let chunk = |time| self.segment_granularity.bucket(time);
            let widened = given.iter().map(|interval| chunk(interval.start).hull(chunk(interval.end - 1)));
            self.intervals = Interval::condense(widened.collect());
        }
        Ok(())
    }

    fn check_names(&self) -> Result<(), String> {
        let dimensions = self.dimensions.iter().map(|dimension| &dimension.name);
        let mut names = HashSet::new();
        for name in dimensions.chain(self.metrics.iter().map(|metric| &metric.name)) {
            if name.is_empty() || name.len() > NAME_BYTES_MAX {
                return Err(format!("the column name {} must have 1 to {NAME_BYTES_MAX} bytes", quote(name)));
            }
            if name == TIME_COLUMN {
                return Err(format!("the name {TIME_COLUMN} is reserved for the time of each row"));
            }
            if !names.insert(name) {
                return Err(format!("{} names more than one dimension or metric", quote(name)));
            }
        }
        if names.len() > COLUMNS_MAX {
            return Err(format!("there are {} columns, and the limit is {COLUMNS_MAX}", names.len()));
        }
        Ok(())
    }
}

fn read_dimension(json: &Json<'_>) -> Result<Dimension, Invalid> {
    const TEXT: Kind = Kind::Text(ListOrder::Sorted);
    const KINDS: [(&str, Kind); 5] = [
        ("string", TEXT),
        ("long", Kind::Number(ColumnType::Long)),
        ("float", Kind::Number(ColumnType::Float)),
        ("double", Kind::Number(ColumnType::Double)),
        ("auto", Kind::Auto),
    ];
    const ORDERS: [(&str, ListOrder); 3] = [
        ("SORTED_ARRAY", ListOrder::Sorted),
        ("SORTED_SET", ListOrder::SortedSet),
        ("ARRAY", ListOrder::AsGiven),
    ];

    if let Some(name) = json.value().as_str() {
        return Ok(Dimension { name: name.into(), kind: TEXT });
    }
    json.object(|fields| {
        let kind = |name| fields.optional(name, |kind| kind.choice("dimension type", &KINDS));
        let order = fields.optional("multiValueHandling", |order| order.choice("handling", &ORDERS))?;
        let kind = match kind("type")?.unwrap_or(TEXT) {
            Kind::Text(default) => Kind::Text(order.unwrap_or(default)),
            Kind::Auto => kind("castToType")?.unwrap_or(Kind::Auto),
            number => number,
        };
        Ok(Dimension { name: fields.required("name")?.text()?.into(), kind })
    })
}
