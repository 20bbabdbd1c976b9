//! Where the coordinator puts segments, as rules, nodes and versions come and go.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{SystemTime, UNIX_EPOCH};

use serde_json::json;

use super::observe::*;
use super::*;

#[test]
fn rules_decide_the_replicas_in_each_tier() {
    let (hot, cold) = (["--roles=historical", "--tier=hot"], ["--roles=historical", "--tier=cold"]);
    let cluster = found(&[], &[HUB, &hot, &hot, &cold, &cold]);
    let days_since_1970 = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() / 86_400;
    let today = days_since_1970 - 19_723;
    set_rules(&cluster, json!([{"type": "loadForever", "tieredReplicants": {"cold": 1}}]));
    append_days(&cluster, 0, 0..4, 5);
    append_days(&cluster, 0, today..today + 1, 5);
    let files = used(&cluster);
    let by_tier = || {
        let count = |hosts: &Vec<usize>| {
            [1..3, 3..5].map(|tier| hosts.iter().filter(|it| tier.contains(*it)).count())
        };
        servers(&cluster, &files).iter().map(count).collect::<Vec<_>>()
    };
    await_eq("one cold replica", by_tier, vec![[0, 1]; 5]);

    let rules = json!([
        {"type": "loadByPeriod", "period": "P7D", "tieredReplicants": {"hot": 2}},
        {"type": "loadByInterval", "interval": "2024-01-01/P1D", "tieredReplicants": {"hot": 1, "cold": 1}},
        {"type": "broadcastByInterval", "interval": "2024-01-02/P1D"},
        {"type": "dropByInterval", "interval": "2024-01-03/P1D"},
        {"type": "loadForever", "tieredReplicants": {"cold": 2}},
    ]);
    set_rules(&cluster, rules);
    await_eq("the first matching rules", by_tier, vec![[1, 1], [2, 2], [0, 0], [0, 2], [2, 0]]);
    assert_eq!(totals(&cluster[0].client(), "t"), (20, 20));

    // What is dropped or replaced is served by nobody, and is kept until it is killed.
    cluster[0].client().run_task(&task(&rows(3, 5, 2), false)).unwrap();
    await_spread(&cluster, &files[2..4], 0, 3);
    assert_eq!(totals(&cluster[0].client(), "t"), (20, 25));
    cluster[3].client().run_task(&json!({"type": "kill", "dataSource": "t", "interval": ALWAYS})).unwrap();
    await_only(&cluster, &used(&cluster));
    assert_eq!(totals(&cluster[0].client(), "t"), (20, 25));

    set_rules(
        &cluster,
        json!([{"type": "dropBeforeByPeriod", "period": "P7D"}, {"type": "broadcastForever"}]),
    );
    await_eq("only today", by_tier, vec![[0, 0], [0, 0], [0, 0], [0, 0], [2, 2]]);
    assert_eq!(totals(&cluster[0].client(), "t"), (5, 5));
}

#[test]
fn answers_stay_right_through_rebalancing_replacement_and_the_loss_of_a_node() {
    let table = Table { days: 24, count: 10 };
    let mut cluster = found(&["--replace-after=2s", "--keep-replaced=1s"], &[&[]]);
    set_rules(&cluster, json!([{"type": "loadForever", "tieredReplicants": {"_default_tier": 1}}]));
    table.replace(&cluster[0].client(), 1);
    let broker = cluster.add(BROKER).unwrap();
    cluster.start_all().unwrap();
    let clients = [0, broker].map(|host| cluster[host].client());

    table.check_during(&clients, |acknowledged| {
        let files = used(&cluster);
        let added = [(); 3].map(|()| cluster.add(HISTORICAL).unwrap());
        cluster.start_all().unwrap();
        let faults = || {
            let servers = servers(&cluster, &files);
            let share = |host| servers.iter().filter(|hosts| hosts.contains(host)).count();
            let uneven: Vec<_> =
                added.iter().chain(&[0]).map(share).filter(|it| it.abs_diff(6) > 1).collect();
            let shared = |pair: &[Vec<usize>]| pair[0].iter().filter(|host| pair[1].contains(host)).count();
            // At random, six segments would be on the same node as the next.
            (uneven, servers.windows(2).map(shared).sum::<usize>().saturating_sub(3))
        };
        await_eq("even shares, with neighbours apart", faults, (vec![], 0));
        await_spread(&cluster, &files, 1, 3);
        set_rules(&cluster, json!([]));
        await_spread(&cluster, &files, 2, 3);

        for version in 2..6 {
            table.replace(&cluster[version as usize % 5].client(), version);
            acknowledged.store(version, SeqCst);
        }
        let files = used(&cluster);
        await_only(&cluster, &files);
        await_spread(&cluster, &files, 2, 3);

        assert!(!served(&cluster, &cluster[added[0]]).is_empty());
        cluster[added[0]].kill();
        await_spread(&cluster, &files, 2, 3);
        cluster[added[0]].start().unwrap();
        await_spread(&cluster, &files, 2, 3);
        await_settled(&cluster);
    });
}

#[test]
fn a_restart_moves_nothing() {
    let mut cluster = found(&["--replace-after=1h"], &[HUB, HISTORICAL, HISTORICAL, HISTORICAL, HISTORICAL]);
    let table = Table { days: 8, count: 10 };
    table.replace(&cluster[0].client(), 1);
    let files = used(&cluster);
    await_spread(&cluster, &files, 2, 3);
    await_settled(&cluster);

    cluster[1].kill();
    let is_down =
        |status: &Value| status["nodes"].as_array().unwrap().iter().any(|it| it["health"] == "down");
    let fetched = |cluster: &Cluster| [2, 3, 4].map(|host| counter(&cluster[host], "/files/fetched"));
    let before = (cluster[1].files().unwrap(), fetched(&cluster));
    cluster.await_status("the node to be down", is_down).unwrap();
    assert_eq!(table.check(&cluster[0].client()), 1);

    cluster[1].start().unwrap();
    let own = totals(&cluster[1].client(), "t").0;
    await_settled(&cluster);
    assert!(own > 0 && own == 10 * served(&cluster, &cluster[1]).len() as u64);
    assert_eq!((cluster[1].files().unwrap(), fetched(&cluster)), before);
    assert_eq!(counter(&cluster[1], "/files/fetched"), 0);
}
