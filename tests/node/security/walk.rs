//! Every route, for callers with too few rights. The lists here are kept apart from the router's own table.

use std::collections::{BTreeMap, BTreeSet};

use dolmen_http::{Need, routes};

use super::*;

const PUBLIC: &[&str] = &[
    "GET /dolmen/v1/openapi.json",
    "GET /druid/broker/v1/loadstatus",
    "GET /druid/broker/v1/readiness",
    "GET /druid/historical/v1/loadstatus",
    "GET /druid/historical/v1/readiness",
    "GET /status/health",
    "GET /status/live",
    "GET /status/ready",
    "GET /status/selfDiscovered",
    "GET /status/selfDiscovered/status",
];

/// Those whose handlers check or filter what the request names, as `rights` tests.
const FOR_ANY_USER: &[&str] = &[
    "DELETE /druid/v2/{id}",
    "GET /dolmen/v1/me",
    "GET /druid/coordinator/v1/datasources",
    "GET /druid/coordinator/v1/isLeader",
    "GET /druid/coordinator/v1/leader",
    "GET /druid/coordinator/v1/loadstatus",
    "GET /druid/coordinator/v1/metadata/datasources",
    "GET /druid/coordinator/v1/metadata/segments",
    "GET /druid/coordinator/v1/rules",
    "GET /druid/indexer/v1/isLeader",
    "GET /druid/indexer/v1/leader",
    "GET /druid/indexer/v1/supervisor",
    "GET /druid/indexer/v1/tasks",
    "GET /druid/v2/datasources",
    "GET /status",
    "GET /status/properties",
    "POST /druid/indexer/v1/task",
    "POST /druid/v2",
];

/// It is a POST only for the sake of its body.
const READING_POST: &str = "POST /druid/coordinator/v1/metadata/datasources/{name}/segments";

const FOR_WRITERS: &[&str] = &[
    "DELETE /dolmen/v1/datasources/{name}/schema",
    "POST /dolmen/v1/datasources/{name}/events",
    "POST /dolmen/v1/datasources/{name}/handoff",
    "POST /dolmen/v1/datasources/{name}/load",
    "POST /dolmen/v1/datasources/{name}/preview",
    "POST /druid/indexer/v1/task/{id}/shutdown",
    "PUT /dolmen/v1/datasources/{name}/schema",
];

fn all() -> BTreeSet<String> {
    routes().iter().map(|route| format!("{} {}", route.method, route.path)).collect()
}

/// The routes that do not answer with the `refusal`. Everything that a path names is called `t`.
fn passed(client: &Client, refusal: u16) -> BTreeSet<String> {
    let passes = |route: &String| {
        let (method, path) = route.split_once(' ').unwrap();
        let path: Vec<_> =
            path.split('/').map(|part| if part.starts_with('{') { "t" } else { part }).collect();
        let send = |method, end| client.send(method, &(path.join("/") + end), &[], b"?").unwrap();
        let (status, body, headers) = send(method, "");
        assert!(status < 500 && (status == refusal || status != 401), "{route}: {status} {body}");
        assert_eq!(headers.contains_key("www-authenticate"), status == 401, "{route}");
        assert_eq!(send(method, "/").0 == refusal, status == refusal, "{route} with a slash");
        assert!(method != "GET" || send("HEAD", "").0 == status, "{route} as HEAD");
        status != refusal
    };
    all().into_iter().filter(passes).collect()
}

#[test]
fn every_route_refuses_those_with_too_few_rights() {
    let site = secured();
    site.client.run_task(&named("t", task(&rows(0, 3, 1), true))).unwrap();
    let (nowhere, schema) = (dolmen_jepsen::Port::reserve().unwrap(), &task("", true)["spec"]["dataSchema"]);
    let properties = json!({"bootstrap.servers": nowhere.to_string()});
    let io = json!({"topic": "t", "inputFormat": {"type": "json"}, "consumerProperties": properties});
    let supervisor =
        json!({"type": "kafka", "suspended": true, "spec": {"dataSchema": schema, "ioConfig": io}});
    ok(site.client.post(SUPERVISORS, &supervisor));
    let those = |holds: &dyn Fn(&str) -> bool| BTreeSet::from_iter(all().into_iter().filter(|it| holds(it)));

    let public = BTreeSet::from_iter(PUBLIC.iter().map(ToString::to_string));
    assert_eq!(passed(&site.node.client(), 401), public);
    assert_eq!(passed(&client(site.node.url(), "Bearer dolmen_0_0"), 401), public);
    assert_eq!(site.node.client().post("/druid/v2/sql/task", &json!({})).unwrap().0, 401);

    let for_any = |route: &str| PUBLIC.contains(&route) || FOR_ANY_USER.contains(&route);
    let stranger = add_user(&site, "stranger", json!({"dataSources": {"u": "admin"}}));
    assert_eq!(passed(&stranger, 403), those(&for_any));
    assert_eq!(ok(stranger.get(SUPERVISORS)), json!([]));

    let is_secret = |route: &str| route.contains("/users") || route.contains("/backup/");
    let reads = |route: &str| {
        for_any(route) || route == READING_POST || (route.starts_with("GET") && !is_secret(route))
    };
    let writes = |route: &str| reads(route) || FOR_WRITERS.contains(&route);
    assert_eq!(passed(&add_user(&site, "reader", json!({"all": "read"})), 403), those(&reads));
    assert_eq!(passed(&add_user(&site, "writer", json!({"all": "write"})), 403), those(&writes));
    assert_eq!(site.totals(), (3, 3));
    assert_eq!(ok(site.client.get(SUPERVISORS)), json!(["t"]));

    let is_about_one = |route: &str| {
        ["datasources/{name}", "rules/{name}", "task/{id}", "supervisor/{name}"]
            .iter()
            .any(|it| route.contains(it))
    };
    let owner = add_user(&site, "owner", json!({"dataSources": {"t": "admin"}}));
    assert_eq!(passed(&owner, 403), those(&|route| for_any(route) || is_about_one(route)));
}

#[test]
fn the_openapi_description_has_exactly_the_routers_routes() {
    let description = ok(Site::new().client.get("/dolmen/v1/openapi.json"));
    let mut described = BTreeMap::new();
    for (path, item) in description["paths"].as_object().unwrap() {
        for (method, operation) in
            item.as_object().unwrap().iter().filter(|(_, it)| it["responses"].is_object())
        {
            described.insert(format!("{} {path}", method.to_uppercase()), operation["security"] == json!([]));
        }
    }
    let described = BTreeSet::from_iter(described);
    let routed =
        routes().into_iter().map(|it| (format!("{} {}", it.method, it.path), it.need == Need::Public));
    let routed = BTreeSet::from_iter(routed);
    assert_eq!(Vec::from_iter(routed.symmetric_difference(&described)), [] as [&(String, bool); 0]);
}
