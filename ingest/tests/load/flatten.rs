//! `flattenSpec`.

use dolmen_ingest::LoadSpec;
use serde_json::{Value, json};

use crate::{Run, task};

const EVENT: &str = r#"{"t": 1, "d": "a",
    "who": {"name": "n\"1}", "x y": 2, "none": null, "geo": {"city": "Oslo", "name": "north"}},
    "items": [{"sku": "s1", "n": 1, "sizes": ["p", "q"]}, {"sku": "s2", "n": 2.5, "sizes": ["r"]}, {"n": 4}],
    "grid": [[1, 2, 6], []]}"#;

fn flattening(spec: Value, dimensions: Value) -> Value {
    let changes = json!({"ioConfig": {"inputFormat": {"flattenSpec": spec}}, "dataSchema": {"dimensionsSpec": dimensions}});
    task(EVENT, changes)
}

fn one_field(kind: &str, expr: &str) -> Value {
    let dimensions = json!({"dimensions": [{"name": "v", "multiValueHandling": "ARRAY"}]});
    flattening(json!({"fields": [{"type": kind, "name": "v", "expr": expr}]}), dimensions)
}

#[test]
fn paths_find_their_values() {
    for (kind, expr, expected) in [
        ("root", "d", json!("a")),
        ("path", "who.geo.city", json!("Oslo")),
        ("path", "$['who'][\"x y\"]", json!("2")),
        ("path", "$.who.name", json!("n\"1}")),
        ("path", "$.who.none.deeper", json!(null)),
        ("path", "$.d[0]", json!(null)),
        ("path", "$.items[-1].n", json!("4")),
        ("path", "$.items[-4].n", json!(null)),
        ("path", "$.items[0].sizes", json!(["p", "q"])),
        ("path", "$.items[*].sku", json!(["s1", "s2"])),
        ("path", "$.items[*].sizes[*]", json!(["p", "q", "r"])),
        ("path", "$.items[2, 0].n", json!(["4", "1"])),
        ("path", "$.items[1:].n", json!(["2.5", "4"])),
        ("path", "$.items[:-1].n", json!(["1", "2.5"])),
        ("path", "$.who.geo.*", json!(["Oslo", "north"])),
        ("path", "$..name", json!(["n\"1}", "north"])),
        ("path", "$..[?(@.n > 1)].n", json!(["2.5", "4"])),
        ("path", "$.items[?(@.sku == 's2')].n", json!("2.5")),
        ("path", "$.items[?(@.sku != 's2')].n", json!(["1", "4"])),
        ("path", "$.items[?(!@.sku || @.n>=1 && @.n<2)].n", json!(["1", "4"])),
        ("path", "$.who[?(@.none == null)].geo.city", json!("Oslo")),
        ("path", "$.grid[0][?(@ > 1)]", json!(["2", "6"])),
        ("path", "$.items.length()", json!("3")),
        ("path", "$.absent.length()", json!(null)),
        ("path", "$.grid[0].avg()", json!("3.0")),
        ("path", "$.grid[1].max()", json!(null)),
        ("path", "$..n.sum()", json!("7.5")),
        ("jq", ".who.geo.city", json!("Oslo")),
        ("jq", ".who | .\"x y\"", json!("2")),
        ("jq", ".[\"items\"][-2].sku?", json!("s2")),
        ("jq", ".items[].sku", json!("s1")),
        ("jq", "[.items[].n]", json!(["1", "2.5", "4"])),
    ] {
        assert_eq!(Run::task(&one_field(kind, expr)).column("v"), json!([expected]), "{expr}");
    }
}

#[test]
fn the_rest_of_each_language_is_refused_by_name() {
    for (kind, expr, cause) in [
        ("jq", ".items | length", r#"fields[0].expr: "length" is not supported in jq"#),
        ("jq", ".a + .b", r#"" + .b" is not supported"#),
        ("jq", "..", "is not supported"),
        ("path", "$.a.keys()", r#"".keys()" is not supported in JSONPath"#),
        ("path", "$.a[*].length()", "is not supported"),
        ("path", "$.a[?(@.b =~ /x/)]", "=~ /x/"),
        ("path", "$.a['b','c']", "is not supported"),
        ("path", "$.a[", "ends too soon"),
        ("path", &format!("$[?{}", "(".repeat(100)), "is not supported"),
        ("path", &"a.".repeat(100)[..199], "64 steps at most"),
        ("xpath", "a", "not a supported field type"),
    ] {
        let error = LoadSpec::from_task(&one_field(kind, expr)).expect_err(expr).0;
        assert!(error.contains(cause), "expected {cause:?} in: {error}");
    }
}

#[test]
fn discovery_takes_the_flat_fields_unless_it_is_off() {
    let fields = json!([{"type": "tree", "name": "city", "nodes": ["who", "geo", "city"]}]);
    let row = |discovers: bool, dimensions| {
        let mut run =
            Run::task(&flattening(json!({"useFieldDiscovery": discovers, "fields": fields}), dimensions));
        run.rows[0].as_object_mut().unwrap().remove("__time");
        run.rows.remove(0)
    };
    assert_eq!(row(true, json!({})), json!({"d": "a", "city": "Oslo"}));
    assert_eq!(row(false, json!({})), json!({"city": "Oslo"}));
    assert_eq!(row(false, json!({"dimensions": ["d"]})), json!({"d": "a"}));
}

#[test]
fn the_time_and_transforms_read_flattened_fields() {
    let fields =
        json!([{"type": "path", "name": "t", "expr": "$.e.at"}, {"type": "jq", "name": "n", "expr": ".e.n"}]);
    let changes = json!({
        "ioConfig": {"inputFormat": {"flattenSpec": {"fields": fields}}},
        "dataSchema": {
            "dimensionsSpec": {"dimensions": [{"type": "long", "name": "twice"}]},
            "transformSpec": {"transforms": [{"type": "expression", "name": "twice", "expression": "n * 2"}]},
        },
    });
    let run = Run::task(&task("{\"t\": 9, \"e\": {\"at\": 5, \"n\": 4}}\n{\"t\": 9}\n{\"e\": {", changes));
    assert_eq!(run.rows, [json!({"__time": "1970-01-01T00:00:00.005Z", "twice": 8})]);
    assert_eq!(run.bad_lines(), [2, 3]);
}

#[test]
fn a_search_without_end_spoils_only_its_row() {
    let deep = format!("{{\"t\": 2, \"a\": {}1{}}}", "{\"a\":".repeat(100), "}".repeat(100));
    let mut task = one_field("path", "$..a..a..a..a..b");
    task["spec"]["ioConfig"]["inputSource"]["data"] = format!("{{\"t\": 1}}\n{deep}").into();
    let run = Run::task(&task);
    assert_eq!((run.rows.len(), run.bad_lines()), (1, vec![2]));
}
