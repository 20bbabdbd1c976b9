//! The segmentMetadata query.

use dolmen_model::Invalid;
use dolmen_model::json::{Fields, Json};
use foldhash::HashSet;

use super::Query;
use crate::plan::{Aspect, Input, Inspection, Strategy};

const ASPECTS: [(&str, Aspect); 8] = [
    ("cardinality", Aspect::Cardinality),
    ("size", Aspect::Size),
    ("interval", Aspect::Interval),
    ("timestampSpec", Aspect::TimestampSpec),
    ("queryGranularity", Aspect::QueryGranularity),
    ("aggregators", Aspect::Aggregators),
    ("minmax", Aspect::MinMax),
    ("rollup", Aspect::Rollup),
];
const STRATEGIES: [(&str, Strategy); 4] = [
    ("strict", Strategy::Strict),
    ("lenient", Strategy::Lenient),
    ("earliest", Strategy::Earliest),
    ("latest", Strategy::Latest),
];

pub(super) fn inspection(query: &Query<'_, '_>, input: &Input) -> Result<Inspection, Invalid> {
    let fields = query.fields;
    fields.refuse(&["filter", "virtualColumns"])?;
    if !matches!(input, Input::Tables(_)) {
        return Err(fields.required("dataSource")?.error("only a table or a union has segments"));
    }
    let asked =
        fields.optional("analysisTypes", |list| list.list(|it| it.choice("analysis type", &ASPECTS)))?;
    let asked = asked.unwrap_or_else(|| vec![Aspect::Cardinality, Aspect::Interval, Aspect::MinMax]);
    let strategy = read_strategy(fields)?;
    Ok(Inspection {
        columns: fields.optional("toInclude", |spec| spec.object(read_columns))?.flatten(),
        aspects: ASPECTS.into_iter().map(|(_, aspect)| aspect).filter(|it| asked.contains(it)).collect(),
        merge: fields.flag("merge")?.then_some(strategy),
        is_of_recent: fields.get("intervals").is_none(),
    })
}

fn read_strategy(fields: &Fields<'_>) -> Result<Strategy, Invalid> {
    match (fields.get("aggregatorMergeStrategy"), fields.flag("lenientAggregatorMerge")?) {
        (Some(strategy), true) => Err(strategy.error("it cannot be given with lenientAggregatorMerge")),
        (Some(strategy), false) => strategy.choice("merge strategy", &STRATEGIES),
        (None, is_lenient) => Ok(if is_lenient { Strategy::Lenient } else { Strategy::Strict }),
    }
}

fn read_columns(fields: &Fields<'_>) -> Result<Option<HashSet<String>>, Invalid> {
    let kind = fields.required("type")?;
    match kind.text()? {
        "all" => Ok(None),
        "none" => Ok(Some(HashSet::default())),
        "list" => {
            Ok(Some(fields.required("columns")?.list(Json::text)?.into_iter().map(Into::into).collect()))
        }
        _ => Err(kind.unsupported("toInclude type", &["all", "none", "list"])),
    }
}
