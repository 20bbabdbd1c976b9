//! The queries that aggregate. They differ only in their keys, order, limit and shape.

use std::ops::Bound::{Excluded, Unbounded};

use dolmen_model::json::{Fields, Json};
use dolmen_model::{ColumnType, Fold, Granularity, Invalid, TIME_COLUMN};

use super::aggregator::{read_aggregator, read_post_aggregators};
use super::dimension::read_dimension;
use super::names::Names;
use super::{Query, having, read_count, read_limit, subtotals};
use crate::collation::Collation;
use crate::filter::{Between, Filter, Predicate, Test};
use crate::plan::{Aggregator, Formula, Grouping, Limit, Output, Shape, SortKey};

/// Reads what the queries have in common. The result is in no order and has no limit.
fn read_common(
    query: &Query<'_, '_>,
    dimensions: &[Json<'_>],
    shape: Shape,
    time_field: Option<Json<'_>>,
) -> Result<(Grouping, Names), Invalid> {
    let (fields, mut names) = (query.fields, Names::default());
    let time_field = names
        .declare(
            time_field.as_slice(),
            |_| Output::Time,
            |name, _| name.text().map(String::from),
            |name| name,
        )?
        .pop();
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
    let mut grouping =
        Grouping { granularity, dimensions, aggregators, post_aggregators, ..Grouping::bare(shape) };
    grouping.layout.time_field = time_field;
    if shape == Shape::GroupBy {
        grouping.layout.subtotals = subtotals::read(fields, &grouping, &names)?;
    }
    grouping.layout.indicators = subtotals::read_indicators(fields, &grouping)?;
    Ok((grouping, names))
}

pub(super) fn timeseries(query: &Query<'_, '_>) -> Result<Grouping, Invalid> {
    query.fields.refuse(&["dimension", "dimensions", "having", "limitSpec", "subtotalsSpec"])?;
    let (descending, skip_empty_buckets) =
        (query.fields.flag("descending")?, query.context.flag("skipEmptyBuckets")?);
    let time_field = query.context.get("timestampResultField").filter(|name| name.value() != "");
    let (mut grouping, _) =
        read_common(query, &[], Shape::Timeseries { skip_empty_buckets, descending }, time_field)?;
    grouping.layout.has_grand_total = query.context.flag("grandTotal")?;
    let count = query.fields.optional("limit", |limit| read_count(limit, 0))?.filter(|&count| count > 0);
    let limit = Limit { offset: 0, count: count.unwrap_or(usize::MAX) };
    Ok(Grouping { order: vec![SortKey::new(Output::Time, descending)], limit, ..grouping })
}

pub(super) fn top_n(query: &Query<'_, '_>) -> Result<Grouping, Invalid> {
    query.fields.refuse(&["having", "limitSpec", "subtotalsSpec"])?;
    let (mut grouping, names) =
        read_common(query, &[query.fields.required("dimension")?], Shape::TopN, None)?;
    let (mut key, previous_stop) = read_metric(&query.fields.required("metric")?, &names)?;
    key.nulls_first = match key.output {
        // Druid puts a null metric last either way, but a first or last with its time is never null.
        Output::Aggregator(index) => !key.descending && grouping.aggregators[index].is_timed(),
        // It alone takes null for the greatest, unless the order is inverted.
        Output::Post(index) => {
            key.descending
                && matches!(grouping.post_aggregators[index].formula, Formula::Extreme(_, Fold::Min, _))
        }
        output => output == Output::Dimension(0),
    };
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
    fields.refuse(&["limit"])?;
    query.context.refuse(&["timestampResultField"])?;
    let (mut grouping, names) =
        read_common(query, &fields.list("dimensions", |item| Ok(item.clone()))?, Shape::GroupBy, None)?;
    grouping.layout.has_lists = query.context.flag("resultAsArray")?;
    if let Some(spec) = fields.get("having") {
        (grouping.having, grouping.conditions) = having::read(&spec, &names, &query.filters)?;
    }
    let limit_spec =
        fields.optional("limitSpec", |spec| spec.object(|spec| read_limit_spec(spec, &names)))?.flatten();
    let is_sorted_together = limit_spec.is_some();
    let (asked, limit) = limit_spec.unwrap_or((Vec::new(), Limit::NONE));
    let ascending = |output| SortKey::new(output, false);
    let time = vec![ascending(Output::Time)];
    let subtotal =
        Vec::from_iter((!grouping.layout.subtotals.is_empty()).then(|| ascending(Output::Subtotal)));
    let dimensions = (0..grouping.dimensions.len()).map(Output::Dimension).map(ascending).collect();
    let order = match query.context.flag("sortByDimsFirst")? {
        false if is_sorted_together => [time, asked, subtotal, dimensions],
        false => [subtotal, time, asked, dimensions],
        true if asked.is_empty() => [subtotal, asked, dimensions, time],
        true => [asked, time, subtotal, dimensions],
    };
    Ok(Grouping { order: order.concat(), limit, ..grouping })
}

fn read_limit_spec(fields: &Fields<'_>, names: &Names) -> Result<Option<(Vec<SortKey>, Limit)>, Invalid> {
    if fields.optional("type", |kind| kind.choice("limitSpec type", &[("default", true), ("noop", false)]))?
        != Some(false)
    {
        return Ok(Some((
            fields.list("columns", |column| read_sort_key(column, names))?,
            read_limit(fields, 1)?,
        )));
    }
    Ok(None)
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
    Ok(Grouping { aggregators: aggregators.collect(), ..Grouping::bare(Shape::TimeBoundary) })
}

pub(super) fn data_source_metadata(query: &Query<'_, '_>) -> Result<Grouping, Invalid> {
    query.fields.refuse(&["filter"])?;
    let latest = Aggregator::folding("maxIngestedEventTime", TIME_COLUMN, ColumnType::Long, Fold::Max);
    Ok(Grouping { aggregators: vec![latest], ..Grouping::bare(Shape::TimeBoundary) })
}
