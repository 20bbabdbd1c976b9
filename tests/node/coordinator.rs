//! Rules, marks and `kill` tasks, and the views of a running node.

use dolmen_jepsen::wait_until;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use crate::support::*;

const BASE: &str = "/druid/coordinator/v1";

fn get(site: &Site, path: &str) -> (u16, Value) {
    site.client.get(&format!("{BASE}/{path}")).unwrap()
}

fn post(site: &Site, path: &str, body: Value) -> (u16, Value) {
    site.client.post(&format!("{BASE}/{path}"), &body).unwrap()
}

fn delete(site: &Site, path: &str) -> (u16, Value) {
    site.client.delete(&format!("{BASE}/{path}")).unwrap()
}

#[track_caller]
fn changed((status, body): (u16, Value)) -> u64 {
    assert_eq!(status, 200, "{body}");
    let count = body["numChangedSegments"].as_u64().unwrap();
    assert_eq!(body["segmentStateChanged"], count > 0);
    count
}

fn ids(site: &Site, data_source: &str) -> Vec<String> {
    serde_json::from_value(get(site, &format!("metadata/datasources/{data_source}/segments")).1).unwrap()
}

fn unused(site: &Site, options: &str) -> Vec<String> {
    let (_, segments) = get(site, &format!("metadata/datasources/t/unusedSegments?{options}"));
    let id = |segment: &Value| segment["dataSegment"]["identifier"].as_str().unwrap().into();
    segments.as_array().unwrap().iter().map(id).collect()
}

fn version(id: &str) -> &str {
    id.rsplit('_').next().unwrap()
}

/// A row on each of three days, whose `n` are 1, 10 and 100.
fn three_days() -> Site {
    let site = Site::new();
    site.append(&[rows(0, 1, 1), rows(1, 1, 10), rows(2, 1, 100)].concat());
    site
}

#[test]
fn rules_come_back_as_they_were_given_and_outlive_a_restart() {
    let mut site = Site::new();
    let year = "2020-01-01T00:00:00.000Z/2021-01-01T00:00:00.000Z";
    let tiers = json!({"cold": 0, "hot": 3});
    let rules = json!([
        {"type": "loadByPeriod", "period": "P1M", "includeFuture": false, "tieredReplicants": tiers, "useDefaultTierForNull": true},
        {"type": "loadByInterval", "interval": year, "tieredReplicants": {}, "useDefaultTierForNull": false},
        {"type": "loadForever", "tieredReplicants": tiers, "useDefaultTierForNull": true},
        {"type": "dropByPeriod", "period": "PT1H", "includeFuture": true},
        {"type": "dropByInterval", "interval": year},
        {"type": "dropBeforeByPeriod", "period": "P1Y"},
        {"type": "dropForever"},
        {"type": "broadcastByPeriod", "period": "P1D", "includeFuture": true},
        {"type": "broadcastByInterval", "interval": year},
        {"type": "broadcastForever"},
    ]);
    let default = json!({"type": "loadForever", "tieredReplicants": {"_default_tier": 2}, "useDefaultTierForNull": true});
    assert_eq!(get(&site, "rules"), (200, json!({"_default": [default]})));
    assert_eq!(post(&site, "rules/t", rules.clone()), (200, Value::Null));
    let terse = json!([{"type": "loadByPeriod", "period": "p1d", "useDefaultTierForNull": false}, {"type": "loadForever"}]);
    assert_eq!(post(&site, "rules/_default", terse).0, 200);
    site.restart();
    let recent = json!({"type": "loadByPeriod", "period": "P1D", "includeFuture": true, "tieredReplicants": {}, "useDefaultTierForNull": false});
    let defaults = json!([recent, default]);
    assert_eq!(get(&site, "rules").1, json!({"_default": defaults, "t": rules}));
    assert_eq!([get(&site, "rules/t").1, get(&site, "rules/u").1], [rules, json!([])]);
    assert_eq!(get(&site, "rules/t?full").1[11], default);
    assert_eq!(post(&site, "rules/t", json!([])).0, 200);
    assert_eq!([get(&site, "rules/t?full").1, get(&site, "rules/_default/").1], [defaults.clone(), defaults]);
}

#[test]
fn wrong_requests_are_refused_by_name_and_change_nothing() {
    let site = three_days();
    let (before, id) = (get(&site, "rules"), ids(&site, "t").remove(0));
    let rules = [
        (json!({"type": "keepForever"}), "[1].type: \"keepForever\" is not a supported rule type"),
        (json!({"type": "dropByPeriod"}), "[1]: the field \"period\" is missing"),
        (json!({"type": "dropByPeriod", "period": "1 day"}), "[1].period: \"1 day\" is not"),
        (json!({"type": "dropForever", "period": "P1D"}), "[1].period: this field is not supported"),
        (json!({"type": "dropByInterval", "interval": "2021/2020"}), "[1].interval: the interval"),
        (
            json!({"type": "loadForever", "tieredReplicants": {"a": -1}}),
            "[1].tieredReplicants: the tier \"a\"",
        ),
        (json!({"type": "loadForever", "tieredReplicant": {"a": 1}}), "did you mean \"tieredReplicants\""),
    ];
    for (rule, message) in rules {
        assert_error(post(&site, "rules/t", json!([{"type": "dropForever"}, rule])), 400, &[message]);
    }
    let kill = |field: &str, value: Value| {
        let mut task = json!({"type": "kill", "dataSource": "t", "interval": ALWAYS});
        task[field] = value;
        site.client.post(TASK, &task).unwrap()
    };
    let hide = |body| post(&site, "datasources/t/markUnused", body);
    let refusals = [
        (post(&site, "rules/t", json!({"type": "dropForever"})), "expected a list"),
        (post(&site, "rules/t", vec![json!({"type": "dropForever"}); 1001].into()), "1001 rules"),
        (post(&site, "rules/_default", json!([])), "cannot be empty"),
        (post(&site, "rules/a%2Fb", json!([])), "contains a slash"),
        (hide(json!({})), "give either"),
        (hide(json!({"interval": ALWAYS, "segmentIds": [id]})), "give either"),
        (hide(json!({"segmentIds": [id], "versions": ["v2"]})), "give either"),
        (hide(json!({"segmentIds": [id, "x"]})), "segmentIds[1]: \"x\" is not the id"),
        (hide(json!({"interval": ALWAYS, "versions": ["2024"]})), "versions[0]: expected"),
        (hide(json!({"interval": ALWAYS, "version": ["v9"]})), "did you mean \"versions\""),
        (post(&site, "datasources/t/segments/t_2020_2021_v1", Value::Null), "there is no segment"),
        (delete(&site, &format!("datasources/u/segments/{id}")), "is not the id of a segment of \"u\""),
        (delete(&site, "datasources/t?interval=2020_2021"), "markUnused"),
        (delete(&site, "datasources/t?kill=true"), "give the interval"),
        (delete(&site, "datasources/t/intervals/soon"), "is not an interval"),
        (get(&site, "metadata/datasources/t/unusedSegments?sortOrder=up"), "sortOrder: "),
        (kill("markAsUnused", true.into()), "markAsUnused: "),
        (kill("maxUsedStatusLastUpdatedTime", "2020".into()), "maxUsedStatusLastUpdatedTime: "),
        (kill("limit", 0.into()), "limit: "),
        (kill("interval", Value::Null), "\"interval\" is missing"),
        (kill("type", "move".into()), "index_parallel, index, kill, compact"),
    ];
    for (answer, message) in refusals {
        assert_error(answer, 400, &[message]);
    }
    assert_eq!((get(&site, "rules"), site.totals()), (before, (3, 111)));
}

#[test]
fn marks_change_what_queries_see_and_outlive_a_restart() {
    let mut site = three_days();
    let ids = ids(&site, "t");
    let partly = json!({"interval": "2024-01-01T12/2024-01-03T12"});
    assert_eq!(changed(post(&site, "datasources/t/markUnused", partly.clone())), 1);
    assert_eq!(changed(post(&site, "datasources/t/markUnused", partly.clone())), 0);
    assert_eq!(changed(delete(&site, &format!("datasources/t/segments/{}", ids[0]))), 1);
    site.restart();
    assert_eq!(site.totals(), (1, 100));
    assert_eq!(unused(&site, ""), ids[..2]);
    assert_eq!(unused(&site, "sortOrder=desc&limit=1"), ids[1..2]);
    assert_eq!(unused(&site, &format!("lastSegmentId={}", ids[0])), ids[1..2]);
    assert_eq!(unused(&site, "interval=2024_2024-01-02T12"), ids[..1]);
    let first = format!("metadata/datasources/t/segments/{}", ids[0]);
    assert_error(get(&site, &first), 404, &["is unused"]);
    assert_eq!(get(&site, &format!("{first}?includeUnused=true")).1["identifier"], ids[0]);

    assert_eq!(changed(post(&site, "datasources/t/markUsed", partly)), 1);
    assert_eq!(changed(post(&site, "datasources/t/markUsed", json!({"segmentIds": ids}))), 1);
    assert_eq!(site.totals(), (3, 111));
    let touched =
        post(&site, "metadata/datasources/t/segments", json!(["2024-01-03T05/P1Y", "2023/2024-01-02"]));
    assert_eq!(touched, (200, json!([ids[0], ids[2]])));

    assert_eq!(changed(delete(&site, "datasources/t")), 3);
    assert_eq!((site.totals(), get(&site, "metadata/datasources").1), ((0, 0), json!([])));
    assert_eq!(get(&site, "metadata/datasources?includeUnused").1, json!(["t"]));
    assert_error(get(&site, "metadata/datasources/t"), 404, &["no used segments"]);
    assert_eq!(changed(post(&site, "datasources/t", Value::Null)), 3);
    assert_eq!((site.totals(), changed(delete(&site, "datasources/u"))), ((3, 111), 0));
}

#[test]
fn a_replacement_is_rolled_back_only_by_naming_what_it_replaced() {
    let site = three_days();
    let old = ids(&site, "t").remove(0);
    site.client.run_task(&task(&rows(0, 2, 1000), false)).unwrap();
    let new = ids(&site, "t").remove(0);
    let mark = |route: &str, id: &str| {
        changed(post(
            &site,
            &format!("datasources/t/{route}"),
            json!({"interval": ALWAYS, "versions": [version(id)]}),
        ))
    };
    assert_eq!((mark("markUsed", &old), site.totals()), (0, (4, 2110)));
    assert_eq!((mark("markUnused", &new), site.totals()), (1, (2, 110)));
    assert_eq!((changed(post(&site, "datasources/t", Value::Null)), site.totals()), (1, (4, 2110)));
    assert_eq!([mark("markUnused", &new), mark("markUsed", &old)], [1, 1]);
    assert_eq!((site.totals(), unused(&site, "")), ((3, 111), vec![new]));
}

#[test]
fn a_kill_deletes_only_unused_segments() {
    let mut site = three_days();
    site.append(&rows(3, 1, 1000));
    let ids = ids(&site, "t");
    assert_eq!(changed(post(&site, "datasources/t/markUnused", json!({"segmentIds": ids[1..]}))), 3);
    let kill = |id: &str, mut task: Value| {
        (task["type"], task["dataSource"]) = ("kill".into(), "t".into());
        site.client.run_task(&named(id, task)).unwrap();
        let (_, reports) = site.client.get(&format!("{TASK}/{id}/reports")).unwrap();
        reports["killUnusedSegments"]["payload"]["numSegmentsKilled"].as_u64().unwrap()
    };
    assert_eq!(kill("partly", json!({"interval": "2024-01-01/2024-01-02T12", "markAsUnused": false})), 0);
    assert_eq!(kill("none", json!({"interval": ALWAYS, "versions": []})), 0);
    assert_eq!(kill("version", json!({"interval": ALWAYS, "versions": [version(&ids[3])]})), 1);
    assert_eq!(kill("limit", json!({"interval": ALWAYS, "limit": 1, "batchSize": 100})), 1);
    assert_eq!((unused(&site, ""), &site.status("limit")["type"]), (vec![ids[2].clone()], &json!("kill")));
    let again = json!({"type": "kill", "id": "limit", "dataSource": "t", "interval": ALWAYS});
    assert_error(site.client.post(TASK, &again).unwrap(), 400, &["exists already"]);
    assert_eq!(delete(&site, "datasources/t/intervals/1000_3000"), (200, Value::Null));
    wait_until("the files to be deleted", || site.list("data/segments").len() == 1).unwrap();
    site.restart();
    assert_eq!((changed(post(&site, "datasources/t", Value::Null)), site.totals()), (0, (1, 1)));
}

#[test]
fn any_name_can_be_in_a_path() {
    let site = Site::new();
    let encode = |text: &str| utf8_percent_encode(text, NON_ALPHANUMERIC).to_string();
    for name in ["a b?c#d%2F+", "茶_2024_v1", "\"quoted\\", "segments"] {
        let (mut load, path) = (task(&rows(0, 2, 1), true), encode(name));
        load["spec"]["dataSchema"]["dataSource"] = name.into();
        site.client.run_task(&load).unwrap();
        assert_eq!(get(&site, &format!("metadata/segments?datasources={path}")).1[0]["dataSource"], name);
        assert_eq!(post(&site, &format!("rules/{path}"), json!([{"type": "broadcastForever"}])).0, 200);
        assert_eq!(get(&site, "rules").1[name], json!([{"type": "broadcastForever"}]));
        let segment = format!("datasources/{path}/segments/{}", encode(&ids(&site, &path)[0]));
        assert_eq!((changed(delete(&site, &segment)), totals(&site.client, name)), (1, (0, 0)));
        assert_eq!((changed(post(&site, &segment, Value::Null)), totals(&site.client, name)), (1, (2, 2)));
    }
}

#[test]
fn the_views_follow_the_rules() {
    let site = three_days();
    let (ids, host) = (ids(&site, "t"), site.node.url().trim_start_matches("http://"));
    let await_view =
        |path: &str, expected: Value| wait_until(path, || get(&site, path).1 == expected).unwrap();
    await_view("loadstatus", json!({"t": 100.0}));
    let views = [
        ("leader", json!(site.node.url())),
        ("isLeader", json!({"leader": true})),
        ("loadstatus?full", json!({"_default_tier": {"t": 3}})),
        ("loadstatus?full&computeUsingClusterView", json!({"_default_tier": {"t": 0}})),
        ("datasources/t/loadstatus?forceMetadataRefresh=true&interval=2024/2025&simple", json!({"t": 0})),
        ("loadqueue", json!({host: {"segmentsToLoad": [], "segmentsToDrop": []}})),
        ("servers", json!([host])),
        (&format!("servers/{host}/segments"), json!(ids)),
        ("tiers", json!(["_default_tier"])),
        ("tiers/_default_tier", json!(["t"])),
        ("datasources", json!(["t"])),
        ("datasources/t/tiers", json!(["_default_tier"])),
        ("datasources/t/intervals/2024-01-02_P1D", json!([ids[1]])),
    ];
    for (path, expected) in views {
        assert_eq!(get(&site, path), (200, expected), "{path}");
    }
    assert_eq!(get(&site, "datasources/u"), (204, Value::Null));
    assert_error(get(&site, "servers/nowhere:1"), 404, &["nowhere:1"]);

    assert_eq!(
        post(&site, "rules/t", json!([{"type": "dropByInterval", "interval": "2024/2024-01-03"}])).0,
        200
    );
    await_view(&format!("servers/{host}/segments"), json!([ids[2]]));
    assert_eq!((site.totals(), unused(&site, "")), ((1, 100), ids[..2].to_vec()));
}

#[test]
fn a_lone_node_tells_how_it_is_and_cannot_be_removed() {
    let site = three_days();
    let run = |arguments: &[&str]| site.command(&[&["cluster"], arguments].concat()).output().unwrap();
    let status = || serde_json::from_str::<Value>(&succeeded(run(&["status", "--format", "json"]))).unwrap();
    wait_until("the cluster to be healthy", || status()["healthy"] == true).unwrap();
    let (cluster, host) = (status(), site.node.url().trim_start_matches("http://"));
    let (node, id) = (&cluster["nodes"][0], cluster["node"].to_string());
    let segments = json!({"used": 3, "unreadable": 0, "underReplicated": 0, "underCopied": 0, "fetching": 0, "releasing": 0});
    assert_eq!(cluster["segments"], segments);
    let facts = ["id", "state", "voter", "files", "served"].map(|key| node[key].clone());
    assert_eq!(json!(facts), json!([cluster["node"], "up", true, 3, 3]));
    assert_says(&succeeded(run(&["status"])), &[&id, host, "leader", "3 segments in use", "is healthy"]);

    assert_says(&failed(run(&["remove", host])), &[&id, "is the last with the"]);
    assert_says(&failed(run(&["remove", &id, "--force"])), &["is up", "without force"]);
    assert_says(&failed(run(&["remove", "elsewhere:1"])), &["no node has the id or address elsewhere:1"]);
    for unknown in ["0", "x"] {
        let answer = site.client.delete(&format!("/dolmen/v1/cluster/nodes/{unknown}")).unwrap();
        assert_error(answer, 404, &["there is no node"]);
    }
    assert_eq!(status()["nodes"][0]["state"], "up");
}
