//! A groupBy's `subtotalsSpec`, and the `grouping` aggregator, which tells its subtotals apart.

use dolmen_model::Invalid;
use dolmen_model::json::{Fields, Json};
use foldhash::HashMap;

use super::names::Names;
use crate::plan::{Grouping, Output};

/// Enough for every combination of twelve dimensions.
const SUBTOTALS_MAX: usize = 4096;

pub fn read(fields: &Fields<'_>, grouping: &Grouping, names: &Names) -> Result<Vec<Vec<bool>>, Invalid> {
    let Some(spec) = fields.get("subtotalsSpec") else { return Ok(Vec::new()) };
    if spec.value().as_array().is_some_and(|all| all.len() > SUBTOTALS_MAX) {
        return Err(spec.error(format_args!("there may be {SUBTOTALS_MAX} subtotals at most")));
    }
    spec.list(|subtotal| {
        let mut kept = vec![false; grouping.dimensions.len()];
        for name in subtotal.items()? {
            let Ok(Output::Dimension(index)) = names.find(&name) else {
                return Err(name.expected("the output name of one of the query's dimensions"));
            };
            kept[index] = true;
        }
        Ok(kept)
    })
}

/// A `grouping` aggregator has a bit for each of its columns, the first highest, which is one unless
/// the subtotal keeps a dimension of that column.
pub fn read_indicators(
    fields: &Fields<'_>,
    grouping: &Grouping,
) -> Result<HashMap<usize, Vec<i64>>, Invalid> {
    let mut indicators = HashMap::default();
    for (index, aggregator) in fields.list("aggregations", |it| Ok(it.clone()))?.iter().enumerate() {
        let Some(list) = groupings_of(aggregator)? else { continue };
        let columns = list.list(Json::text)?;
        if !(1..=63).contains(&columns.len()) {
            return Err(list.error("there must be from 1 to 63 columns"));
        }
        let dimensions_of = |column: &&str| {
            Vec::from_iter(
                (0..grouping.dimensions.len()).filter(|&at| grouping.dimensions[at].column == **column),
            )
        };
        let dimensions: Vec<_> = columns.iter().map(dimensions_of).collect();
        let bits = |kept: &Vec<bool>| {
            dimensions.iter().fold(0, |bits, these| bits << 1 | i64::from(!these.iter().any(|&at| kept[at])))
        };
        indicators.insert(index, grouping.layout.subtotals.iter().map(bits).collect());
    }
    Ok(indicators)
}

/// A filter around it changes nothing, as it reads no rows.
fn groupings_of<'a>(aggregator: &Json<'a>) -> Result<Option<Json<'a>>, Invalid> {
    let fields = aggregator.fields()?;
    match fields.required("type")?.text()? {
        "grouping" => fields.required("groupings").map(Some),
        "filtered" => groupings_of(&fields.required("aggregator")?),
        _ => Ok(None),
    }
}
