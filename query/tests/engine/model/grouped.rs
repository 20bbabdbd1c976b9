//! The answers of timeseries, topN, groupBy and timeBoundary.

use std::cmp::Ordering;
use std::collections::BTreeSet;

use dolmen_model::Timestamp;
use serde_json::{Value, json};

use super::extraction::{self, innermost};
use super::time::{Buckets, intervals};
use super::value::{cast, compare, compare_in, to_double, to_json};
use super::{Reader, aggregate, column, filter, matching, page, string};
use crate::nodes::items;
use crate::table::{Cell, Row, text};

/// Some long sum does not fit a long.
#[derive(Debug)]
pub struct Overflow;

struct Group {
    time: Timestamp,
    /// Dimensions, then aggregators, then post-aggregators.
    cells: Vec<Cell>,
}

struct Grouping<'a> {
    query: &'a Value,
    buckets: Buckets,
    dimensions: &'a [Value],
    names: Vec<&'a str>,
}

/// `rows` is the whole table, in the order of time.
pub fn answer(rows: &[Row], query: &Value) -> Result<Value, Overflow> {
    let dimensions = query.get("dimension").map_or(items(&query["dimensions"]), std::slice::from_ref);
    let computed = items(&query["aggregations"]).iter().chain(items(&query["postAggregations"]));
    let names = dimensions
        .iter()
        .map(|it| string(innermost(it), "outputName"))
        .chain(computed.map(|it| string(it, "name")));
    let grouping =
        Grouping { query, buckets: Buckets::new(&query["granularity"]), dimensions, names: names.collect() };
    let touched =
        || grouping.buckets.touched(&intervals(&query["intervals"]), rows[0].time, rows[rows.len() - 1].time);
    let total = || BTreeSet::from([grouping.buckets.around(0).start]);
    let (is_all, passing) = (matches!(grouping.buckets, Buckets::All), matching(rows, query));
    Ok(match string(query, "queryType") {
        "timeBoundary" => time_boundary(&passing, query),
        "topN" => grouping.top_n(grouping.groups(&passing, BTreeSet::new())?, touched()),
        "groupBy" => {
            let filled = if is_all && dimensions.is_empty() { total() } else { BTreeSet::new() };
            grouping.group_by(grouping.groups(&passing, filled)?)
        }
        _ if query["context"]["skipEmptyBuckets"] == true => {
            grouping.timeseries(grouping.groups(&passing, BTreeSet::new())?)
        }
        _ => grouping.timeseries(grouping.groups(&passing, if is_all { total() } else { touched() })?),
    })
}

fn time_boundary(rows: &[&Row], query: &Value) -> Value {
    let ends = [("minTime", rows.first()), ("maxTime", rows.last())];
    let ends = ends.into_iter().filter(|(name, _)| query["bound"].is_null() || query["bound"] == *name);
    let ends: Vec<_> =
        ends.filter_map(|(name, row)| Some((name, dolmen_model::time::format(row?.time)))).collect();
    ends.iter()
        .take(1)
        .map(|(_, first)| json!({"timestamp": first, "result": Value::from_iter(ends.clone())}))
        .collect()
}

fn compare_all(a: &[Cell], b: &[Cell]) -> Ordering {
    a.iter().zip(b).map(|(a, b)| compare(a, b)).find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
}

fn reverse_if(is_reversed: bool, order: Ordering) -> Ordering {
    if is_reversed { order.reverse() } else { order }
}

impl Grouping<'_> {
    fn position(&self, name: &str) -> usize {
        self.names.iter().position(|&known| known == name).unwrap()
    }

    /// In the order of time, then of their dimensions. Each bucket of `filled` has a group, rows or not.
    fn groups(&self, rows: &[&Row], mut filled: BTreeSet<Timestamp>) -> Result<Vec<Group>, Overflow> {
        let dimensions: Vec<_> = self
            .dimensions
            .iter()
            .map(|it| (it, column(string(innermost(it), "dimension")), string(innermost(it), "outputType")))
            .collect();
        let mut keyed = Vec::new();
        for &row in rows {
            let mut keys = vec![Vec::new()];
            for (spec, read, kind) in &dimensions {
                let is_top_n = self.query["queryType"] == "topN";
                let values = if is_top_n { extraction::values } else { extraction::values_or_null };
                let values: Vec<Cell> =
                    values(spec, &read(row)).iter().map(|value| cast(value, kind)).collect();
                let extended =
                    keys.iter().flat_map(|key| values.chunks(1).map(move |value| [key, value].concat()));
                keys = extended.collect();
            }
            let time = self.buckets.around(row.time).start;
            filled.remove(&time);
            keyed.extend(keys.into_iter().map(|cells| (Group { time, cells }, Some(row))));
        }
        keyed.extend(filled.into_iter().map(|time| (Group { time, cells: Vec::new() }, None)));
        let order = |a: &Group, b: &Group| a.time.cmp(&b.time).then_with(|| compare_all(&a.cells, &b.cells));
        keyed.sort_by(|a, b| order(&a.0, &b.0));

        let aggregators: Vec<_> = items(&self.query["aggregations"]).iter().map(aggregate::compile).collect();
        let mut groups = Vec::new();
        for members in keyed.chunk_by(|a, b| order(&a.0, &b.0).is_eq()) {
            let rows: Vec<&Row> = members.iter().filter_map(|(_, row)| *row).collect();
            let mut cells = members[0].0.cells.clone();
            for aggregator in &aggregators {
                cells.push(aggregator(&rows)?);
            }
            for post in items(&self.query["postAggregations"]) {
                cells.push(aggregate::post_aggregate(post, &|name| cells[self.position(name)].clone()));
            }
            groups.push(Group { time: members[0].0.time, cells });
        }
        Ok(groups)
    }

    fn object(&self, group: &Group) -> Value {
        self.names.iter().copied().zip(group.cells.iter().map(to_json)).collect()
    }

    /// The order of an aggregator or a post-aggregator.
    fn compare_metric(&self, name: &str, a: &Group, b: &Group) -> Ordering {
        let (a, b) = (&a.cells[self.position(name)], &b.cells[self.position(name)]);
        let is_numeric_first = |post: &Value| post["name"] == name && post["ordering"] == "numericFirst";
        match items(&self.query["postAggregations"]).iter().any(is_numeric_first) {
            true => {
                to_double(a).map(f64::is_finite).cmp(&to_double(b).map(f64::is_finite)).then(compare(a, b))
            }
            false => compare(a, b),
        }
    }

    fn timeseries(&self, mut groups: Vec<Group>) -> Value {
        if self.query["descending"] == true {
            groups.reverse();
        }
        let entry = |it: &Group| json!({"timestamp": self.buckets.spell(it.time), "result": self.object(it)});
        page(groups, self.query).iter().map(entry).collect()
    }

    /// Inverting a metric leaves its nulls where they were: last by value, and first by dimension.
    fn top_n(&self, mut groups: Vec<Group>, buckets: BTreeSet<Timestamp>) -> Value {
        let is_inverted = self.query["metric"]["type"] == "inverted";
        let metric = if is_inverted { &self.query["metric"]["metric"] } else { &self.query["metric"] };
        if let Some(name) = metric.as_str().or(metric["metric"].as_str()) {
            let is_null = |group: &Group| group.cells[self.position(name)].is_null();
            let by_value = |a: &Group, b: &Group| reverse_if(!is_inverted, self.compare_metric(name, a, b));
            groups
                .sort_by(|a, b| (a.time, is_null(a)).cmp(&(b.time, is_null(b))).then_with(|| by_value(a, b)));
        } else {
            let order = |a: &Cell, b: &Cell| {
                let by_value = reverse_if(is_inverted, compare_in(a, b, string(metric, "ordering")));
                b.is_null().cmp(&a.is_null()).then(by_value)
            };
            let stop = metric["previousStop"].as_str().map(text);
            groups.retain(|group| stop.as_ref().is_none_or(|stop| order(&group.cells[0], stop).is_gt()));
            groups.sort_by(|a, b| a.time.cmp(&b.time).then_with(|| order(&a.cells[0], &b.cells[0])));
        }
        let threshold = self.query["threshold"].as_u64().unwrap() as usize;
        let entry = |time| {
            let from = &groups[groups.partition_point(|group| group.time < time)..];
            let top = from.iter().take_while(|group| group.time == time).take(threshold);
            let rows: Value = top.map(|group| self.object(group)).collect();
            json!({"timestamp": self.buckets.spell(time), "result": rows})
        };
        buckets.into_iter().map(entry).collect()
    }

    fn group_by(&self, mut groups: Vec<Group>) -> Value {
        let output = |name: &str| -> Reader<'_, Group> {
            let position = self.position(name);
            Box::new(move |group| group.cells[position].clone())
        };
        groups.retain(filter::having(&self.query["having"], &output));

        // Sorts are stable, so sorting by the least significant key first gives the whole order.
        let keys = items(&self.query["limitSpec"]["columns"]);
        let is_time_last = self.query["context"]["sortByDimsFirst"] == true;
        if is_time_last && keys.is_empty() {
            let count = self.dimensions.len();
            groups.sort_by(|a, b| compare_all(&a.cells[..count], &b.cells[..count]));
        }
        for key in keys.iter().rev() {
            let (name, ordering) = (string(key, "dimension"), string(key, "dimensionOrder"));
            let (position, is_descending) = (self.position(name), key["direction"] == "descending");
            groups.sort_by(|a, b| match position < self.dimensions.len() {
                true => {
                    reverse_if(is_descending, compare_in(&a.cells[position], &b.cells[position], ordering))
                }
                false => reverse_if(is_descending, self.compare_metric(name, a, b)),
            });
        }
        if !is_time_last {
            groups.sort_by_key(|group| group.time);
        }
        let entry = |group: &Group| {
            let time = self.buckets.spell(group.time);
            json!({"version": "v1", "timestamp": time, "event": self.object(group)})
        };
        page(groups, &self.query["limitSpec"]).iter().map(entry).collect()
    }
}
