//! The search query, as a topN of the pairs of a dimension and a value that match.

use dolmen_model::{ColumnType, Granularity, Invalid};

use super::dimension::read_dimension;
use super::names::COLUMNS_MAX;
use super::{Query, read_count};
use crate::collation::Collation;
use crate::filter::{Predicate, Test};
use crate::plan::{Aggregator, Dimension, Grouping, Limit, Output, Search, Shape, SortKey};

/// Druid's default.
const HITS: usize = 1000;

pub(super) fn search(query: &Query<'_, '_>) -> Result<Grouping, Invalid> {
    let fields = query.fields;
    fields.refuse(&["dimension", "dimensions", "aggregations", "having", "limitSpec", "threshold"])?;
    let dimensions = fields.list("searchDimensions", |spec| read_dimension(spec, &query.filters))?;
    if dimensions.len() > COLUMNS_MAX {
        let list = fields.required("searchDimensions")?;
        return Err(list.error(format_args!("a search may have {COLUMNS_MAX} dimensions at most")));
    }
    let mut predicate = fields
        .optional("query", |spec| query.filters.search(spec))?
        .unwrap_or(Predicate::new(Test::MatchesAll(Vec::new())));
    predicate.null_is_true = fields.get("query").is_none_or(|spec| spec.value()["type"] == "all");
    let (dimension, value) = (Output::Dimension(0), Output::Dimension(1));
    let collation = fields.optional("sort", Collation::from_json)?;
    let count = fields.optional("limit", |limit| read_count(limit, 0))?.filter(|&count| count > 0);
    let key = |name: &str| Dimension::plain(name.into(), name.into(), ColumnType::String);
    Ok(Grouping {
        granularity: fields.optional("granularity", Granularity::from_json)?.unwrap_or(Granularity::ALL),
        dimensions: vec![key("dimension"), key("value")],
        aggregators: vec![Aggregator { name: "count".into(), measure: None, filter: None }],
        order: vec![
            SortKey { collation, ..SortKey::new(value, false) },
            SortKey::new(dimension, false),
            SortKey::new(value, false),
        ],
        limit: Limit { offset: 0, count: count.unwrap_or(HITS) },
        search: Some(
            Search { dimensions: dimensions.into_iter().map(Into::into).collect(), predicate }.into(),
        ),
        ..Grouping::bare(Shape::TopN)
    })
}
