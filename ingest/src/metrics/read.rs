//! Reads one aggregator of a `metricsSpec`.

use std::ops::RangeInclusive;
use std::sync::Arc;

use dolmen_model::json::{Fields, Json};
use dolmen_model::{ColumnType, Fold, Invalid, TIME_COLUMN};
use dolmen_query::expr::{Compiler, RowFilter, Slot};
use dolmen_segment::sketch::{Hll, Quantiles, StateKind, StateType, Theta};
use serde_json::{Value, json};

use super::{Formula, Hashing, Make, Metric};
use crate::format::COLUMNS_MAX;

const SUPPORTED: [&str; 11] = [
    "count",
    "longSum, floatSum, doubleSum",
    "longMin, floatMin, doubleMin",
    "longMax, floatMax, doubleMax",
    "longFirst, floatFirst, doubleFirst, stringFirst",
    "longLast, floatLast, doubleLast, stringLast",
    "longAny, floatAny, doubleAny, stringAny",
    "hyperUnique, cardinality",
    "HLLSketchBuild, HLLSketchMerge",
    "thetaSketch, quantilesDoublesSketch",
    "filtered",
];

pub fn read_metric(fields: &Fields<'_>) -> Result<Metric, Invalid> {
    let mut reader = Reader { compiler: Compiler::default(), filters: Vec::new() };
    let (name, Aggregator { kind, fold, make, state, mut combiner }) = reader.named(fields)?;
    let name = name.ok_or_else(|| fields.error("the field \"name\" is missing"))?;
    (combiner["name"], combiner["fieldName"]) = (json!(name), json!(name));
    let (names, filters) = (reader.compiler.names(), reader.filters);
    if names.len() > COLUMNS_MAX {
        return Err(fields.error(format_args!("it may read {COLUMNS_MAX} fields at most")));
    }
    let (input, formula) = match make {
        Make::Count if filters.is_empty() => (None, None),
        Make::Number(slot) if filters.is_empty() => (Some(names[slot].clone()), None),
        make => (None, Some(Arc::new(Formula { names, filters, make, state }))),
    };
    Ok(Metric { name, kind, fold, input, formula, combiner })
}

struct Aggregator {
    kind: ColumnType,
    fold: Fold,
    make: Make,
    state: Option<StateType>,
    combiner: Value,
}

impl Aggregator {
    fn plain(kind: ColumnType, fold: Fold, make: Make, combiner: &str) -> Self {
        Self { kind, fold, make, state: None, combiner: json!({"type": combiner}) }
    }

    fn sketch(kind: StateKind, size: u32, make: Make, combiner: Value) -> Self {
        Self {
            kind: ColumnType::String,
            fold: Fold::Sum,
            make,
            state: Some(StateType { kind, size }),
            combiner,
        }
    }
}

struct Reader {
    compiler: Compiler,
    filters: Vec<RowFilter>,
}

impl Reader {
    fn named(&mut self, fields: &Fields<'_>) -> Result<(Option<String>, Aggregator), Invalid> {
        let (kind, name) = (fields.required("type")?, fields.optional("name", Json::text)?.map(String::from));
        let aggregator = match kind.text()? {
            "filtered" => {
                self.filters.push(self.compiler.filter(&fields.required("filter")?)?);
                let (inner, aggregator) = fields.required("aggregator")?.object(|inner| self.named(inner))?;
                return Ok((name.filter(|name| !name.is_empty()).or(inner), aggregator));
            }
            "count" => Aggregator::plain(ColumnType::Long, Fold::Sum, Make::Count, "longSum"),
            "hyperUnique" => self.unique(fields, false)?,
            "cardinality" => self.unique(fields, true)?,
            "HLLSketchBuild" => self.hll(fields, false)?,
            "HLLSketchMerge" => self.hll(fields, true)?,
            "thetaSketch" => self.theta(fields)?,
            "quantilesDoublesSketch" | "quantilesDoublesSketchMerge" => self.quantiles(fields)?,
            other => match (Fold::of_aggregator(other), picker(other)) {
                (Some((number, fold)), _) => Aggregator::plain(number, fold, self.number(fields)?, other),
                (_, Some((value, fold))) => self.pick(fields, other, value, fold)?,
                _ => return Err(kind.unsupported("metric", &SUPPORTED)),
            },
        };
        Ok((name, aggregator))
    }

    fn field(&self, fields: &Fields<'_>) -> Result<Slot, Invalid> {
        fields.refuse(&["expression"])?;
        Ok(self.compiler.slot(fields.required("fieldName")?.text()?))
    }

    fn number(&self, fields: &Fields<'_>) -> Result<Make, Invalid> {
        match (fields.get("expression"), fields.get("fieldName")) {
            (Some(_), Some(_)) => Err(fields.error("give fieldName or expression, not both")),
            (Some(source), None) => source.parse(|source| self.compiler.compile(source)).map(Make::Computed),
            (None, _) => self.field(fields).map(Make::Number),
        }
    }

    /// Without a fold any value will do, and the least is one that does not depend on their order.
    fn pick(
        &self,
        fields: &Fields<'_>,
        name: &str,
        kind: ColumnType,
        fold: Option<Fold>,
    ) -> Result<Aggregator, Invalid> {
        let (value, mut combiner, mut bytes_max) = (self.field(fields)?, json!({"type": name}), 0);
        if kind == ColumnType::String {
            let given = fields.optional("maxStringBytes", |bytes| bytes.integer_in(0..=i32::MAX.into()))?;
            bytes_max = given.unwrap_or(1024) as usize;
            combiner["maxStringBytes"] = json!(bytes_max);
        }
        let Some(fold) = fold else {
            let make =
                if kind == ColumnType::String { Make::Text(value, bytes_max) } else { Make::Number(value) };
            if fields.optional("aggregateMultipleValues", Json::boolean)? == Some(false) {
                return Err(fields.error("aggregateMultipleValues cannot be false in a metric"));
            }
            return Ok(Aggregator { kind, fold: Fold::Min, make, state: None, combiner });
        };
        let time_column = fields.optional("timeColumn", Json::text)?.unwrap_or(TIME_COLUMN);
        combiner["timeColumn"] = json!(time_column);
        let make = Make::Timed { kind, value, time: self.compiler.slot(time_column), bytes_max };
        Ok(Aggregator { fold, ..Aggregator::sketch(StateKind::Timed(kind), 0, make, combiner) })
    }

    fn unique(&self, fields: &Fields<'_>, has_list: bool) -> Result<Aggregator, Invalid> {
        let make = if has_list {
            let list = fields.get("fieldNames").map_or_else(|| fields.required("fields"), Ok)?;
            let slots = list.list(|field| dimension_name(field).map(|name| self.compiler.slot(name)))?;
            Make::Distinct(slots, if fields.flag("byRow")? { Hashing::ByRow } else { Hashing::Spelling })
        } else if fields.flag("isInputHyperUnique")? {
            Make::Sketch(self.field(fields)?)
        } else {
            Make::Distinct(vec![self.field(fields)?], Hashing::Spelling)
        };
        let combiner =
            json!({"type": "hyperUnique", "isInputHyperUnique": false, "round": fields.flag("round")?});
        Ok(Aggregator::sketch(StateKind::Unique, Hll::unique().lg_k().into(), make, combiner))
    }

    fn hll(&self, fields: &Fields<'_>, merges: bool) -> Result<Aggregator, Invalid> {
        const WIDTHS: [(&str, &str); 3] = [("HLL_4", "HLL_4"), ("HLL_6", "HLL_6"), ("HLL_8", "HLL_8")];
        const ENCODINGS: [(&str, Hashing); 2] = [("utf16le", Hashing::Utf16), ("utf8", Hashing::Utf8)];
        let range = i64::from(*Hll::LG_K.start())..=i64::from(*Hll::LG_K.end());
        let lg_k = fields.optional("lgK", |lg_k| lg_k.integer_in(range))?.unwrap_or(12);
        let width = fields.optional("tgtHllType", |width| width.choice("HLL type", &WIDTHS))?;
        let hashing = fields.optional("stringEncoding", |name| name.choice("encoding", &ENCODINGS))?;
        let mut combiner =
            json!({"type": "HLLSketchMerge", "lgK": lg_k, "tgtHllType": width.unwrap_or("HLL_4")});
        if hashing == Some(Hashing::Utf8) {
            combiner["stringEncoding"] = json!("utf8");
        }
        if fields.flag("round")? {
            combiner["round"] = json!(true);
        }
        let slot = self.field(fields)?;
        let make = if merges {
            Make::Sketch(slot)
        } else {
            Make::Distinct(vec![slot], hashing.unwrap_or(Hashing::Utf16))
        };
        Ok(Aggregator::sketch(StateKind::Hll, lg_k as u32, make, combiner))
    }

    fn theta(&self, fields: &Fields<'_>) -> Result<Aggregator, Invalid> {
        let size = fields.optional("size", |size| power_of_two(size, Theta::SIZES))?.unwrap_or(16_384);
        let make = match (self.field(fields)?, fields.flag("isInputThetaSketch")?) {
            (slot, true) => Make::Sketch(slot),
            (slot, false) => Make::Distinct(vec![slot], Hashing::Utf8),
        };
        Ok(Aggregator::sketch(StateKind::Theta, size, make, json!({"type": "thetaSketch", "size": size})))
    }

    fn quantiles(&self, fields: &Fields<'_>) -> Result<Aggregator, Invalid> {
        let range = u32::from(*Quantiles::K.start())..=u32::from(*Quantiles::K.end());
        let k = fields.optional("k", |k| power_of_two(k, range))?.unwrap_or(128);
        let length = fields.optional("maxStreamLength", |length| length.integer_in(0..=i64::MAX))?;
        let combiner = json!({"type": "quantilesDoublesSketchMerge", "k": k, "maxStreamLength": length.unwrap_or(1_000_000_000)});
        Ok(Aggregator::sketch(StateKind::Quantiles, k, Make::Quantiles(self.field(fields)?), combiner))
    }
}

/// Reads the type of an aggregator such as `longFirst`, `stringLast` or `floatAny`. The last has no fold.
pub fn picker(name: &str) -> Option<(ColumnType, Option<Fold>)> {
    let (kind, which) = name.split_at(name.find(char::is_uppercase)?);
    let fold = match which {
        "First" => Some(Fold::Min),
        "Last" => Some(Fold::Max),
        "Any" => None,
        _ => return None,
    };
    Some((ColumnType::named(kind)?, fold))
}

fn dimension_name<'a>(json: &Json<'a>) -> Result<&'a str, Invalid> {
    if json.value().is_string() {
        return json.text();
    }
    json.object(|spec| {
        spec.optional("type", |kind| kind.choice("dimension spec in a metric", &[("default", ())]))?;
        spec.required("dimension")?.text()
    })
}

fn power_of_two(json: &Json<'_>, range: RangeInclusive<u32>) -> Result<u32, Invalid> {
    let value = json.integer_in(i64::from(*range.start())..=i64::from(*range.end()))? as u32;
    if value.is_power_of_two() { Ok(value) } else { Err(json.expected("a power of two")) }
}
