//! Messages that give no row.

use std::time::{SystemTime, UNIX_EPOCH};

use super::*;

#[test]
fn aborted_messages_and_tombstones_give_no_rows_and_leave_no_lag() {
    let (topic, mut site) = (Topic::new("transactions", 1), Site::new());
    submit(&site.client, &topic.plain_spec());
    let producer = topic.kafka.producer(topic.name, &[("transactional.id", topic.name)]).unwrap();
    let send = |numbers: Range<u64>| {
        producer.begin().unwrap();
        numbers.for_each(|n| producer.send(0, event(n)).unwrap());
        producer.send_keyed(0, "key", None).unwrap();
    };
    send(0..5);
    producer.commit().unwrap();
    send(100..105);
    producer.abort().unwrap();
    send(5..8);
    producer.commit().unwrap();
    await_status(&site.client, |status| status["latestOffsets"]["0"] == 19 && status["aggregateLag"] == 0);
    assert_eq!(site.totals(), sum(0..8));
    site.restart();
    site.client.hand_off("t").unwrap();
    assert_eq!(site.totals(), sum(0..8));

    // A slice with no row at all is published too.
    send(200..203);
    producer.abort().unwrap();
    await_status(&site.client, |status| status["activeTasks"][0]["currentOffsets"]["0"] == 24);
    site.client.hand_off("t").unwrap();
    assert_eq!(await_state(&site.client, "RUNNING")["activeTasks"][0]["startingOffsets"]["0"], 24);
    assert_eq!(site.totals(), sum(0..8));
    assert_eq!(stats(&site.client)["totals"]["buildSegments"]["unparseable"], 0);
}

#[test]
fn poison_is_counted_once_and_halts_just_before_the_limit_is_passed() {
    let (topic, site) = (Topic::new("poison", 1), Site::new());
    let client = &site.client;
    let payloads =
        [event(0), "{broken".into(), event(1), "{\"n\": 7}".into(), event(2), "third".into(), event(3)];
    topic.kafka.produce(topic.name, 0, payloads).unwrap();
    submit(client, &topic.spec(json!({}), json!({"maxParseExceptions": 2})));
    await_halt(client, &["offset 5 of partition 0", "maxParseExceptions"]);
    assert_eq!(site.totals(), sum(0..3));

    submit(client, &topic.plain_spec());
    await_totals(client, sum(0..4));
    let unpublished = stats(client);
    let totals = &unpublished["totals"]["buildSegments"];
    assert_eq!([&totals["processed"], &totals["unparseable"]], [4, 3]);
    let places: Vec<_> =
        unpublished["badRows"].as_array().unwrap().iter().map(|row| &row["offset"]).collect();
    assert_eq!(places, [1, 3, 5]);
    assert_eq!(unpublished["badRows"][0]["input"], "{broken");
    client.hand_off("t").unwrap();
    assert_eq!(stats(client), unpublished);
}

#[test]
fn the_window_goes_by_the_message_s_own_timestamp() {
    const HOUR: i64 = 3_600_000;
    let (topic, site) = (Topic::new("window", 1), Site::new());
    let sent = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as i64 - 100 * HOUR;
    let producer = topic.kafka.producer(topic.name, &[]).unwrap();
    for (n, shift) in [-HOUR - 1, -HOUR, 0, HOUR, HOUR + 1, 100 * HOUR].into_iter().enumerate() {
        producer.send_at(0, sent, json!({"ts": sent + shift, "n": n}).to_string()).unwrap();
    }
    producer.flush().unwrap();
    let window = json!({"lateMessageRejectionPeriod": "PT1H", "earlyMessageRejectionPeriod": "PT1H"});
    submit(&site.client, &topic.spec(window, json!({})));
    await_status(&site.client, |status| status["aggregateLag"] == 0);
    assert_eq!(site.totals(), sum(1..4));
    assert_eq!(stats(&site.client)["totals"]["buildSegments"]["thrownAway"], 3);
}
