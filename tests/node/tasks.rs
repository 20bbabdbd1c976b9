//! Druid's task routes, and what queries see while tasks run.

use std::fs;
use std::sync::atomic::{AtomicU64, Ordering};

use serde_json::{Value, json};

use crate::support::*;

#[test]
fn local_and_gzipped_files_are_queryable_at_success() {
    let site = Site::new();
    fs::create_dir_all(site.path("in/deeper")).unwrap();
    site.write("in/a.json", rows(0, 2, 1));
    site.write("in/deeper/b.json.gz", gzip(&rows(1, 1, 10)));
    site.write("in/notes.txt", rows(2, 1, 100));
    let mut local = task("", false);
    local["spec"]["ioConfig"]["inputSource"] =
        json!({"type": "local", "baseDir": site.path("in"), "filter": "*.json*"});
    site.client.run_task(&local).unwrap();

    let expected = [
        json!({"__time": 1_704_067_200_000_u64, "name": "row 0", "n": 1}),
        json!({"__time": 1_704_067_200_001_u64, "name": "row 1", "n": 1}),
        json!({"__time": 1_704_153_600_000_u64, "name": "row 0", "n": 10}),
    ];
    assert_eq!(events(&site.client.query(&scan()).unwrap()), expected);
    assert_eq!(site.client.get("/druid/v2/datasources").unwrap(), (200, json!(["t"])));
}

#[test]
fn a_task_replaces_only_the_days_that_it_has_rows_in() {
    let site = Site::new();
    site.append(&(rows(0, 3, 1) + &rows(1, 3, 10)));
    site.append(&rows(1, 1, 100));
    assert_eq!(site.totals(), (7, 133));
    site.client.run_task(&task(&rows(1, 2, 1000), false)).unwrap();
    assert_eq!(site.totals(), (5, 2003));
}

#[test]
fn a_task_with_no_row_fails_and_says_why() {
    let site = Site::new();
    site.append(&rows(0, 3, 1));
    let mut outside = task(&rows(0, 2, 5), false);
    outside["spec"]["dataSchema"]["granularitySpec"]["intervals"] = json!(["2020/2021"]);
    let mut missing = task("", false);
    missing["spec"]["ioConfig"]["inputSource"] =
        json!({"type": "local", "files": [site.path("absent.json")]});
    for (task, causes) in [
        (task("\n", false), &["no row was loaded", "has none"][..]),
        (task(r#"{"ts": "soon"}"#, false), &["no row was loaded", "line 1", "soon"]),
        (outside, &["no row was loaded", "2 rows are outside"]),
        (missing, &["absent.json", "No such file"]),
    ] {
        assert_says(&site.await_failure(&site.client.submit(&task).unwrap()), causes);
    }
    assert_eq!(site.totals(), (3, 3));
}

#[test]
fn status_and_report_describe_an_ended_task() {
    let site = Site::new();
    site.client
        .run_task(&named("one", task(&(rows(0, 2, 1) + "nonsense\n" + &rows(1, 1, 1)), true)))
        .unwrap();
    let status = site.status("one");
    for (key, value) in
        [("id", "one"), ("type", "index_parallel"), ("status", "SUCCESS"), ("dataSource", "t")]
    {
        assert_eq!(status[key], value);
    }
    assert!(status["duration"].is_u64() && status["errorMsg"].is_null(), "{status}");

    let report = site.report("one");
    let (counts, bad) =
        (&report["rowStats"]["buildSegments"], &report["unparseableEvents"]["buildSegments"][0]);
    assert_eq!([&counts["processed"], &counts["unparseable"], &report["segmentsPublished"]], [3, 1, 2]);
    assert_eq!(json!([bad["file"], bad["line"], bad["input"]]), json!(["inline data", 3, "nonsense"]));
}

#[test]
fn the_list_is_newest_first_and_can_be_filtered() {
    let site = Site::new();
    site.client.run_task(&named("old", task(&rows(0, 1, 1), true))).unwrap();
    let mut other = named("other", task(&rows(0, 1, 1), true));
    other["spec"]["dataSchema"]["dataSource"] = "u".into();
    site.client.run_task(&other).unwrap();
    let _held = [site.hold("a", "", "reading"), site.hold("b", "", "reading")];
    site.client.submit(&named("queued", task(&rows(0, 1, 1), true))).unwrap();

    let ids = |options: &str| -> Value {
        let tasks = site.client.get(&format!("{TASKS}?{options}")).unwrap().1;
        tasks.as_array().unwrap().iter().map(|task| task["id"].clone()).collect()
    };
    assert_eq!(ids(""), json!(["queued", "b", "a", "other", "old"]));
    assert_eq!(ids("state=complete"), json!(["other", "old"]));
    assert_eq!(ids("state=running"), json!(["b", "a"]));
    assert_eq!(ids("state=pending"), json!(["queued"]));
    assert_eq!(ids("datasource=u"), json!(["other"]));
    assert_eq!(ids("type=index_parallel&max=1"), json!(["queued", "other"]));
    for option in ["state=done", "max=-1", "createdTimeInterval=2020_2021"] {
        let name = option.split_once('=').unwrap().0;
        assert_error(site.client.get(&format!("{TASKS}?{option}")).unwrap(), 400, &[name]);
    }
}

#[test]
fn shutdown_fails_a_waiting_task_and_leaves_an_ended_one() {
    let site = Site::new();
    let shut_down = |id: &str| site.client.post(&format!("{TASK}/{id}/shutdown"), &Value::Null).unwrap();
    site.client.run_task(&named("done", task(&rows(0, 1, 1), true))).unwrap();
    let held = [site.hold("a", "", "reading"), site.hold("b", "", "reading")];
    site.client.submit(&named("unwanted", task(&rows(0, 1, 10), true))).unwrap();
    site.client.submit(&named("wanted", task(&rows(0, 1, 100), true))).unwrap();

    assert_eq!(shut_down("unwanted"), (200, json!({"task": "unwanted"})));
    assert_says(&site.await_failure("unwanted"), &["shut down by request"]);
    assert_eq!(shut_down("done").0, 200);
    assert_eq!(site.status("done")["status"], "SUCCESS");
    drop(held);
    assert_eq!(site.client.wait_for_task("wanted").unwrap()["status"], "SUCCESS");
    assert_eq!(site.totals(), (2, 101));
}

#[test]
fn a_repeated_id_is_refused_and_an_unknown_one_is_not_found() {
    let mut site = Site::new();
    let once = named("once", task(&rows(0, 3, 1), true));
    site.client.run_task(&once).unwrap();
    site.restart();
    assert_error(site.client.post(TASK, &once).unwrap(), 400, &["once", "exists already"]);
    assert_error(site.client.post(TASK, &named("a/b", once)).unwrap(), 400, &["id", "slash"]);
    assert_eq!(site.totals(), (3, 3));

    for route in ["status", "reports"] {
        assert_error(site.client.get(&format!("{TASK}/nobody/{route}")).unwrap(), 404, &["nobody"]);
    }
    assert_error(
        site.client.post(&format!("{TASK}/nobody/shutdown"), &Value::Null).unwrap(),
        404,
        &["nobody"],
    );
}

#[test]
fn queries_racing_replacements_see_exactly_one_version() {
    const LAST: u64 = 12;
    let site = Site::new();
    let replace =
        |n| site.client.run_task(&task(&(0..5).map(|day| rows(day, 20, n)).collect::<String>(), false));
    replace(1).unwrap();
    let acknowledged = AtomicU64::new(1);
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for n in 2..=LAST {
                replace(n).unwrap();
                acknowledged.store(n, Ordering::SeqCst);
            }
        });
        let check = || {
            let least = acknowledged.load(Ordering::SeqCst);
            let events = events(&site.client.query(&scan()).unwrap());
            assert_eq!(events.len(), 100);
            assert!(events.iter().all(|event| event["n"] == events[0]["n"]), "{events:?}");
            assert!(events[0]["n"].as_u64().unwrap() >= least);
        };
        while !writer.is_finished() {
            check();
        }
    });
    assert_eq!(site.totals(), (100, 100 * LAST));
}

#[test]
fn an_append_acknowledged_during_a_replacement_survives_it() {
    let mut site = Site::new();
    site.append(&rows(0, 1, 1));
    let mut replacing = site.hold("replacing", "replace=all", "reading");
    site.append(&rows(0, 1, 10));
    assert_eq!(site.totals(), (2, 11));
    replacing.send(&rows(0, 1, 100)).unwrap();
    replacing.finish().unwrap();
    assert_eq!(replacing.answer().unwrap().0, 200);
    assert_eq!(site.totals(), (2, 110));
    site.restart();
    assert_eq!(site.totals(), (2, 110));
}
