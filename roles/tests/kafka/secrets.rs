//! A secret is kept apart from all that is shown.

use std::collections::BTreeMap;

use dolmen_roles::kafka::REDACTED;

use super::*;

const SECRET: &str = "hunter2";

fn secretive() -> Value {
    let properties = json!({
        "bootstrap.servers": "127.0.0.1:9092",
        "security.protocol": "SASL_SSL",
        "sasl.mechanism": "PLAIN",
        "sasl.jaas.config": format!("a.PlainLoginModule required username=ann password={SECRET};"),
        "ssl.keystore.key": SECRET,
        "ssl.key.password": {"type": "default", "password": SECRET},
        "ssl.keystore.password": {"type": "environment", "variable": "SSL_KEYSTORE_PASSWORD"},
        "druid.dynamic.config.provider": {"type": "mapString", "config": {"ssl.truststore.password": SECRET}},
    });
    let mut json = spec_json("edits", properties);
    // Druid's answers have the parts both inside the wrapper and beside it.
    json["ioConfig"] = json["spec"]["ioConfig"].clone();
    json["spec"]["ioConfig"]["sasl.password"] = SECRET.into();
    json["spec"]["tuningConfig"] = json!({"others": [{"ssl.keystore.key": SECRET}]});
    json["context"] = json!({"dbPassword": SECRET});
    json
}

#[test]
fn what_is_shown_has_none() {
    let spec = parse(&secretive()).unwrap();
    let (shown, secrets) = spec.to_stored();
    assert!(!format!("{shown} {spec:?} {spec:#?}").contains(SECRET), "{shown}");
    assert!(shown.contains("SSL_KEYSTORE_PASSWORD"), "{shown}");
    let names = ["sasl.jaas.config", "ssl.key.password", "ssl.keystore.key", "ssl.truststore.password"];
    assert!(secrets.keys().eq(names) && secrets.values().all(|secret| secret.contains(SECRET)));
    assert_eq!(KafkaSpec::from_stored(&shown, &secrets).unwrap().to_stored(), (shown.clone(), secrets));

    let restored = KafkaSpec::from_stored(&shown, &BTreeMap::new()).unwrap_err().0;
    assert!(restored.contains("sasl.jaas.config") && restored.contains("post the spec again"), "{restored}");
}

#[test]
fn what_is_shown_can_be_posted_again_for_the_same_brokers() {
    let first = parse(&secretive()).unwrap();
    let (shown, secrets) = first.to_stored();
    let post = |pointer: &str, value: &str| {
        let mut json: Value = serde_json::from_str(&shown).unwrap();
        *json.pointer_mut(pointer).unwrap() = value.into();
        KafkaSpec::from_json(&json, &|id| (id == first.id).then(|| first.clone()))
    };
    assert_eq!(post("/spec/ioConfig/topic", "other").unwrap().to_stored().1, secrets);
    for (pointer, value) in [
        ("/id", "other"),
        ("/spec/ioConfig/consumerProperties/bootstrap.servers", "127.0.0.1:9093"),
        ("/spec/ioConfig/consumerProperties/security.protocol", "SASL_PLAINTEXT"),
    ] {
        let error = post(pointer, value).unwrap_err().0;
        assert!(error.contains(REDACTED), "{pointer}: {error}");
    }
}

#[test]
fn the_error_about_a_malformed_spec_has_none() {
    let mut cases = Vec::new();
    for pointer in ["", "/spec", "/spec/ioConfig", "/spec/ioConfig/consumerProperties"] {
        let mut json = secretive();
        let part = json.pointer_mut(pointer).unwrap();
        *part = format!("{SECRET} {part}").into();
        cases.push(json);
    }
    for (name, value) in [
        ("sasl.jaas.config", json!(format!("a.PlainLoginModule required password='{SECRET}"))),
        ("sasl.jaas.config", json!(format!("{SECRET} required;"))),
        ("sasl.password", json!({"type": SECRET})),
        ("sasl.password", json!({"type": "environment", "variable": SECRET})),
        ("sasl.password", json!(format!("{SECRET}\0"))),
        ("sasl.pasword", json!(SECRET)),
        ("sasl.password=hunter2", json!("")),
        ("security.protocol", json!(SECRET)),
        ("bootstrap.servers", json!(format!("ann:{SECRET}@127.0.0.1:9092"))),
        ("ssl.certificate.pem", json!(format!("-----BEGIN PRIVATE KEY-----\n{SECRET}"))),
        ("druid.dynamic.config.provider", json!(SECRET)),
    ] {
        cases.push(spec_json("edits", json!({"bootstrap.servers": "127.0.0.1:9092", name: value})));
    }
    for json in cases {
        let error = parse(&json).unwrap_err().0;
        assert!(!error.contains(SECRET), "{error}");
    }
}
