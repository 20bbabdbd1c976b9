//! Partitioned loads, of which the broker reads less and answers the same.

use serde_json::{Value, json};

use crate::support::*;

/// Names from `k0` to `k8`, and some rows with none or with two.
fn load(site: &Site, data_source: &str, tuning: Value, with_lists: bool) {
    let row = |n: u64| {
        let name = match n % 50 {
            48 => json!(null),
            49 if with_lists => json!(["k0", "k8"]),
            _ => json!(format!("k{}", n % 9)),
        };
        json!({"ts": 1_704_067_200_000 + n * 60_000, "name": name, "n": n}).to_string() + "\n"
    };
    let mut task = task(&(0..200).map(row).collect::<String>(), false);
    (task["spec"]["dataSchema"]["dataSource"], task["spec"]["tuningConfig"]) = (data_source.into(), tuning);
    site.client.run_task(&task).unwrap();
}

/// The answer, and how many segments were read for it.
fn ask(site: &Site, data_source: &str, changes: &Value) -> (Value, u64) {
    let read =
        || site.client.get("/dolmen/v1/node").unwrap().1["historical"]["segmentsRead"].as_u64().unwrap();
    let (mut query, before) = (totals_query(data_source), read());
    query.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    (query["granularity"], query["context"]) = ("hour".into(), json!({"useCache": false}));
    (site.client.query(&query).unwrap(), read() - before)
}

#[test]
fn pruning_changes_no_answer() {
    let mut site = Site::with(&["--no-compaction"]);
    let is = |value: Value| json!({"type": "selector", "dimension": "name", "value": value});
    let filtered = |filter| json!({"filter": filter});
    let queries = [
        filtered(is("k8".into())),
        filtered(is("absent".into())),
        filtered(is(Value::Null)),
        filtered(json!({"type": "not", "field": is("k8".into())})),
        filtered(
            json!({"type": "or", "fields": [is("k1".into()), {"type": "selector", "dimension": "n", "value": "7"}]}),
        ),
        filtered(json!({"type": "and", "fields": [is("k0".into()), is("k8".into())]})),
        filtered(json!({"type": "in", "dimension": "name", "values": ["k2", "k7", null]})),
        filtered(
            json!({"type": "bound", "dimension": "name", "lower": "k3", "upper": "k5", "upperStrict": true}),
        ),
        filtered(
            json!({"type": "selector", "dimension": "name", "value": "K8", "extractionFn": {"type": "upper"}}),
        ),
        json!({
            "filter": is("k8".into()),
            "virtualColumns": [{"type": "expression", "name": "name", "expression": "concat('k', n % 10)", "outputType": "STRING"}],
        }),
    ];
    let assert_alike = |site: &Site| {
        for query in &queries {
            assert_eq!(ask(site, "t", query).0, ask(site, "whole", query).0, "{query}");
        }
    };
    let hashed = json!({"type": "hashed", "numShards": 4, "partitionDimensions": ["name"]});
    let ranged = json!({"type": "range", "partitionDimensions": ["name", "n"], "targetRowsPerSegment": 50});
    for (with_lists, partitions) in [(true, &hashed), (true, &ranged), (false, &hashed), (false, &ranged)] {
        load(&site, "whole", json!({}), with_lists);
        load(&site, "t", json!({"forceGuaranteedRollup": true, "partitionsSpec": partitions}), with_lists);
        assert_alike(&site);
        let (all, pruned) = (ask(&site, "t", &queries[3]).1, ask(&site, "t", &queries[0]).1);
        assert!(all > 2 && (with_lists || pruned == 1), "{all} {pruned} {partitions}");
    }

    site.restart();
    for name in ["t", "whole"] {
        let mut late = task(r#"{"ts": 1704067200000, "name": "k8", "n": 1000}"#, true);
        late["spec"]["dataSchema"]["dataSource"] = name.into();
        site.client.run_task(&late).unwrap();
    }
    assert_eq!(ask(&site, "t", &queries[0]).1, 2);
    assert_alike(&site);
    site.client.run_task(&json!({"type": "compact", "dataSource": "t", "interval": ALWAYS})).unwrap();
    assert_alike(&site);
}
