//! Lookups on every node, and in backups.

use serde_json::json;

use super::rescue::*;
use super::*;
use crate::lookups::{LOOKUPS, spec};

#[test]
fn a_lookup_is_on_every_node_once_it_is_answered_and_comes_back_from_a_backup() {
    let mut cluster = three(&[]);
    append_days(&cluster, 0, 0..3, 1);
    cluster[0].client().push("t", None, rows(3, 1, 1).as_bytes()).unwrap();
    let query = json!({
        "queryType": "groupBy", "dataSource": "t", "intervals": ALWAYS, "granularity": "all",
        "dimensions": [{"type": "lookup", "dimension": "name", "outputName": "shown", "name": "names"}],
        "aggregations": [{"type": "count", "name": "rows"}],
    });
    let show =
        |cluster: &Cluster, host: usize| cluster[host].client().query(&query).unwrap()[0]["event"].take();
    assert_error(cluster[0].client().post("/druid/v2", &query).unwrap(), 400, &["names"]);
    // Each host is asked twice, so a cached result of an old version would show.
    for version in 0..6 {
        let map = json!({"row 0": format!("version {version}")});
        let route = format!("{LOOKUPS}/config/__default/names");
        assert_eq!(
            cluster[version % 3].client().post(&route, &spec(&version.to_string(), map)).unwrap().0,
            202
        );
        assert_eq!(
            show(&cluster, (version + 1) % 3),
            json!({"shown": format!("version {version}"), "rows": 4})
        );
    }

    let backup = place(&cluster, "backup");
    succeeded(back_up(&cluster[1], &backup, &[]));
    let all = json!([{"type": "broadcastForever"}]);
    cluster[0].client().post("/druid/coordinator/v1/rules/t", &all).unwrap();
    await_settled(&cluster);
    cluster[0].kill();
    cluster[1].kill();
    let (_, stale, headers) = cluster[2].client().query_with_headers(&query).unwrap();
    assert_eq!(stale[0]["event"]["shown"], "version 5", "{stale}");
    assert_eq!(headers["x-dolmen-stale"], "true");

    wipe_all(&mut cluster);
    succeeded(restore(&cluster[0], &backup, &[]));
    cluster[0].start().unwrap();
    assert_eq!(show(&cluster, 0), json!({"shown": "version 5", "rows": 4}));
}

/// The broker holds no rows, so every query goes to another node, a moment after its lookup changed.
#[test]
fn a_query_uses_the_newest_version_of_a_lookup_whether_that_is_small_or_large() {
    let mut cluster = lay_out(&[], &[&["--roles", "coordinator,broker"], &["--roles", "historical"]]);
    cluster.start_all().unwrap();
    append_days(&cluster, 1, 0..3, 1);
    let mut query = totals_query("t");
    query["queryType"] = "groupBy".into();
    query["dimensions"] = json!([{"type": "lookup", "dimension": "name", "name": "names"}]);
    for (version, entries) in [1, 5_000, 5_000, 5_000, 1].into_iter().enumerate() {
        let map = (0..entries).map(|row| (format!("row {row}"), format!("version {version}"))).collect();
        let route = format!("{LOOKUPS}/config/__default/names");
        assert_eq!(cluster[0].client().post(&route, &spec(&version.to_string(), map)).unwrap().0, 202);
        let event = &cluster[0].client().query(&query).unwrap()[0]["event"];
        assert_eq!((&event["name"], &event["rows"]), (&json!(format!("version {version}")), &json!(3)));
    }
}
