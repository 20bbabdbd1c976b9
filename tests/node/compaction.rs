//! Compaction, automatic and by task.

use std::fs;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;

use dolmen_jepsen::{Client, Cluster, wait_until};
use serde_json::{Value, json};

use crate::support::*;

const SMALL: [&str; 4] = ["--threads", "2", "--memory", "1G"];
/// Intervals are soon quiet, and compacted files soon gone.
const EAGER: [&str; 4] = ["--compact-after", "1s", "--keep-replaced", "1s"];
const MARK_UNUSED: &str = "/druid/coordinator/v1/datasources/t/markUnused";

/// The ids of the used segments of `t`.
fn segments(client: &Client) -> Vec<String> {
    let (_, ids) = client.get("/druid/coordinator/v1/metadata/datasources/t/segments").unwrap();
    ids.as_array().into_iter().flatten().map(|id| id.as_str().unwrap().into()).collect()
}

#[track_caller]
fn await_segments(client: &Client, count: usize) {
    wait_until(&format!("{count} segments"), || segments(client).len() == count).unwrap();
}

/// The status of each automatic compaction.
fn automatic(client: &Client) -> Vec<String> {
    let (_, tasks) = client.get(&format!("{TASKS}?type=auto_compact")).unwrap();
    tasks.as_array().unwrap().iter().map(|task| task["statusCode"].as_str().unwrap().into()).collect()
}

fn compact(fields: Value) -> Value {
    let mut task = json!({"type": "compact", "dataSource": "t"});
    task.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    task
}

fn cut_by_day(client: &Client) {
    let schema = json!({
        "timestampSpec": {"column": "ts", "format": "auto"},
        "dimensionsSpec": {"useSchemaDiscovery": true},
        "granularitySpec": {"segmentGranularity": "day", "rollup": false},
    });
    let (status, answer) = client.put("/dolmen/v1/datasources/t/schema", &schema).unwrap();
    assert_eq!(status, 200, "{answer}");
}

#[track_caller]
fn push(client: &Client, rows: &str) {
    let (status, answer) = client.push("t", None, rows.as_bytes()).unwrap();
    assert_eq!(status, 200, "{answer}");
}

#[test]
fn totals_stay_exact_on_every_node_while_events_are_handed_off_and_compacted() {
    const BATCH: u64 = 12;
    let flags = [&SMALL[..], &EAGER, &["--handoff-rows", "24"]].concat();
    let cluster = Cluster::start(BINARY.as_ref(), 3, &flags).unwrap();
    let clients: Vec<Client> = cluster.running().map(|host| host.client()).collect();
    cut_by_day(&clients[0]);
    // Batch number `n` has that as its value, so the count tells what the sum must be.
    let totals_of = |batches: u64| (BATCH * batches, BATCH * batches * (batches + 1) / 2);
    let (acknowledged, is_done) = (AtomicU64::new(0), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::SeqCst) {
                let batch = acknowledged.load(Ordering::SeqCst) + 1;
                let body: String = (0..3).map(|day| rows(day, BATCH / 3, batch)).collect();
                push(&clients[batch as usize % 3], &body);
                acknowledged.store(batch, Ordering::SeqCst);
                clients.iter().for_each(|client| assert_eq!(totals(client, "t"), totals_of(batch)));
            }
        });
        let operator = scope.spawn(|| {
            let merged = || automatic(&clients[0]).iter().filter(|status| *status == "SUCCESS").count();
            wait_until("automatic compactions", || merged() >= 3).unwrap();
            clients[1].run_task(&compact(json!({"interval": ALWAYS}))).unwrap();
            let (mut backup, url) = (Command::new(BINARY), cluster[2].url());
            backup.arg("backup").arg(cluster.path("backup")).args(["--url", &url]);
            succeeded(backup.output().unwrap());
        });
        scope.spawn(|| {
            while !is_done.load(Ordering::SeqCst) {
                let before = acknowledged.load(Ordering::SeqCst);
                let seen = totals(&clients[before as usize % 3], "t");
                assert!(
                    seen.0 >= BATCH * before && seen == totals_of(seen.0 / BATCH),
                    "{seen:?} after {before}"
                );
            }
        });
        let ended = operator.join();
        is_done.store(true, Ordering::SeqCst);
        ended.unwrap();
    });

    clients[0].hand_off("t").unwrap();
    await_segments(&clients[0], 3);
    wait_until("the old files to go", || cluster.running().all(|host| host.files().unwrap().len() == 3))
        .unwrap();
    let all = totals_of(acknowledged.into_inner());
    clients.iter().for_each(|client| assert_eq!(totals(client, "t"), all));
}

#[test]
fn a_trickle_over_thousands_of_days_leaves_few_files() {
    const DAYS: u64 = 3000;
    const MONTHS: usize = 99;
    let site = Site::with(&EAGER);
    cut_by_day(&site.client);
    let mut count = 0;
    for round in 0..2 {
        for handoff in [2 * round, 2 * round + 1] {
            // Another two days in five each time, so that no two handoffs have the same hulls.
            let mut random = fastrand::Rng::with_seed(handoff);
            let days = (0..DAYS).filter(|_| random.u8(..5) < 2);
            let body: String = days.map(|day| rows(day, 1, 2)).collect();
            assert!(body.lines().count() > 1000);
            count += body.lines().count() as u64;
            push(&site.client, &body);
            site.client.hand_off("t").unwrap();
        }
        // A month has its own segment, and perhaps a few hulls that overlap no other or make a whole week.
        wait_until("few files", || {
            assert_eq!(site.totals(), (count, 2 * count));
            site.list("data/segments").len() <= 3 * MONTHS
        })
        .unwrap();
    }
    assert!(!automatic(&site.client).contains(&"FAILED".into()));
}

#[test]
fn what_cannot_be_improved_is_left_alone() {
    let site = Site::with(&EAGER);
    let mut limited = task(&rows(0, 20, 1), true);
    limited["spec"]["tuningConfig"] = json!({"maxRowsPerSegment": 2});
    site.client.run_task(&limited).unwrap();
    let mut texts = task(&rows(1, 3, 1), true);
    texts["spec"]["dataSchema"]["dimensionsSpec"]["dimensions"] = json!(["name", "n"]);
    site.client.run_task(&texts).unwrap();
    site.append(&rows(1, 3, 1));
    let (before, answer) = (segments(&site.client), site.totals());
    assert_eq!(before.len(), 12);

    // Once these have been merged, the earlier ones have been quiet for long enough too.
    for day in [2, 3] {
        (0..2).for_each(|_| site.append(&rows(day, 1, 0)));
        await_segments(&site.client, 11 + day as usize);
    }
    let after = segments(&site.client);
    assert!(before.iter().all(|id| after.contains(id)), "{after:?}");
    assert_eq!(
        (automatic(&site.client), site.totals()),
        (vec!["SUCCESS".into(); 2], (answer.0 + 4, answer.1))
    );

    // A newcomer joins the one whose types it has.
    site.client.run_task(&texts).unwrap();
    await_segments(&site.client, 14);
    assert_eq!(segments(&site.client).iter().filter(|id| before.contains(id)).count(), 11);
}

#[test]
fn a_task_changes_granularities_and_rolls_up() {
    let site = Site::with(&["--no-compaction", "--compact-after", "1s"]);
    cut_by_day(&site.client);
    (0..9).for_each(|_| site.append(&(rows(0, 2, 5) + &rows(1, 2, 7))));
    site.append(&rows(40, 2, 1));
    push(&site.client, &rows(1, 2, 100));
    let reshape = compact(json!({
        "ioConfig": {"type": "compact", "inputSpec": {"type": "interval", "interval": "2024-01/2024-02"}},
        "granularitySpec": {"segmentGranularity": "month", "queryGranularity": "day", "rollup": true},
        "dimensionsSpec": {"dimensions": ["name"]},
        "metricsSpec": [{"type": "count", "name": "events"}, {"type": "longSum", "name": "n", "fieldName": "n"}],
    }));
    // The second time changes nothing.
    for _ in 0..2 {
        site.client.run_task(&reshape).unwrap();
        let stored = events(&site.client.query(&scan()).unwrap());
        let row = |event: &Value| json!([event["__time"], event["events"], event["n"]]);
        let days = [json!([1_704_067_200_000_u64, 9, 45]), json!([1_704_153_600_000_u64, 10, 163])];
        assert_eq!(
            stored[..4].iter().map(row).collect::<Vec<_>>(),
            [0, 0, 1, 1].map(|day| days[day].clone())
        );
        assert_eq!(site.totals(), (6, 418));
    }
    let ids = segments(&site.client);
    let month = ids.iter().find(|id| id.starts_with("t_2024-01-01T00:00:00.000Z_2024-02-01T")).unwrap();
    assert_eq!((ids.len(), automatic(&site.client).len()), (2, 0));

    let split = |rows: u32| {
        let tuning = json!({"partitionsSpec": {"type": "dynamic", "maxRowsPerSegment": rows}});
        let io = json!({"type": "compact", "inputSpec": {"type": "segments", "segments": [month]}});
        site.client.run_task(&compact(json!({"ioConfig": io, "tuningConfig": tuning}))).unwrap();
        (segments(&site.client).len(), site.totals())
    };
    assert_eq!(split(1), (5, (6, 418)));
    // The id now stands for the segments that have its rows, except where that would hide too much.
    let marked = site.client.post(MARK_UNUSED, &json!({"segmentIds": [month]})).unwrap();
    assert_error(marked, 400, &["has been compacted"]);
    assert_eq!(split(2), (3, (6, 418)));
}

#[test]
fn a_task_waits_for_a_replacement_that_would_hide_only_some_of_its_rows() {
    let site = Site::new();
    site.append(&rows(0, 3, 1));
    let mut upload = site.hold("replacing", "replace=all", "reading");
    site.append(&rows(0, 2, 10));
    let id = site.client.submit(&compact(json!({"interval": ALWAYS}))).unwrap();
    upload.send(&rows(1, 1, 100)).unwrap();
    site.client.post(&format!("{TASK}/replacing/shutdown"), &Value::Null).unwrap();
    assert_eq!(site.client.wait_for_task(&id).unwrap()["statusCode"], "SUCCESS");
    assert_eq!((segments(&site.client).len(), site.totals()), (1, (5, 23)));
}

#[test]
fn a_task_fetches_the_inputs_that_its_node_lacks_or_finds_damaged() {
    let mut cluster = Cluster::lay_out(BINARY.as_ref(), &SMALL, &[&[], &[], &["--capacity", "1"]]).unwrap();
    cluster.start_all().unwrap();
    for (host, count) in [(2, 600), (0, 1200)] {
        (0..2).for_each(|_| cluster[0].client().run_task(&task(&rows(0, 300, 2), true)).unwrap());
        assert_eq!(cluster[2].files().unwrap(), Vec::<String>::new());
        if host == 0 {
            let newest = cluster[0].files().unwrap().pop().unwrap();
            let path = cluster[0].data_dir.join("segments").join(newest);
            let mut bytes = fs::read(&path).unwrap();
            let middle = bytes.len() / 2;
            bytes[middle] ^= 1;
            fs::write(&path, bytes).unwrap();
        }
        let client = cluster[host].client();
        client.run_task(&compact(json!({"interval": ALWAYS}))).unwrap();
        assert_eq!((segments(&client).len(), totals(&client, "t")), (1, (count, 2 * count)));
    }
}

#[test]
fn bad_tasks_are_refused_with_their_cause() {
    let site = Site::new();
    site.append(&rows(0, 3, 1));
    let before = segments(&site.client);
    let always = |name: &str, value: Value| compact(json!({"interval": ALWAYS, name: value}));
    let refused = [
        (compact(json!({})), "give one of"),
        (always("segments", json!(before)), "give one of"),
        (compact(json!({"interval": "soon"})), "interval: "),
        (compact(json!({"segments": []})), "at least one"),
        (compact(json!({"segments": ["u_2020_2021_v1"]})), "is not the id of a segment"),
        (compact(json!({"ioConfig": {"inputSpec": {"type": "druid"}}})), "inputSpec.type: "),
        (always("dataSource", json!("../t")), "dataSource: "),
        (always("transformSpec", json!({"filter": {"type": "true"}})), "transformSpec.filter: "),
        (always("projections", json!([{"name": "p"}])), "projections: "),
        (always("granularitySpec", json!({"queryGranularity": "often"})), "queryGranularity: "),
        (always("metricsSpec", json!([{"type": "javascript", "name": "u"}])), "javascript"),
        (always("tuningConfig", json!({"partitionsSpec": {"type": "hashed"}})), "partitionsSpec.type: "),
        (always("tuningConfig", json!({"maxRowsPerSegment": 0})), "maxRowsPerSegment: "),
        (always("metricSpec", json!([])), "metricSpec"),
    ];
    for (task, cause) in refused {
        assert_error(site.client.post(TASK, &task).unwrap(), 400, &[cause]);
    }
    let failing = [
        (compact(json!({"interval": "2000/2001"})), "no segments"),
        (compact(json!({"segments": ["t_2020_2021_v1"]})), "there is no used segment"),
        (always("dimensionsSpec", json!({"dimensions": ["name"]})), "may be a metric"),
    ];
    for (task, cause) in failing {
        assert_says(&site.await_failure(&site.client.submit(&task).unwrap()), &[cause]);
    }
    assert_eq!((segments(&site.client), site.totals()), (before, (3, 3)));
}
