//! Analyses in the JSON shape of Druid's segmentMetadata.

use std::collections::BTreeMap;
use std::sync::Arc;

use dolmen_model::{ColumnType, time};
use serde_json::{Value, json};

use super::Analyses;
use super::analysis::{Analysis, ColumnAnalysis, Versions};
use crate::json::{PIECE_BYTES, separate};
use crate::plan::{Aspect, Inspection, Strategy};

pub fn pieces(
    inspection: Arc<Inspection>,
    Analyses { list, memory, .. }: Analyses,
) -> impl Iterator<Item = Vec<u8>> {
    let (mut waiting, mut next, mut is_first) = (list.into_iter(), Some(b"[".to_vec()), true);
    std::iter::from_fn(move || {
        let (_held, mut out) = (&memory, next.take()?);
        while out.len() < PIECE_BYTES {
            let Some(analysis) = waiting.next() else {
                out.push(b']');
                return Some(out);
            };
            separate(&mut out, &mut is_first);
            serde_json::to_writer(&mut out, &describe(&inspection, analysis))
                .expect("a vector takes any write");
        }
        next = Some(Vec::new());
        Some(out)
    })
}

fn describe(inspection: &Inspection, analysis: Analysis) -> Value {
    let Analysis { last, is_merged, is_mixed, intervals, columns, aggregators, has_all_aggregators, .. } =
        analysis;
    let id = match (is_merged, is_mixed) {
        (false, _) => last.to_string(),
        (true, true) => "merged".into(),
        (true, false) => {
            let (start, end) = (time::format(last.interval.start), time::format(last.interval.end));
            format!("{}_{start}_{end}_merged", last.data_source)
        }
    };
    let strategy = inspection.merge.filter(|_| is_merged).unwrap_or(Strategy::Strict);
    json!({
        "id": id,
        "intervals": inspection.asks(Aspect::Interval).then(|| Vec::from_iter(intervals.iter().map(ToString::to_string))),
        "columns": Value::from_iter(columns.iter().map(|column| (&column.name, describe_column(column)))),
        "size": analysis.size,
        "numRows": analysis.rows,
        "aggregators": describe_aggregators(aggregators, has_all_aggregators, strategy),
        "timestampSpec": analysis.timestamp_spec,
        "queryGranularity": analysis.granularity,
        "rollup": analysis.rollup,
    })
}

fn describe_column(column: &ColumnAnalysis) -> Value {
    let [kind] = &column.kinds[..] else {
        // Clients know a column that they cannot use by this form.
        let cause = format!("error:cannot_merge_diff_types: [{}]", column.kinds.join("] and ["));
        return json!({
            "typeSignature": "STRING", "type": "STRING", "hasMultipleValues": false, "hasNulls": false, "size": -1,
            "cardinality": null, "minValue": null, "maxValue": null, "errorMessage": cause,
        });
    };
    let is_plain = [ColumnType::Long, ColumnType::Float, ColumnType::Double, ColumnType::String]
        .iter()
        .any(|plain| plain.name() == kind);
    json!({
        "typeSignature": if is_plain { kind.clone() } else { format!("COMPLEX<{kind}>") },
        "type": kind,
        "hasMultipleValues": column.is_multi_value,
        "hasNulls": column.has_nulls,
        "size": column.size,
        "cardinality": column.cardinality,
        "minValue": column.least,
        "maxValue": column.greatest,
        "errorMessage": null,
    })
}

fn describe_aggregators(aggregators: BTreeMap<String, Versions>, has_all: bool, strategy: Strategy) -> Value {
    let is_known = match strategy {
        Strategy::Strict => has_all && aggregators.values().all(|versions| versions.agree),
        _ => !aggregators.is_empty(),
    };
    let choose = |versions: Versions| match strategy {
        Strategy::Earliest => versions.earliest.1,
        Strategy::Lenient if !versions.agree => Value::Null,
        _ => versions.latest.1,
    };
    match is_known {
        true => Value::from_iter(aggregators.into_iter().map(|(name, versions)| (name, choose(versions)))),
        false => Value::Null,
    }
}
