//! The routes that manage lookups.

use serde_json::{Value, json};

use crate::support::*;

pub const LOOKUPS: &str = "/druid/coordinator/v1/lookups";
const INTROSPECT: &str = "/druid/v1/lookups/introspect";

pub fn spec(version: &str, map: Value) -> Value {
    json!({"version": version, "lookupExtractorFactory": {"type": "map", "map": map}})
}

#[test]
fn lookups_are_stored_listed_and_deleted_by_druids_routes() {
    let mut site = Site::new();
    let config = format!("{LOOKUPS}/config");
    let (first, other) = (spec("1", json!({"b": "x", "a": 1})), spec("1", json!({})));
    let all = json!({"__default": {"names": first}, "other": {"empty": other}});
    assert_eq!(site.client.post(&config, &json!({})).unwrap(), (202, json!({})));
    assert_eq!(site.client.get(&format!("{config}?discover=true")).unwrap().1, json!(["__default"]));
    assert_eq!(site.client.post(&config, &all).unwrap(), (202, all.clone()));
    site.restart();

    let get = |path: &str| site.client.get(&format!("{LOOKUPS}/{path}")).unwrap();
    let show = |path: &str| site.client.get(&format!("{INTROSPECT}/{path}")).unwrap();
    assert_eq!(get("config").1, json!(["__default", "other"]));
    assert_eq!(get("config/all").1, all);
    assert_eq!(get("config/other/").1, json!(["empty"]));
    assert_eq!(get("config/other?detailed=true").1, all["other"]);
    assert_eq!(get("config/__default/names").1, first);
    assert_eq!(get("status").1["other"], json!({"empty": {"loaded": true}}));
    assert_eq!(get("status/__default/names?detailed=true").1, json!({"loaded": true, "pendingNodes": []}));
    let address = site.node.url().trim_start_matches("http://");
    let state = json!({"current": all["__default"], "toLoad": {}, "toDrop": []});
    assert_eq!(get("nodeStatus").1, json!({"__default": {address: state}, "other": {}}));
    assert_eq!(show("names").1, json!({"b": "x", "a": "1"}));
    assert_eq!((show("names/keys").1, show("names/values").1), (json!(["b", "a"]), json!(["x", "1"])));
    assert_error(show("empty"), 404, &["no lookup \"empty\""]);

    let names = format!("{config}/__default/names");
    assert_eq!(site.client.post(&names, &spec("2", json!({"c": "y"}))).unwrap(), (202, Value::Null));
    assert_eq!(show("names").1, json!({"c": "y"}));
    assert_eq!(site.client.delete(&names).unwrap().0, 202);
    assert_error(show("names"), 404, &["names"]);
    assert_error(site.client.delete(&format!("{config}/other/names")).unwrap(), 404, &["no lookup"]);
    assert_eq!(site.client.delete(&format!("{config}/other")).unwrap().0, 202);
    assert_error(get("status/other"), 404, &["no lookup tier"]);
    assert_eq!(get("config").1, json!([]));
}

#[test]
fn a_wrong_lookup_is_refused_with_those_that_came_with_it() {
    let site = Site::new();
    let post = |wrong: Value| {
        let tiers = json!({"__default": {"a": spec("1", json!({})), "b": wrong}});
        site.client.post(&format!("{LOOKUPS}/config"), &tiers).unwrap()
    };
    let first = spec("1", json!({"k": "v"}));
    site.client.post(&format!("{LOOKUPS}/config/__default/b"), &first).unwrap();
    assert_error(post(spec("1", json!({"k": "w"}))), 400, &["\"b\"", "version \"1\""]);
    assert_error(post(spec("2", json!({"k": []}))), 400, &["\"b\"", "\"k\"", "a list"]);
    assert_error(post(json!({"lookupExtractorFactory": {}})), 400, &["\"version\" is missing"]);
    let cached = json!({"version": "2", "lookupExtractorFactory": {"type": "cachedNamespace"}});
    assert_error(post(cached), 400, &["cachedNamespace"]);
    let huge = post(spec("2", json!({"k": "v".repeat(16 << 20)})));
    assert_eq!(assert_error(huge, 400, &["16 MiB"]), "Resource limit exceeded");
    assert_error(
        site.client.post(&format!("{LOOKUPS}/config"), &json!([])).unwrap(),
        400,
        &["tiers by name"],
    );
    assert_eq!(
        site.client.get(&format!("{LOOKUPS}/config/all")).unwrap().1,
        json!({"__default": {"b": first}})
    );
    assert_eq!(post(first).0, 202);
}
