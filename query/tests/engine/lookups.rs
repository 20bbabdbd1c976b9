//! Lookups, inline and registered.

use std::sync::Arc;

use dolmen_model::json::Json;
use dolmen_query::{Engine, Lookup, Lookups, Plan};
use futures::TryStreamExt;
use futures::executor::block_on;
use serde_json::{Value, json};

use crate::nodes::{query, rows_of};
use crate::table::{row, slice, text};

fn lookup(map: Value) -> Lookup {
    Lookup::from_json(&Json::root(&json!({"type": "map", "map": map}))).unwrap()
}

#[test]
fn a_lookup_is_read_from_a_map() {
    let read = lookup(json!({"b": "x", "a": 5, "none": null, "": ""}));
    assert_eq!(Vec::from_iter(read.entries()), [("b", "x"), ("a", "5"), ("", "")]);
    assert_eq!(["a", "", "none", "x"].map(|key| read.get(key)), [Some("5"), Some(""), None, None]);
    assert_ne!(lookup(json!({"a": "bc"})).digest(), lookup(json!({"ab": "c"})).digest());
    for (json, cause) in [
        (json!({"type": "cachedNamespace"}), "type: \"cachedNamespace\""),
        (json!({"type": "map", "map": {"a": []}}), "map: the value of \"a\""),
    ] {
        assert!(Lookup::from_json(&Json::root(&json)).unwrap_err().0.starts_with(cause), "{cause}");
    }
}

/// Has one lookup, `names`, in which `a` stands for `value`.
fn registry(value: &str, other_entries: usize) -> Arc<dyn Lookups> {
    let others = (0..other_entries).map(|number| (number.to_string(), "a \"b\"\n"));
    let names = Arc::new(lookup(others.chain([("a".into(), value)]).collect()));
    Arc::new(move |name: &str| (name == "names").then(|| names.clone()))
}

fn by_name(lookups: Arc<dyn Lookups>) -> Plan {
    let dimension = json!({"type": "lookup", "dimension": "d", "name": "names"});
    Plan::from_json_with(&query("groupBy", json!({"dimensions": [dimension]})), lookups).unwrap()
}

#[test]
fn a_new_version_is_seen_through_every_cache_and_on_every_node() {
    let (engine, segment) = (Engine::new(1, 1 << 30).unwrap(), slice(&["d"], &[row("2020", [text("a")])]));
    let fingerprints = ["old", "new", "old"].map(|value| {
        let ours = Arc::new(by_name(registry(value, 2)));
        let theirs = Arc::new(Plan::from_source(ours.source()).unwrap());
        let frames =
            engine.encode(&theirs, block_on(engine.execute(&theirs, vec![segment.clone()])).unwrap());
        let partial = block_on(engine.decode(&ours, frames)).unwrap();
        let answer = block_on(engine.merge(&ours, vec![partial], None).try_concat()).unwrap();
        assert_eq!(rows_of(&serde_json::from_slice(&answer).unwrap()), json!([{"d": value}]));
        ours.fingerprint().unwrap()
    });
    assert!(fingerprints[0] != fingerprints[1] && fingerprints[0] == fingerprints[2]);
}

#[test]
fn a_large_lookup_need_not_go_to_a_node_that_has_it() {
    assert_eq!(by_name(registry("new", 2)).brief_source(), None);
    let plan = by_name(registry("new", 10_000));
    let brief = plan.brief_source().unwrap();
    assert!(brief.len() < 500, "{brief}");
    let read = |text: &str, value| {
        Plan::from_source_with(text, &*registry(value, 10_000)).map(|it| it.fingerprint())
    };
    assert_eq!(read(&brief, "new"), Ok(plan.fingerprint()));
    assert!(read(&brief, "old").unwrap_err().0.contains("another version of the lookup \"names\""));
    assert_eq!(read(plan.source(), "old"), Ok(plan.fingerprint()));
}
