//! Queries that together need more memory than the node has.

use serde_json::{Value, json};

use crate::support::*;

#[test]
fn queries_that_fit_one_at_a_time_are_all_answered() {
    let site = Site::with(&["--memory", "128M"]);
    let row = |row: u64| format!("{}\n", json!({"ts": "2024-01-01", "id": format!("{row:040}"), "n": row}));
    site.write("ids.json", (0..60_000).map(row).collect::<String>());
    succeeded(site.load(&["ids.json"]));
    let sums: Value =
        (0..8).map(|n| json!({"type": "longSum", "name": format!("s{n}"), "fieldName": "n"})).collect();
    let top = json!({
        "queryType": "topN", "dataSource": "t", "intervals": ALWAYS, "granularity": "all",
        "dimension": "id", "metric": "s0", "threshold": 1, "aggregations": sums,
    });
    std::thread::scope(|scope| {
        for _ in 0..16 {
            scope.spawn(|| assert_eq!(site.node.client().query(&top).unwrap()[0]["result"][0]["s0"], 59_999));
            scope.spawn(|| assert_eq!(events(&site.node.client().query(&scan()).unwrap()).len(), 60_000));
        }
    });
}
