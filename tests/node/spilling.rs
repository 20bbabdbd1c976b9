//! Queries with more groups than fit in memory.

use std::fs;

use dolmen_jepsen::{Client, Cluster, wait_until};
use serde_json::{Value, json};

use crate::push::push;
use crate::support::*;

const SMALL: [&str; 2] = ["--memory", "128M"];
const ROWS: usize = 200;
const ITEMS: usize = 30;
const SUMS: usize = 8;

/// Two lists in each row make 180,000 groups in all.
fn lists(day: usize) -> String {
    let row = |row: usize| {
        let list = Vec::from_iter((0..ITEMS).map(|item| format!("{row:03}.{item:02}")));
        format!("{}\n", json!({"ts": format!("2024-01-0{day}"), "a": list, "b": list, "n": row}))
    };
    (0..ROWS).map(row).collect()
}

fn by_both() -> Value {
    let sums = (0..SUMS).map(|n| json!({"type": "longSum", "name": format!("s{n}"), "fieldName": "n"}));
    json!({
        "queryType": "groupBy", "dataSource": "t", "intervals": ALWAYS, "granularity": "all",
        "dimensions": ["a", "b"], "aggregations": Vec::from_iter(sums), "context": {"resultAsArray": true},
    })
}

/// The group at a place in the order of the keys, when each row is there `times` times.
fn group(place: usize, times: usize) -> Value {
    let row = place / (ITEMS * ITEMS);
    let keys = [place / ITEMS, place].map(|item| json!(format!("{row:03}.{:02}", item % ITEMS)));
    keys.into_iter().chain(vec![json!(row * times); SUMS]).collect()
}

fn assert_all_groups(client: &Client, times: usize) {
    let answer = client.query(&by_both()).unwrap();
    assert_eq!(answer.as_array().unwrap().len(), ROWS * ITEMS * ITEMS);
    (0..ROWS * ITEMS * ITEMS).for_each(|place| assert_eq!(answer[place], group(place, times)));
}

fn spill_files(pid: u32) -> usize {
    let open =
        fs::read_dir(format!("/proc/{pid}/fd")).unwrap().filter_map(|it| fs::read_link(it.ok()?.path()).ok());
    open.filter(|path| path.parent().is_some_and(|dir| dir.ends_with("scratch"))).count()
}

#[test]
fn one_node_spills_and_leaves_no_file() {
    let site = Site::with(&SMALL);
    site.write("lists.json", lists(1));
    succeeded(site.load(&["lists.json"]));
    let await_no_file = || wait_until("spill files to go", || spill_files(site.node.pid()) == 0).unwrap();
    assert_all_groups(&site.client, 1);
    await_no_file();

    // The answer is larger than the buffers on its way, so it is still under way when the client hangs up.
    let mut query = by_both();
    query["context"] = json!({});
    let unread = site.client.open_query(&query).unwrap();
    assert!(spill_files(site.node.pid()) > 0 && site.list("data/scratch").is_empty());
    drop(unread);
    await_no_file();
}

#[test]
fn spilling_stops_at_the_disk_reserve() {
    let site = Site::with(&[&SMALL[..], &["--disk-reserve", "1000T"]].concat());
    site.write("lists.json", lists(1));
    succeeded(site.load(&["lists.json"]));
    let refusal = site.client.post("/druid/v2", &by_both()).unwrap();
    assert_eq!(assert_error(refusal, 400, &["--disk-reserve", "--memory"]), "Resource limit exceeded");
    assert_eq!(site.totals().0, ROWS as u64);
}

#[test]
fn three_nodes_spill_segments_and_tails() {
    let data: &[&str] = &["--roles=historical,realtime"];
    let roles = [&["--roles=coordinator,broker", "--capacity=0"], data, data];
    let mut cluster =
        Cluster::lay_out(BINARY.as_ref(), &[&SMALL[..], &["--threads=2"]].concat(), &roles).unwrap();
    cluster.start_all().and_then(|()| cluster.await_healthy()).unwrap();
    push(&cluster[1].client(), &(lists(1) + &lists(2)));
    cluster[1].client().hand_off("t").unwrap();
    push(&cluster[1].client(), &lists(3));
    assert_all_groups(&cluster[0].client(), 3);
}
