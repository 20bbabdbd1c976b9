//! Lookups, inline and registered.

use dolmen_model::json::Json;
use dolmen_query::Lookup;
use serde_json::{Value, json};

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
