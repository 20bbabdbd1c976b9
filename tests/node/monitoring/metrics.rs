//! `/metrics`, after real work.

use std::collections::BTreeSet;
use std::io::Read;

use dolmen_jepsen::Cluster;

use super::*;

#[test]
fn the_metrics_count_queries_loads_and_pushes() {
    let site = Site::new();
    let (client, loaded) = (&site.client, rows(0, 30, 1) + &rows(1, 20, 1));
    site.append(&loaded);
    client.run_task(&task("not JSON\n", true)).unwrap_err();
    assert_eq!([site.totals(), site.totals()], [(50, 50); 2]);

    let pushed = rows(2, 7, 1);
    for _ in 0..2 {
        accepted(client.push("t", Some("once"), pushed.as_bytes()).unwrap());
    }
    assert_eq!(client.push("t", None, b"{\"ts\": \"never\"}").unwrap().0, 400);
    assert_eq!(site.totals(), (57, 57));
    for wrong in [json!({"queryType": "topN"}), json!({"queryType": "made up"})] {
        assert_eq!(client.post("/druid/v2", &wrong).unwrap().0, 400);
    }
    let metrics = Scrape::once(client, "dolmen_tasks_total outcome=ok type=load", |count| count == 1.0);
    metrics.assert(&[
        ("dolmen_queries_total outcome=ok type=timeseries", 3),
        ("dolmen_queries_total outcome=invalid type=topN", 1),
        ("dolmen_queries_total outcome=invalid type=unknown", 1),
        ("dolmen_query_duration_seconds_count type=timeseries", 3),
        ("dolmen_query_duration_seconds_bucket le=+Inf type=timeseries", 3),
        ("dolmen_queries_running", 0),
        ("dolmen_scanned_segments_total", 2),
        ("dolmen_scanned_rows_total", 57),
        ("dolmen_cache_misses_total", 2),
        ("dolmen_cache_hits_total", 4),
        ("dolmen_tasks_total outcome=failed type=load", 1),
        ("dolmen_loaded_rows_total", 50),
        ("dolmen_loaded_bytes_total", loaded.len() as u64),
        ("dolmen_pushes_total outcome=ok", 2),
        ("dolmen_pushes_total outcome=invalid", 1),
        ("dolmen_pushed_events_total", 7),
        ("dolmen_pushed_bytes_total", pushed.len() as u64),
        ("dolmen_unpublished_events", 7),
        ("dolmen_journal_keys", 1),
        ("dolmen_raft_is_leader group=metadata", 1),
        ("dolmen_raft_is_leader group=journal", 1),
        ("dolmen_segments", 2),
        ("dolmen_data_source_rows data_source=t", 50),
        ("dolmen_memory_limit_bytes", 1 << 30),
    ]);
    let size = |name: &String| site.path("data/segments").join(name).metadata().unwrap().len();
    metrics.assert(&[("dolmen_stored_bytes", site.list("data/segments").iter().map(size).sum())]);
    for positive in [
        "dolmen_query_duration_seconds_sum type=timeseries",
        "dolmen_unpublished_seconds",
        "dolmen_raft_applied_index group=journal",
        "dolmen_disk_free_bytes",
        "process_start_time_seconds",
    ] {
        assert!(metrics.get(positive) > 0.0, "{positive}");
    }
    if cfg!(target_os = "linux") {
        assert!(metrics.get("process_cpu_seconds_total") > 0.0 && metrics.get("process_threads") > 2.0);
        assert!(
            (1e6..metrics.get("process_resident_memory_bytes")).contains(&metrics.get("dolmen_memory_bytes"))
        );
    }

    client.hand_off("t").unwrap();
    Scrape::once(client, "dolmen_handoffs_total", |count| count == 1.0).assert(&[
        ("dolmen_unpublished_events", 0),
        ("dolmen_loaded_rows_total", 50),
        ("dolmen_data_source_rows data_source=t", 57),
    ]);

    let manual = include_str!("../../../docs/monitoring.md");
    let names: BTreeSet<_> = metrics.0.keys().flat_map(|sample| sample.split(' ').next()).collect();
    for name in names.into_iter().filter(|name| !name.starts_with("dolmen_query_duration_seconds_")) {
        assert!(manual.contains(&format!("`{name}`")), "the manual lacks {name}");
    }
}

#[test]
fn a_streamed_answer_counts_when_it_ends_and_a_name_stays_text() {
    let (site, name) = (Site::new(), r#"a"} 1 \n\ é"#);
    let line =
        |row| format!("{}\n", json!({"ts": "2024-01-01", "text": format!("{row}{}", "x".repeat(10_000))}));
    accepted(site.client.push(name, None, (0..50).map(line).collect::<String>().as_bytes()).unwrap());
    site.client.hand_off(name).unwrap();
    let wide = |copies: usize| {
        let copy = |n| json!({"type": "expression", "name": format!("c{n}"), "expression": "text"});
        let (mut query, names) = (scan(), (0..copies).map(|n| format!("c{n}")));
        (query["dataSource"], query["batchSize"]) = (name.into(), 1.into());
        (query["virtualColumns"], query["columns"]) = ((0..copies).map(copy).collect(), names.collect());
        query
    };
    let length = site.client.open_query(&wide(4)).unwrap().read_to_end(&mut Vec::new()).unwrap();
    assert!(length > 1 << 20, "it is streamed");
    Scrape::of(&site.client).assert(&[
        ("dolmen_queries_total outcome=ok type=scan", 1),
        ("dolmen_answer_bytes_total", length as u64),
        (&format!("dolmen_data_source_rows data_source={name}"), 50),
    ]);

    // It is more than the sockets hold.
    let unread = site.client.open_query(&wide(60)).unwrap();
    Scrape::of(&site.client).assert(&[("dolmen_queries_running", 1)]);
    drop(unread);
    Scrape::once(&site.client, "dolmen_queries_total outcome=cancelled type=scan", |count| count == 1.0);
}

#[test]
fn a_node_without_a_quorum_says_so_and_stays_ready_for_stale_reads() {
    let mut cluster = Cluster::start(BINARY.as_ref(), 3, &["--threads", "2", "--memory", "1G"]).unwrap();
    let client = cluster[0].client();
    client.run_task(&task(&rows(0, 5, 1), true)).unwrap();
    cluster.await_settled().unwrap();
    let all: Vec<_> = cluster.running().map(|host| Scrape::of(&host.client())).collect();
    assert_eq!(all.iter().map(|it| it.get("dolmen_raft_is_leader group=metadata")).sum::<f64>(), 1.0);
    all[0].assert(&[
        ("dolmen_healthy", 1),
        ("dolmen_nodes health=up", 3),
        ("dolmen_raft_voters group=metadata", 3),
    ]);
    assert_eq!(client.get("/status/ready?allowStale=false").unwrap(), (200, true.into()));

    cluster[2].kill();
    Scrape::once(&client, "dolmen_nodes health=down", |count| count == 1.0)
        .assert(&[("dolmen_healthy", 0), ("dolmen_segments_unreadable", 0)]);

    cluster[1].kill();
    assert_error(client.get("/status/ready?allowStale=false").unwrap(), 503, &["no quorum"]);
    assert_eq!(client.get("/status/ready").unwrap(), (200, true.into()));
    assert_eq!(totals(&client, "t"), (5, 5));
    Scrape::of(&client).assert(&[
        ("dolmen_quorum", 0),
        ("dolmen_stale_queries_total", 1),
        ("dolmen_segments", 1),
    ]);
}
