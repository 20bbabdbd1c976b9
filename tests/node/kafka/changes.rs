//! The routes, and the life of a supervisor.

use super::*;

#[test]
fn suspending_updating_and_terminating_lose_and_repeat_nothing() {
    let (topic, mut site) = (Topic::new("changes", 2), Site::new());
    topic.send(0, 0..10);
    topic.send(1, 10..15);
    submit(&site.client, &topic.plain_spec());
    await_totals(&site.client, sum(0..15));
    assert_eq!(ok(site.client.get(SUPERVISORS)), json!(["t"]));
    assert_eq!(ok(site.client.get("/druid/v2/datasources")), json!(["t"]));
    assert_error(post(&site.client, "resume").unwrap(), 400, &["already running"]);

    site.restart();
    let client = &site.client;
    assert_eq!(site.totals(), sum(0..15), "what was visible is read again before a query is answered");
    assert_eq!(ok(post(client, "suspend"))["suspended"], true);
    await_state(client, "SUSPENDED");
    topic.send(1, 15..18);
    let status = await_status(client, |status| status["aggregateLag"] == 3);
    let metrics = crate::monitoring::Scrape::of(client);
    let figure = |name| metrics.get(&format!("dolmen_kafka_{name} supervisor=t"));
    assert_eq!(["lag", "offset", "troubled"].map(figure), [3.0, 15.0, 0.0]);
    assert_eq!(
        [&status["minimumLag"], &status["latestOffsets"]],
        [&json!({"0": 0, "1": 3}), &json!({"0": 10, "1": 8})]
    );
    assert_eq!(status["activeTasks"][0]["startingOffsets"], json!({"0": 10, "1": 5}));
    let listed = json!([{
        "id": "t", "state": "SUSPENDED", "detailedState": "SUSPENDED", "healthy": true, "suspended": true,
        "dataSource": "t",
    }]);
    assert_eq!(ok(client.get(&format!("{SUPERVISORS}?state=true"))), listed);
    assert_eq!(site.totals(), sum(0..15));
    ok(client.post(&format!("{SUPERVISORS}/resumeAll"), &json!({})));
    await_totals(client, sum(0..18));

    // The new schema has no `n`, and applies only to what comes next.
    let mut spec = ok(client.get(&format!("{SUPERVISORS}?full")))[0]["spec"].take();
    spec["spec"]["dataSchema"]["dimensionsSpec"]["dimensions"] = json!(["name"]);
    submit(client, &spec);
    assert_eq!(ok(client.get(OWN)), spec);
    topic.send(0, 100..102);
    let (count, total) = sum(0..18);
    await_totals(client, (count + 2, total));

    assert_eq!(ok(post(client, "terminate")), json!({"id": "t"}));
    wait_until("the end", || ok(client.get(SUPERVISORS)) == json!([])).unwrap();
    assert_eq!(site.totals(), (count + 2, total));
    topic.send(0, 1000..1001);
    submit(client, &topic.plain_spec());
    await_totals(client, (count + 3, total + 1000));
    assert_eq!(ok(client.get(&format!("{OWN}/health"))), json!({"healthy": true}));
    ok(client.post(&format!("{SUPERVISORS}/terminateAll"), &json!({})));
    wait_until("the end", || client.get(OWN).unwrap().0 == 404).unwrap();
}

#[test]
fn reading_begins_where_the_spec_or_a_reset_says() {
    let (topic, site) = (Topic::new("resets", 1), Site::new());
    let client = &site.client;
    topic.send(0, 0..10);
    submit(client, &topic.spec(json!({"useEarliestOffset": false}), json!({})));
    await_state(client, "RUNNING");
    topic.send(0, 10..12);
    await_totals(client, sum(10..12));

    topic.kafka.add_partitions(topic.name, 2).unwrap();
    topic.send(1, 12..15);
    await_totals(client, sum(10..15));

    ok(reset_offsets(client, json!({"0": 8})));
    await_totals(client, sum((10..15).chain(8..12)));
    submit(client, &topic.plain_spec());
    ok(post(client, "reset"));
    await_totals(client, sum((10..15).chain(8..12).chain(0..15)));

    assert_error(reset_offsets(client, json!({"2": 0})).unwrap(), 400, &["no partition 2"]);
    for offsets in [json!({}), json!({"0": -1}), json!({"a": 1}), json!([1])] {
        assert_error(reset_offsets(client, offsets).unwrap(), 400, &["partitionOffsetMap"]);
    }
    ok(reset_offsets(client, json!({"1": 99})));
    await_halt(client, &["partition 1", "offset 99", "ends at 3", "resetOffsets"]);
}

#[test]
fn what_is_unknown_or_wrong_is_named_and_a_late_topic_is_found() {
    let (topic, site) = (Topic { kafka: Kafka::shared().unwrap(), name: "late" }, Site::new());
    let client = &site.client;
    for path in ["", "/status", "/health", "/stats"] {
        assert_error(client.get(&format!("{OWN}{path}")).unwrap(), 404, &["no supervisor", "\"t\""]);
    }
    for verb in ["suspend", "resume", "reset", "terminate", "shutdown"] {
        assert_error(post(client, verb).unwrap(), 404, &["no supervisor"]);
    }
    let pattern = topic.spec(json!({"topicPattern": "l.*"}), json!({}));
    assert_error(client.post(SUPERVISORS, &pattern).unwrap(), 400, &["topicPattern"]);

    let mut spec = topic.plain_spec();
    submit(client, &spec);
    let status = await_status(client, |status| status["recentErrors"].to_string().contains("does not exist"));
    assert_eq!(status["detailedState"], "UNABLE_TO_CONNECT_TO_STREAM");
    topic.kafka.create_topic(topic.name, 1, &[]).unwrap();
    topic.send(0, 0..3);
    await_totals(client, sum(0..3));
    await_state(client, "RUNNING");

    (spec["id"], spec["spec"]["dataSchema"]["dataSource"]) = ("t".into(), "other".into());
    assert_error(
        client.post(SUPERVISORS, &spec).unwrap(),
        400,
        &["belongs to the data source", "another id"],
    );
}

#[test]
fn reading_pauses_while_the_disk_is_nearly_full() {
    let (topic, site) = (Topic::new("full", 1), Site::with(&["--disk-reserve", "1000T"]));
    topic.send(0, 0..3);
    submit(&site.client, &topic.plain_spec());
    let status = await_status(&site.client, |it| it["state"] == "UNHEALTHY_TASKS" && it["aggregateLag"] == 3);
    assert_says(&status["recentErrors"].to_string(), &["disk is nearly full", "--disk-reserve"]);
    assert_eq!(site.totals(), (0, 0));
}
