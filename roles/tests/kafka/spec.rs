//! What a supervisor spec may say.

use super::*;

fn plain() -> Value {
    spec_json("edits", json!({"bootstrap.servers": "127.0.0.1:9092"}))
}

fn with(part: &str, name: &str, value: Value) -> Result<KafkaSpec, Invalid> {
    let mut json = plain();
    json["spec"][part][name] = value;
    parse(&json)
}

fn with_properties(mut properties: Value) -> Result<KafkaSpec, Invalid> {
    properties.as_object_mut().unwrap().entry("bootstrap.servers").or_insert("127.0.0.1:9092".into());
    parse(&spec_json("edits", properties))
}

#[test]
fn every_field_is_read_and_stored() {
    let mut json = plain();
    json["id"] = "first".into();
    json["spec"]["ioConfig"].as_object_mut().unwrap().extend(
        [
            ("replicas", json!(2)),
            ("taskCount", json!(7)),
            ("taskDuration", json!("PT1H")),
            ("useEarliestOffset", json!(true)),
            ("lateMessageRejectionPeriod", json!("P1D")),
            ("earlyMessageRejectionPeriod", json!("PT2S")),
        ]
        .map(|(name, value)| (name.into(), value)),
    );
    json["spec"]["tuningConfig"] = json!({
        "type": "kafka", "resetOffsetAutomatically": true, "maxParseExceptions": 3, "maxRowsInMemory": 10,
        "maxBytesInMemory": 20, "maxTotalRows": 30, "maxRowsPerSegment": 40, "workerThreads": 8,
        "intermediatePersistPeriod": "PT1M", "intermediateHandoffPeriod": "PT10M",
    });
    let mut posted = parse(&json).unwrap();
    assert!(!posted.suspended);
    posted.suspended = true;
    let (stored, secrets) = posted.to_stored();
    for spec in [posted, KafkaSpec::from_stored(&stored, &secrets).unwrap()] {
        assert_eq!([&spec.id, &spec.data_source, &spec.topic], ["first", "edits", "edits"]);
        assert!(spec.use_earliest_offset && spec.reset_offset_automatically && spec.suspended);
        assert_eq!((spec.replicas, spec.bad_rows_max, spec.segment_rows_max), (2, Some(3), Some(40)));
        assert_eq!(
            [spec.late_millis, spec.early_millis, spec.late_start],
            [Some(86_400_000), Some(2000), None]
        );
        assert_eq!([spec.persist_rows, spec.persist_bytes, spec.handoff_rows], [10, 20, 30].map(Some));
        assert_eq!([spec.persist_period, spec.handoff_period], [60, 600].map(Duration::from_secs).map(Some));
        assert_eq!(spec.to_stored().0, stored);
    }
}

#[test]
fn the_wrapper_is_optional() {
    let mut bare = plain()["spec"].clone();
    bare["type"] = "kafka".into();
    let spec = parse(&bare).unwrap();
    assert_eq!((spec.id.as_str(), spec.replicas, spec.use_earliest_offset), ("edits", 1, false));
    assert_eq!(spec.to_stored(), parse(&plain()).unwrap().to_stored());
}

#[test]
fn druids_ways_to_say_no_limit_are_understood() {
    let mut json = plain();
    json["spec"]["tuningConfig"] = json!({
        "maxBytesInMemory": 0, "maxRowsPerSegment": -1, "maxTotalRows": null,
        "maxParseExceptions": 2147483647, "intermediateHandoffPeriod": "P2147483647D",
    });
    let spec = parse(&json).unwrap();
    assert_eq!([spec.persist_bytes, spec.handoff_rows, spec.bad_rows_max], [None; 3]);
    assert_eq!((spec.segment_rows_max, spec.handoff_period), (None, None));
    assert_eq!(with("tuningConfig", "reportParseExceptions", json!(true)).unwrap().bad_rows_max, Some(0));
}

#[test]
fn a_field_that_cannot_be_honoured_is_refused_by_name() {
    for (part, name, value) in [
        ("dataSchema", "parser", json!({"type": "string"})),
        ("dataSchema", "dataSource", json!("a/b")),
        ("ioConfig", "topicPattern", json!("edits.*")),
        ("ioConfig", "topic", json!("a,b")),
        ("ioConfig", "topic", Value::Null),
        ("ioConfig", "type", json!("kinesis")),
        ("ioConfig", "inputFormat", json!({"type": "kafka", "valueFormat": {"type": "json"}})),
        ("ioConfig", "inputFormat", json!({"type": "avro_stream"})),
        ("ioConfig", "inputFormat", json!({"type": "protobuf"})),
        ("ioConfig", "configOverrides", json!({"type": "custom"})),
        ("ioConfig", "replicas", json!(0)),
        ("ioConfig", "taskDuration", json!("PT0S")),
        ("ioConfig", "useEarliestOffsets", json!(true)),
        ("tuningConfig", "maxRowsPerSegment", json!(1_u64 << 40)),
    ] {
        let error = with(part, name, value).unwrap_err().0;
        assert!(error.contains(part) && error.contains(name), "{name}: {error}");
    }
}

#[test]
fn a_property_that_cannot_be_honoured_is_refused_by_name() {
    let unsupported = "not supported";
    for (name, value, cause) in [
        ("plugin.library.paths", json!("none"), unsupported),
        ("sasl.kerberos.kinit.cmd", json!("none"), unsupported),
        ("ssl.engine.location", json!("none"), unsupported),
        ("ssl.providers", json!("none"), unsupported),
        ("interceptor.classes", json!("none"), unsupported),
        ("topic.auto.offset.reset", json!("latest"), unsupported),
        ("debug", json!("all"), unsupported),
        ("value.deserializer", json!("AvroDeserializer"), unsupported),
        ("sasl.mechanism", json!("GSSAPI"), "SCRAM-SHA-512"),
        ("security.protocol", json!("TLS"), "SASL_SSL"),
        ("isolation.level", json!("serializable"), "read_committed"),
        ("client.id", json!("a\0b"), "wrong kind"),
        ("bootstrap.servers", json!(" , "), "HOST:PORT"),
        ("metadata.broker.list", json!("127.0.0.1:9093"), "another property"),
        ("ssl.keystore.location", json!("keys.jks"), "keytool -importkeystore"),
        ("ssl.truststore.location", json!("trust.p12"), "keytool -list -rfc"),
        ("sasl.password", json!({"type": "environment", "variable": "HOME"}), "KAFKA_"),
        ("client.id", json!({"type": "environment", "variable": "KAFKA_ID"}), "only credentials"),
    ] {
        let error = with_properties(json!({name: value})).unwrap_err().0;
        assert!(error.contains(name) && error.contains(cause), "{name}: {error}");
    }
    let error =
        with_properties(json!({"security.protocol": "SASL_SSL", "sasl.mechanism": "PLAIN"})).unwrap_err();
    assert!(error.0.contains("needs sasl.jaas.config"), "{error}");
}

#[test]
fn the_tuning_of_javas_consumer_is_accepted() {
    let tuning = json!({
        "group.id": "druid", "auto.offset.reset": "latest", "enable.auto.commit": true, "max.poll.records": 500,
        "fetch.max.bytes": 1_000_000_000, "fetch.max.wait.ms": "100", "ssl.enabled.protocols": ["TLSv1.3"],
    });
    assert!(Client::new(&with_properties(tuning).unwrap(), MEMORY_BYTES).is_ok());
}
