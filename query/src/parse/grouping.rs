//! The four queries that aggregate. They differ only in their keys, order, limit and shape.

use std::ops::Bound::{Excluded, Unbounded};

use dolmen_model::json::{Fields, Json};
use dolmen_model::{ColumnType, Fold, Granularity, Invalid, TIME_COLUMN};

use super::aggregator::{read_aggregator, read_post_aggregators};
use super::dimension::read_dimension;
use super::names::Names;
use super::{Query, having, read_count, read_limit};
use crate::collation::Collation;
use crate::filter::{Between, Filter, Predicate, Test};
use crate::plan::{Aggregator, Grouping, Limit, Output, Shape, SortKey};

/// Reads what the queries have in common. The result is in no order and has no limit.
fn read_common(
    query: &Query<'_, '_>,
    dimensions: &[Json<'_>],
    shape: Shape,
) -> Result<(Grouping, Names), Invalid> {
    let (fields, mut names) = (query.fields, Names::default());
    let granularity = fields.optional("granularity", Granularity::from_json)?.unwrap_or(Granularity::ALL);
    let dimensions = names.declare(
        dimensions,
        Output::Dimension,
        |it, _| read_dimension(it, &query.filters),
        |it| &it.name,
    )?;
    let items = fields.list("aggregations", |item| Ok(item.clone()))?;
    let aggregators =
        names.declare(&items, Output::Aggregator, |it, _| read_aggregator(it, query), |it| &it.name)?;
    let post_aggregators = read_post_aggregators(query, &aggregators, &mut names)?;
    let grouping = Grouping {
        granularity,
        dimensions,
        aggregators,
        post_aggregators,
        having: Filter::TRUE,
        order: Vec::new(),
        limit: Limit::NONE,
        shape,
    };
    Ok((grouping, names))
}

pub(super) fn timeseries(query: &Query<'_, '_>) -> Result<Grouping, Invalid> {
    query.fields.refuse(&["dimension", "dimensions", "having", "limitSpec"])?;
    let (descending, skip_empty_buckets) =
        (query.fields.flag("descending")?, query.context.flag("skipEmptyBuckets")?);
    let (grouping, _) = read_common(query, &[], Shape::Timeseries { skip_empty_buckets, descending })?;
    let count = query.fields.optional("limit", |limit| read_count(limit, 0))?.filter(|&count| count > 0);
    let limit = Limit { offset: 0, count: count.unwrap_or(usize::MAX) };
    Ok(Grouping { order: vec![SortKey::new(Output::Time, descending)], limit, ..grouping })
}

pub(super) fn top_n(query: &Query<'_, '_>) -> Result<Grouping, Invalid> {
    query.fields.refuse(&["having", "limitSpec"])?;
    let (mut grouping, names) = read_common(query, &[query.fields.required("dimension")?], Shape::TopN)?;
    let (mut key, previous_stop) = read_metric(&query.fields.required("metric")?, &names)?;
    key.nulls_first = key.output == Output::Dimension(0);
    if let Some((stop, collation)) = previous_stop.zip(key.collation) {
        let (lower, upper) =
            if key.descending { (Unbounded, Excluded(stop)) } else { (Excluded(stop), Unbounded) };
        let after_stop = Test::Between(Between { lower, upper, collation });
        grouping.having = Filter::leaf(Output::Dimension(0), Predicate::new(after_stop));
    }
    let limit = Limit { offset: 0, count: read_count(&query.fields.required("threshold")?, 1)? };
    Ok(Grouping { order: vec![key, SortKey::new(Output::Dimension(0), false)], limit, ..grouping })
}

/// A topN's order, and the value after which a topN in the order of its dimension starts.
fn read_metric(json: &Json<'_>, names: &Names) -> Result<(SortKey, Option<String>), Invalid> {
    let greatest_first = |name: &Json<'_>| match names.find(name)? {
        output @ (Output::Aggregator(_) | Output::Post(_)) => Ok((SortKey::new(output, true), None)),
        _ => Err(name.expected("the name of an aggregator or a post-aggregator")),
    };
    if json.value().is_string() {
        return greatest_first(json);
    }
    json.object(|fields| {
        let kind = fields.required("type")?;
        let collation = match kind.text()? {
            "numeric" => return greatest_first(&fields.required("metric")?),
            "inverted" => {
                let (key, previous_stop) = read_metric(&fields.required("metric")?, names)?;
                return Ok((SortKey { descending: !key.descending, ..key }, previous_stop));
            }
            "dimension" => {
                fields.optional("ordering", Collation::from_json)?.unwrap_or(Collation::Lexicographic)
            }
            "lexicographic" => Collation::Lexicographic,
            "alphaNumeric" => Collation::Alphanumeric,
            _ => {
                return Err(kind.unsupported(
                    "metric type",
                    &["numeric", "inverted", "dimension", "lexicographic", "alphaNumeric"],
                ));
            }
        };
        let key = SortKey { collation: Some(collation), ..SortKey::new(Output::Dimension(0), false) };
        Ok((key, fields.optional("previousStop", Json::scalar_text)?))
    })
}

pub(super) fn group_by(query: &Query<'_, '_>) -> Result<Grouping, Invalid> {
    let fields = query.fields;
    fields.refuse(&["subtotalsSpec", "limit"])?;
    let (mut grouping, names) =
        read_common(query, &fields.list("dimensions", |item| Ok(item.clone()))?, Shape::GroupBy)?;
    if let Some(spec) = fields.get("having") {
        grouping.having = having::read(&spec, &names, &query.filters)?;
    }
    if let Some(spec) = fields.get("limitSpec") {
        (grouping.order, grouping.limit) = spec.object(|spec| read_limit_spec(spec, &names))?;
    }
    let asked = grouping.order.len();
    grouping
        .order
        .extend((0..grouping.dimensions.len()).map(|index| SortKey::new(Output::Dimension(index), false)));
    let time_position = match query.context.flag("sortByDimsFirst")? {
        false => 0,
        true if asked > 0 => asked,
        true => grouping.order.len(),
    };
    grouping.order.insert(time_position, SortKey::new(Output::Time, false));
    Ok(grouping)
}

fn read_limit_spec(fields: &Fields<'_>, names: &Names) -> Result<(Vec<SortKey>, Limit), Invalid> {
    if fields.optional("type", |kind| kind.choice("limitSpec type", &[("default", true), ("noop", false)]))?
        != Some(false)
    {
        return Ok((fields.list("columns", |column| read_sort_key(column, names))?, read_limit(fields, 1)?));
    }
    Ok((Vec::new(), Limit::NONE))
}

fn read_sort_key(json: &Json<'_>, names: &Names) -> Result<SortKey, Invalid> {
    let directions = [("ascending", false), ("descending", true), ("asc", false), ("desc", true)];
    let (output, descending, collation) = match json.value().is_string() {
        true => (names.find(json)?, None, None),
        false => json.object(|fields| {
            Ok((
                names.find(&fields.required("dimension")?)?,
                fields.optional("direction", |direction| direction.choice("direction", &directions))?,
                fields.optional("dimensionOrder", Collation::from_json)?,
            ))
        })?,
    };
    // Aggregates always sort by value, and dimensions as text unless told otherwise.
    let collation =
        matches!(output, Output::Dimension(_)).then(|| collation.unwrap_or(Collation::Lexicographic));
    Ok(SortKey { collation, ..SortKey::new(output, descending.unwrap_or(false)) })
}

pub(super) fn time_boundary(query: &Query<'_, '_>) -> Result<Grouping, Invalid> {
    let bounds = [("minTime", Fold::Min), ("maxTime", Fold::Max)];
    let wanted = query
        .fields
        .get("bound")
        .filter(|bound| bound.value() != "")
        .map(|bound| bound.choice("bound", &bounds))
        .transpose()?;
    let aggregators = bounds
        .into_iter()
        .filter(|(_, fold)| wanted.is_none_or(|wanted| wanted == *fold))
        .map(|(name, fold)| Aggregator::folding(name, TIME_COLUMN, ColumnType::Long, fold));
    Ok(Grouping {
        granularity: Granularity::ALL,
        dimensions: Vec::new(),
        aggregators: aggregators.collect(),
        post_aggregators: Vec::new(),
        having: Filter::TRUE,
        order: Vec::new(),
        limit: Limit::NONE,
        shape: Shape::TimeBoundary,
    })
}
