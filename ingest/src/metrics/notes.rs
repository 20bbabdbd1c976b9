//! What a segment records of the `dataSchema` that made it. `docs/segment-format.md` specifies it.

use dolmen_model::json::Fields;
use dolmen_model::{Fold, Folds, Granularity};
use dolmen_segment::{Error, Field, Segment};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Metric;
use super::read::picker;

/// Each part is as Druid's `segmentMetadata` gives it, or null if it is not known.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Notes {
    pub aggregators: Vec<Value>,
    pub query_granularity: Value,
    pub rollup: bool,
    pub timestamp_spec: Value,
}

impl Notes {
    pub fn of_schema(
        schema: &Fields<'_>,
        metrics: &[Metric],
        granularity: &Granularity,
        rollup: bool,
    ) -> Self {
        let given = |name| schema.get(name).map_or(&Value::Null, |json| json.value());
        let (time, cut) = (given("timestampSpec"), &given("granularitySpec")["queryGranularity"]);
        let or = |value: &Value, default: &str| if value.is_null() { json!(default) } else { value.clone() };
        Self {
            aggregators: metrics.iter().map(|metric| metric.combiner.clone()).collect(),
            query_granularity: Self::simple_name(granularity).unwrap_or_else(|| match &cut["period"] {
                Value::Null => cut.clone(),
                period => json!({
                    "type": "period", "period": period, "timeZone": or(&cut["timeZone"], "UTC"), "origin": cut["origin"],
                }),
            }),
            rollup,
            timestamp_spec: json!({
                "column": or(&time["column"], "timestamp"),
                "format": or(&time["format"], "auto"),
                "missingValue": time["missingValue"],
            }),
        }
    }

    /// How Druid writes a granularity that has a name.
    pub fn simple_name(granularity: &Granularity) -> Option<Value> {
        const NAMES: &str = "none all second minute five_minute ten_minute fifteen_minute thirty_minute hour \
                             six_hour eight_hour day week month quarter year";
        let name =
            NAMES.split(' ').find(|name| Granularity::named(name).is_ok_and(|it| it == *granularity))?;
        Some(if matches!(name, "none" | "all") { json!({"type": name}) } else { json!(name.to_uppercase()) })
    }

    pub fn read(segment: &Segment) -> Result<Option<Self>, Error> {
        Ok(segment.notes()?.and_then(|text| serde_json::from_str(&text).ok()))
    }

    pub fn to_text(&self) -> String {
        json!(self).to_string()
    }

    /// The metrics, each with the way in which it rolls up.
    pub fn folds(&self) -> Folds {
        let fold = |kind: &str| match (Fold::of_aggregator(kind), picker(kind)) {
            (Some((_, fold)), _) => fold,
            (_, Some((_, fold))) => fold.unwrap_or(Fold::Min),
            _ => Fold::Sum,
        };
        let read = |it: &Value| Some((it["name"].as_str()?.into(), fold(it["type"].as_str()?)));
        self.aggregators.iter().filter_map(read).collect()
    }

    /// The notes of a segment with these columns that is made of others, of which some may have none.
    pub fn merge(all: &[Option<&Self>], fields: &[Field], rollup: bool) -> Self {
        let common = |part: fn(&Self) -> &Value| {
            let first = all.first().copied().flatten().map(part);
            first.filter(|_| all.iter().all(|notes| notes.map(part) == first)).cloned().unwrap_or_default()
        };
        let aggregator = |Field { name, kind, fold }: &Field| {
            let (fold, kind) = ((*fold)?, kind.name().to_lowercase());
            let mut known = all.iter().flatten().flat_map(|notes| &notes.aggregators);
            let plain = || json!({"type": format!("{kind}{fold:?}"), "name": name, "fieldName": name});
            Some(known.find(|known| known["name"] == **name).cloned().unwrap_or_else(plain))
        };
        Self {
            aggregators: fields.iter().filter_map(aggregator).collect(),
            query_granularity: common(|notes| &notes.query_granularity),
            rollup,
            timestamp_spec: common(|notes| &notes.timestamp_spec),
        }
    }
}
