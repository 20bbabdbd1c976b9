//! What a cluster still does when its nodes are killed.

use std::sync::Mutex;
use std::thread;

use dolmen_jepsen::{Host, wait_until};

use super::operator::{await_copies, command, entry};
use super::*;

/// The rows that a host counts, and whether it marks them as stale.
#[track_caller]
fn count(host: &Host) -> (u64, bool) {
    let (status, answer, headers) = host.client().query_with_headers(&uncached_totals()).unwrap();
    assert_eq!(status, 200, "{answer}");
    let is_stale = headers.get("x-dolmen-stale").is_some_and(|value| value == "true");
    (answer[0]["result"]["rows"].as_u64().unwrap(), is_stale)
}

#[test]
fn loads_and_queries_go_on_with_each_node_killed_in_turn_and_the_leader_frozen() {
    let mut cluster = three(&[]);
    let mut days = 0;
    // Each read follows its write at once, and all but one are on other nodes.
    let mut load_through_each = |cluster: &Cluster| {
        for host in (0..3).filter(|&host| cluster[host].is_running()) {
            append_days(cluster, host, days..days + 1, 5);
            days += 1;
            assert_rows(cluster, 5 * days);
        }
        5 * days
    };
    let mut rows = load_through_each(&cluster);
    let leader = cluster.leader().unwrap();
    for host in [leader, (leader + 1) % 3, (leader + 2) % 3] {
        cluster[host].kill();
        assert_rows(&cluster, rows);
        cluster.leader().unwrap();
        rows = load_through_each(&cluster);
        cluster[host].start().unwrap();
        assert_rows(&cluster, rows);
    }

    // A frozen leader takes the request to record the task, and never says what became of it.
    let leader = cluster.leader().unwrap();
    cluster[leader].freeze().unwrap();
    rows = load_through_each(&cluster);
    cluster[leader].thaw().unwrap();
    await_copies(&cluster, 11);
    assert_rows(&cluster, rows);
}

#[test]
fn killing_every_node_amid_loads_loses_none_that_succeeded() {
    let mut cluster = three(&[]);
    let acknowledged = Mutex::new(Vec::new());
    thread::scope(|scope| {
        for host in 0..3 {
            let (client, acknowledged) = (cluster[host].client(), &acknowledged);
            let succeeds = move |load: &u64| client.run_task(&task(&rows(*load, 5, *load), true)).is_ok();
            let loads = (host as u64..).step_by(3).take_while(succeeds);
            scope.spawn(move || loads.for_each(|load| acknowledged.lock().unwrap().push(load)));
        }
        let waited = wait_until("some loads", || acknowledged.lock().unwrap().len() >= 12);
        cluster.hosts.iter_mut().for_each(Host::kill);
        waited.unwrap();
    });
    cluster.start_all().unwrap();
    cluster.await_healthy().unwrap();
    let acknowledged = acknowledged.into_inner().unwrap();
    for host in cluster.running() {
        let events = events(&host.client().query(&scan()).unwrap());
        let rows_of = |load: &Value| events.iter().filter(|event| event["n"] == *load).count();
        assert!(acknowledged.iter().all(|&load| rows_of(&load.into()) == 5), "{acknowledged:?}: {events:?}");
        assert!(events.iter().all(|event| rows_of(&event["n"]) == 5), "{events:?}");
    }
    let is_running = |task: &Value| task["statusCode"] == "RUNNING";
    let any_runs = || cluster[0].client().get(TASKS).unwrap().1.as_array().unwrap().iter().any(is_running);
    wait_until("the tasks that were cut short to end", || !any_runs()).unwrap();
}

#[test]
fn without_a_quorum_answers_are_marked_stale_and_writes_are_refused() {
    let mut cluster = three(&[]);
    append_days(&cluster, 0, 0..4, 5);
    await_copies(&cluster, 4);
    let survivor = cluster.leader().unwrap();
    let (first, second) = ((survivor + 1) % 3, (survivor + 2) % 3);
    let status = |cluster: &Cluster| succeeded(command(&cluster[survivor], &["status"]));
    assert_says(&status(&cluster), &["leader", "voter", "4 segments in use", "The cluster is healthy."]);

    cluster[first].kill();
    cluster.await_status("the node to be down", |it| entry(it, &cluster[first])["state"] == "down").unwrap();
    assert_says(&status(&cluster), &[&format!("at {} is down", cluster[first].http)]);
    assert_eq!(count(&cluster[survivor]), (20, false));

    cluster[second].kill();
    let mut fresh_only = uncached_totals();
    fresh_only["context"]["allowStale"] = false.into();
    for is_restarted in [false, true] {
        if is_restarted {
            cluster[survivor].start().unwrap();
        }
        let client = cluster[survivor].client();
        assert_eq!(count(&cluster[survivor]), (20, true));
        assert_error(client.post("/druid/v2", &fresh_only).unwrap(), 503, &["quorum"]);
        assert_error(client.post(TASK, &task(&rows(4, 5, 1), true)).unwrap(), 503, &["quorum"]);
        assert_says(&status(&cluster), &["cannot reach a majority"]);
    }

    cluster[first].start().unwrap();
    cluster.leader().unwrap();
    append_days(&cluster, survivor, 5..6, 5);
    assert_eq!(count(&cluster[survivor]), (25, false));
    cluster[second].start().unwrap();
    await_copies(&cluster, 5);
    assert_rows(&cluster, 25);
}
