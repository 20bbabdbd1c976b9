//! The views of a catalog with two tiers, a node that is down, and files on the move.

use dolmen_metadata::{
    Action, Command, Duty, Health, NewSegment, NodeInfo, Order, Report, Role, SegmentFile, Span,
};
use dolmen_model::Interval;
use dolmen_roles::Error;

use super::*;

const DAY: i64 = 86_400_000;
const NOW: Timestamp = 15 * DAY;
const DAYS: [&str; 3] = [
    "1970-01-01T00:00:00.000Z/1970-01-02T00:00:00.000Z",
    "1970-01-02T00:00:00.000Z/1970-01-03T00:00:00.000Z",
    "1970-01-03T00:00:00.000Z/1970-01-04T00:00:00.000Z",
];

fn id(day: usize) -> String {
    format!("t_{}_v2", DAYS[day].replace('/', "_"))
}

/// `t` has three days of 1, 10 and 100 bytes. The first is on both hot nodes and the cold one, the second
/// is on node 1 and on its way to node 2, and the third is only on node 4, which is down.
fn catalog() -> Catalog {
    let mut catalog = Catalog::default();
    let mut apply = |command| catalog.apply(command).unwrap();
    for (node, tier) in [(1, "hot"), (2, "hot"), (3, "cold"), (4, "cold"), (5, "idle")] {
        let info = NodeInfo {
            http_address: format!("h{node}:1"),
            peer_address: format!("h{node}:2"),
            roles: vec![if tier == "idle" { Role::Broker } else { Role::Historical }],
            tier: tier.into(),
            capacity: 1000,
            ..NodeInfo::default()
        };
        apply(Command::Register { node, info });
    }
    let action = Action::Load([("hot".into(), 2), ("cold".into(), 2)].into());
    apply(Command::SetRules { data_source: None, rules: vec![Rule { action, span: Span::Forever }] });
    apply(Command::StartTask {
        id: "a".into(),
        kind: "index".into(),
        data_source: "t".into(),
        node: 1,
        at: 0,
    });
    let segment = |(day, holders): (i64, Vec<u64>)| {
        let (span, bytes) = (Interval::new(day * DAY, (day + 1) * DAY), 10_u64.pow(day as u32));
        let file = SegmentFile { key: day.to_string(), bytes, checksum: 0, rows: 1, span };
        NewSegment { interval: span, file, holders, offloaded: false }
    };
    let segments = [(0, vec![1, 2, 3]), (1, vec![1, 3]), (2, vec![4])].map(segment).into();
    let (replaced, report) = (Vec::new(), Report::default());
    apply(Command::PublishCopies { task: "a".into(), segments, replaced, report, at: 0 });
    let assign = |key: &str, node, duty| Order::Assign { key: key.into(), node, duty, others: 0 };
    let serving = [("0", 1), ("0", 2), ("0", 3), ("1", 1), ("1", 2), ("2", 4)];
    let mut orders =
        Vec::from(serving.map(|(key, node)| assign(key, node, Duty { keep: true, serve: true })));
    orders.extend([assign("1", 3, Duty::NONE), Order::SetHealth { node: 4, health: Health::Down }]);
    apply(Command::Coordinate { term: 1, edits: 1, orders });
    catalog
}

/// A view's answer, or `null` for no content. `request` has the path's parts by name, and the options.
fn ask(view: View, request: &str) -> Result<Value, String> {
    let pairs = |text: &str| -> Vec<(String, String)> {
        let pairs = text.split('&').map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        pairs.map(|(key, value)| (key.into(), value.into())).collect()
    };
    let (path, options) = request.split_once('?').unwrap_or((request, ""));
    let params = Params {
        caller: crate::access::Caller::Anyone,
        path: pairs(path).into_iter().collect(),
        options: pairs(options),
    };
    let (catalog, mut text) = (catalog(), String::new());
    let mut put = |piece: &str| {
        text += piece;
        Ok::<(), Error>(())
    };
    view(&catalog, &params, NOW).map_err(|error| error.message)?.write(&mut put).unwrap();
    Ok(serde_json::from_str(&text).unwrap())
}

#[track_caller]
fn check(view: View, request: &str, expected: Value) {
    assert_eq!(ask(view, request), Ok(expected));
}

#[test]
fn servers_are_the_historicals_that_are_up() {
    check(servers::list, "", json!(["h1:1", "h2:1", "h3:1"]));
    let first = json!({"host": "h1:1", "tier": "hot", "type": "historical", "priority": 0, "currSize": 11, "maxSize": 1000});
    assert_eq!(ask(servers::list, "?simple").unwrap()[0], first);
    check(servers::one, "name=h1:1?simple", first);
    assert_eq!(ask(servers::one, "name=h1:1").unwrap()["segments"][id(1)]["size"], 10);
    assert_eq!(ask(servers::list, "?full").unwrap()[2]["segments"].as_object().unwrap().len(), 1);
    check(servers::segments, "name=h2:1", json!([id(0)]));
    assert_eq!(ask(servers::segment, &format!("name=h1:1&id={}", id(1))).unwrap()["interval"], DAYS[1]);
    assert!(
        ask(servers::segment, &format!("name=h2:1&id={}", id(1))).unwrap_err().contains("does not serve")
    );
    assert!(ask(servers::one, "name=h4:1").unwrap_err().contains("no historical is up"));
}

#[test]
fn a_tier_counts_each_replica() {
    check(servers::tiers, "", json!(["cold", "hot"]));
    let sizes = json!({"cold": {"currSize": 1, "maxSize": 1000}, "hot": {"currSize": 12, "maxSize": 2000}});
    check(servers::tiers, "?simple", sizes);
    check(servers::tier, "name=hot", json!(["t"]));
    check(servers::tier, "name=idle", json!([]));
    let intervals = json!({DAYS[1]: {"size": 10, "count": 1}, DAYS[0]: {"size": 2, "count": 2}});
    check(servers::tier, "name=hot?simple", json!({"t": intervals}));
}

#[test]
fn a_data_source_has_what_is_served() {
    let properties = json!({
        "tiers": {
            "cold": {"size": 1, "replicatedSize": 1, "segmentCount": 1},
            "hot": {"size": 11, "replicatedSize": 12, "segmentCount": 2},
        },
        "segments": {
            "minTime": "1970-01-01T00:00:00.000Z", "maxTime": "1970-01-03T00:00:00.000Z",
            "size": 11, "count": 2, "replicatedSize": 13,
        },
    });
    check(data_sources::list, "?simple", json!([{"name": "t", "properties": properties}]));
    check(data_sources::one, "name=t", properties);
    check(data_sources::one, "name=u", Value::Null);
    check(data_sources::tiers, "name=t", json!(["cold", "hot"]));
    check(data_sources::segments, "name=t", json!([id(0), id(1)]));
    check(metadata::segments, "name=t", json!([id(0), id(1), id(2)]));
    let segment = |day| ask(data_sources::segment, &format!("name=t&id={}", id(day))).unwrap();
    assert_eq!((&segment(0)["servers"], segment(2)), (&json!(["h1:1", "h2:1", "h3:1"]), Value::Null));
}

#[test]
fn an_interval_has_the_segments_inside_it_and_its_server_view_those_that_touch_it() {
    check(data_sources::intervals, "name=t", json!([DAYS[1], DAYS[0]]));
    let request = "name=t&interval=1970-01-01T12_1971";
    check(data_sources::intervals, request, json!([id(1)]));
    check(data_sources::intervals, &format!("{request}?simple"), json!({DAYS[1]: {"size": 10, "count": 1}}));
    let full = ask(data_sources::intervals, &format!("{request}?full")).unwrap();
    assert_eq!(full[DAYS[1]][id(1)]["servers"], json!(["h1:1"]));
    let view = ask(data_sources::server_view, request).unwrap();
    assert_eq!([&view[0]["segment"]["identifier"], &view[0]["servers"][2]["name"]], [&id(0), "h3:1"]);
    assert_eq!(view.as_array().unwrap().len(), 2);
}

#[test]
fn load_status_counts_what_is_missing() {
    check(loading::status, "", json!({"t": 200.0 / 3.0}));
    check(loading::status, "?simple", json!({"t": 1}));
    check(loading::status, "?full", json!({"cold": {"t": 5}, "hot": {"t": 3}}));
    check(loading::status, "?full&computeUsingClusterView", json!({"cold": {"t": 2}, "hot": {"t": 3}}));
    // The first day is more than two weeks ago.
    check(loading::data_source_status, "name=t", json!({"t": 50.0}));
    check(loading::data_source_status, "name=t?interval=1970_1970-01-02", json!({"t": 100.0}));
    check(loading::data_source_status, "name=t?interval=1980/1990", Value::Null);
    assert_eq!(ask(metadata::all_segments, "?includeOvershadowedStatus").unwrap()[0]["replicationFactor"], 4);
}

#[test]
fn queues_have_the_files_on_the_move() {
    let queue = |load: &[String], drop: &[String]| json!({"segmentsToLoad": load, "segmentsToDrop": drop});
    let queues = json!({"h1:1": queue(&[], &[]), "h2:1": queue(&[id(1)], &[]), "h3:1": queue(&[], &[id(1)])});
    check(loading::queues, "", queues);
    let sizes =
        json!({"segmentsToLoad": 1, "segmentsToDrop": 0, "segmentsToLoadSize": 10, "segmentsToDropSize": 0});
    assert_eq!(ask(loading::queues, "?simple").unwrap()["h2:1"], sizes);
}
