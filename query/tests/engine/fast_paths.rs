//! Queries chosen to take each of the engine's shortcuts on a large table, checked by the model.

use dolmen_segment::Column;
use serde_json::{Value, json};

use crate::compare::check;
use crate::model::spell;
use crate::nodes::{Nodes, query, rows_of, with};
use crate::random::{COLUMNS, LARGE, MEDIUM, ROUGH, Table};
use crate::table::{Cell, row, slice};

/// On one engine with cold and then cached keys, and on several with hidden rows.
pub fn assert_agrees(table: &Table, kind: &str, fields: Value) {
    let (one, several, [large, _, striped]) = (Nodes::new(1, 3), Nodes::new(3, 2), &table.layouts);
    check(table, &query(kind, fields), &[(&one, large), (&one, large), (&several, striped)])
        .unwrap_or_else(|cause| panic!("{cause}"));
}

pub fn aggregator(kind: &str, field: &str) -> Value {
    json!({"type": kind, "name": format!("{kind}({field})"), "fieldName": field})
}

/// Nearly any wrong set of rows has another sum.
pub fn checksum() -> Value {
    json!([{"type": "count", "name": "n"}, aggregator("longSum", "serial")])
}

pub fn dimension(column: &str, kind: &str) -> Value {
    json!({"dimension": column, "outputName": column, "outputType": kind})
}

pub fn one_of(column: &str, values: Value) -> Value {
    json!({"type": "in", "dimension": column, "values": values})
}

pub fn between(column: &str, ordering: &str, lower: &str, upper: &str) -> Value {
    json!({"type": "bound", "dimension": column, "ordering": ordering, "lower": lower, "upper": upper})
}

fn some_users() -> Value {
    let position = COLUMNS.iter().position(|&name| name == "user").unwrap();
    one_of("user", LARGE.rows.iter().step_by(1500).map(|row| spell(&row.cells[position])).collect())
}

#[test]
fn the_large_table_has_several_morsels_and_an_index() {
    let segment = &LARGE.layouts[0][0].segment;
    assert!(segment.rows() > 65_536);
    for (name, value) in [("city", "city20"), ("tags", "rare1")] {
        let Some(Column::String(column)) = segment.column(name).unwrap() else {
            panic!("{name} is no string")
        };
        let id = column.dictionary().cursor().find(value).unwrap();
        assert!(column.rows_with(id.into_iter()).unwrap().is_some(), "{name}");
    }
}

#[test]
fn each_way_to_find_the_rows_of_a_filter() {
    for (way, filter) in [
        ("bitmaps", one_of("city", json!(["city20", "city33"]))),
        ("bitmaps of lists", one_of("tags", json!(["rare1"]))),
        ("few ranges of ids", one_of("color", json!(["red", "blue"]))),
        ("a table of ids", json!({"type": "regex", "dimension": "user", "pattern": "[37]$"})),
        ("a table for lists", one_of("tags", json!(["a", null]))),
        ("searches of the dictionary", some_users()),
        ("a prefix", json!({"type": "like", "dimension": "user", "pattern": "user12%3"})),
        ("blocks settled by ids", between("phase", "lexicographic", "phase2", "phase8")),
        ("blocks settled by numbers", between("serial", "numeric", "4096", "67584")),
        ("blocks of nulls", between("small", "numeric", "-20", "20")),
        ("wide longs", between("wide", "numeric", "-5", "9000000000000")),
        ("many ranges of longs", one_of("small", json!([-9, -5, 0, 2, 4, 11]))),
        ("raw doubles", between("fine", "numeric", "0.7", "2.5")),
        ("decimals", between("price", "numeric", "12.34", "500.005")),
        ("literals in a page", json!({"type": "like", "dimension": "user", "pattern": "%123_5%"})),
        ("floats", between("tenths", "numeric", "-0.3", "0.1")),
        ("blocks with NaN", between("odd", "numeric", "-4", "4")),
    ] {
        for filter in [json!({"type": "not", "field": filter}), filter] {
            let fields = json!({"filter": filter, "aggregations": checksum(), "context": {"queryId": way}});
            assert_agrees(&LARGE, "timeseries", fields);
        }
    }
}

#[test]
fn folds_of_whole_blocks_of_most_rows_and_of_few() {
    let mut aggregators = vec![with(aggregator("doubleSum", "price"), json!({"name": ROUGH}))];
    for (kinds, fields) in [
        (["longSum", "longMin", "longMax"], &["small", "wide", "price"][..]),
        (["doubleSum", "doubleMin", "doubleMax"], &["small", "fine", "odd", "tenths"]),
    ] {
        aggregators.extend(kinds.iter().flat_map(|kind| fields.iter().map(|field| aggregator(kind, field))));
    }
    aggregators.extend(["doubleMin", "doubleMax"].map(|kind| aggregator(kind, "price")));
    for (filter, uses_statistics) in [
        (Value::Null, true),
        (Value::Null, false),
        (between("fine", "numeric", "0", "3"), true),
        (one_of("city", json!(["city20"])), true),
    ] {
        let context = json!({"useBlockStatistics": uses_statistics});
        let fields =
            json!({"granularity": "week", "filter": filter, "aggregations": aggregators, "context": context});
        assert_agrees(&LARGE, "timeseries", fields);
    }
}

#[test]
fn dense_and_hashed_keys() {
    for (granularity, dimensions) in [
        ("week", json!([dimension("color", "STRING"), dimension("tags", "STRING")])),
        ("all", json!([dimension("user", "STRING"), dimension("small", "LONG")])),
    ] {
        let key = json!({"dimension": "n", "direction": "descending", "dimensionOrder": "numeric"});
        let limit_spec = json!({"columns": [key], "limit": 2000, "offset": 3});
        let fields = json!({"granularity": granularity, "dimensions": dimensions, "limitSpec": limit_spec});
        assert_agrees(&LARGE, "groupBy", with(fields, json!({"aggregations": checksum()})));
    }
}

#[test]
fn groups_survive_when_a_cached_id_is_too_large_to_be_a_slot() {
    let holding = |values: &[i64]| {
        let rows: Vec<_> = values.iter().map(|&value| row("2021", [Cell::Long(value)])).collect();
        slice(&["k"], &rows)
    };
    let count = json!({"type": "count", "name": "n"});
    let by_k = query("groupBy", json!({"dimensions": [dimension("k", "LONG")], "aggregations": [count]}));
    let nodes = Nodes::new(1, 1);
    nodes.ask(&[holding(&Vec::from_iter(0..9000))], &by_k).unwrap();
    let answer = nodes.ask(&[holding(&[2, 5]), holding(&[5, 8999])], &by_k).unwrap();
    assert_eq!(rows_of(&answer), json!([{"k": 2, "n": 1}, {"k": 5, "n": 2}, {"k": 8999, "n": 1}]));
}

#[test]
fn keys_of_more_than_64_bits() {
    let columns = ["user", "serial", "wide", "fine", "price", "__time", "tags"];
    let dimensions = columns.map(|column| dimension(column, "STRING"));
    assert_agrees(&MEDIUM, "groupBy", json!({"dimensions": dimensions, "aggregations": checksum()}));
}

#[test]
fn numbers_find_their_keys_by_window_or_by_hash() {
    for (column, kind) in [("serial", "LONG"), ("small", "STRING"), ("wide", "LONG"), ("price", "DOUBLE")] {
        let fields =
            json!({"dimension": dimension(column, kind), "metric": "longSum(serial)", "threshold": 50});
        assert_agrees(&LARGE, "topN", with(fields, json!({"aggregations": checksum()})));
    }
}

#[test]
fn a_selective_query_looks_up_its_strings_until_that_costs_more_than_all_of_them() {
    for filter in [some_users(), one_of("city", json!(["city20"]))] {
        let dimensions = [dimension("user", "STRING")];
        let fields = json!({"filter": filter, "dimensions": dimensions, "aggregations": checksum()});
        assert_agrees(&LARGE, "groupBy", fields);
    }
}

#[test]
fn ordered_scans_merge_overlapping_segments() {
    for order in ["ascending", "descending"] {
        let fields = json!({"order": order, "columns": ["serial"], "offset": 66_000, "limit": 5000});
        assert_agrees(&LARGE, "scan", fields);
    }
}

#[test]
fn long_answers_come_in_pieces_that_join_up() {
    let user = dimension("user", "STRING");
    for (kind, fields) in [
        ("timeseries", json!({"granularity": {"type": "duration", "duration": 600_000, "origin": "2021"}})),
        ("topN", json!({"granularity": "hour", "dimension": user, "metric": "n", "threshold": 20})),
        ("groupBy", json!({"dimensions": [user]})),
        ("scan", json!({"columns": ["serial", "user", "tags"]})),
    ] {
        let fields = with(fields, json!({"aggregations": checksum()}));
        let pieces = Nodes::new(1, 1).pieces(&MEDIUM.layouts[0], &query(kind, fields.clone())).unwrap();
        assert!(pieces.len() > 1, "{kind}");
        assert_agrees(&MEDIUM, kind, fields);
    }
}
