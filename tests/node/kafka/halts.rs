//! Offsets that no longer mean what they did.

use super::*;

#[test]
fn offsets_lost_to_retention_halt_or_are_skipped_and_reported() {
    let (topic, site) = (Topic::new("retention", 1), Site::new());
    let client = &site.client;
    let lose = |numbers: Range<u64>, earliest| {
        ok(post(client, "suspend"));
        await_state(client, "SUSPENDED");
        topic.send(0, numbers);
        topic.kafka.delete_records(topic.name, 0, earliest).unwrap();
    };
    topic.send(0, 0..5);
    submit(client, &topic.plain_spec());
    await_totals(client, sum(0..5));

    lose(5..10, 8);
    ok(post(client, "resume"));
    await_halt(client, &["offsets 5 to 7 of partition 0", "resetOffsets"]);
    assert_eq!(site.totals(), sum(0..5));
    ok(reset_offsets(client, json!({"0": 8})));
    await_totals(client, sum((0..5).chain(8..10)));

    lose(10..20, 17);
    submit(client, &topic.spec(json!({}), json!({"resetOffsetAutomatically": true})));
    await_totals(client, sum((0..5).chain(8..10).chain(17..20)));
    let errors = await_state(client, "RUNNING")["recentErrors"].to_string();
    assert_says(&errors, &["offsets 10 to 16 of partition 0 were skipped"]);
}

#[test]
fn visible_events_that_nobody_has_any_more_hold_up_no_change() {
    let (topic, mut site) = (Topic::new("unpublished", 2), Site::new());
    topic.send(0, 0..10);
    topic.send(1, 10..15);
    submit(&site.client, &topic.plain_spec());
    await_totals(&site.client, sum(0..15));
    topic.kafka.delete_records(topic.name, 0, 6).unwrap();
    site.restart();
    await_halt(&site.client, &["offsets 0 to 5 of partition 0"]);

    ok(reset_offsets(&site.client, json!({"0": 6})));
    await_state(&site.client, "RUNNING");
    await_totals(&site.client, sum(6..15));
}

#[test]
fn another_topic_is_read_only_after_a_reset() {
    let (topic, site) = (Topic::new("again", 1), Site::new());
    let client = &site.client;
    topic.send(0, 0..3);
    submit(client, &topic.plain_spec());
    await_totals(client, sum(0..3));

    topic.kafka.delete_topic(topic.name).unwrap();
    Topic::new(topic.name, 1).send(0, 3..13);
    await_halt(client, &["deleted and created again", "reset"]);
    assert_eq!(site.totals(), sum(0..3));
    ok(post(client, "reset"));
    await_totals(client, sum(0..13));

    let other = Topic::new("another", 1);
    other.send(0, 13..33);
    submit(client, &other.plain_spec());
    await_halt(client, &["is now \"another\", and was \"again\"", "reset"]);
    assert_eq!(site.totals(), sum(0..13));
    ok(post(client, "reset"));
    await_totals(client, sum(0..33));
}

#[test]
fn what_kafka_compacts_away_outlasts_a_stop_and_is_reported_after_a_kill() {
    let (topic, mut site) = (Topic { kafka: Kafka::shared().unwrap(), name: "cleaned" }, Site::new());
    let settings =
        [("cleanup.policy", "compact"), ("max.compaction.lag.ms", "1"), ("min.cleanable.dirty.ratio", "0")];
    topic.kafka.create_topic(topic.name, 1, &settings).unwrap();
    let producer = topic.kafka.producer(topic.name, &[]).unwrap();
    let send = |key: &str, payload: Option<String>| {
        producer.send_keyed(0, key, payload.as_deref()).and_then(|()| producer.flush()).unwrap();
    };
    // It is deleted only after it has been seen. The cleaner leaves the newest segment alone.
    let clean = |site: &Site, key: &str| {
        send(key, None);
        let mut probes = 0..;
        wait_until("Kafka's cleaner", || {
            send("filler", None);
            let (mut probe, name) = (topic.plain_spec(), format!("{key}{}", probes.next().unwrap()));
            probe["spec"]["dataSchema"]["dataSource"] = name.as_str().into();
            ok(site.client.post(SUPERVISORS, &probe));
            let status = || site.client.get(&format!("{SUPERVISORS}/{name}/status")).unwrap().1;
            wait_until("a new reader", || status()["payload"]["aggregateLag"] == 0).unwrap();
            ok(site.client.post(&format!("{SUPERVISORS}/{name}/terminate"), &Value::Null));
            totals(&site.client, &name).0 == 0
        })
        .unwrap();
    };
    submit(&site.client, &topic.plain_spec());
    send("a", Some(event(1)));
    await_totals(&site.client, sum([1]));
    clean(&site, "a");
    assert!(site.node.stop().unwrap().success());
    site.restart();
    assert_eq!(site.totals(), sum([1]));

    send("b", Some(event(2)));
    await_totals(&site.client, sum([1, 2]));
    clean(&site, "b");
    site.restart();
    for _before_and_after_a_handoff in 0..2 {
        assert_eq!(site.totals(), sum([1]));
        assert_says(
            &await_state(&site.client, "RUNNING")["recentErrors"].to_string(),
            &["1 records that queries had seen"],
        );
        site.client.hand_off("t").unwrap();
    }
}
