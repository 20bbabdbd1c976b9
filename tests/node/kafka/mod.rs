//! Kafka supervisors, with one real broker for all the tests and a topic for each.

mod changes;
mod halts;
mod messages;
mod replicas;
mod secrets;

use std::ops::Range;

use dolmen_jepsen::{Client, Kafka, wait_until};
use serde_json::{Value, json};

use crate::support::*;

/// That of the supervisor `t`, which loads into the data source `t`.
const OWN: &str = "/druid/indexer/v1/supervisor/t";

struct Topic {
    kafka: &'static Kafka,
    name: &'static str,
}

impl Topic {
    fn new(name: &'static str, partitions: u32) -> Self {
        let kafka = Kafka::shared().unwrap();
        kafka.create_topic(name, partitions, &[]).unwrap();
        Self { kafka, name }
    }

    fn send(&self, partition: u32, numbers: Range<u64>) {
        self.kafka.produce(self.name, partition, numbers.map(event)).unwrap();
    }

    /// The spec of the supervisor `t`, with more in its `ioConfig`, and a `tuningConfig`.
    fn spec(&self, io: Value, tuning: Value) -> Value {
        let mut spec = json!({"type": "kafka", "spec": {
            "dataSchema": task("", true)["spec"]["dataSchema"],
            "ioConfig": {
                "topic": self.name,
                "inputFormat": {"type": "json"},
                "useEarliestOffset": true,
                "consumerProperties": {"bootstrap.servers": self.kafka.address()},
            },
            "tuningConfig": tuning,
        }});
        spec["spec"]["ioConfig"].as_object_mut().unwrap().extend(io.as_object().unwrap().clone());
        spec
    }

    fn plain_spec(&self) -> Value {
        self.spec(json!({}), json!({}))
    }
}

fn event(n: u64) -> String {
    rows(n % 2, 1, n)
}

/// The count and the sum of the events with these numbers.
fn sum(numbers: impl IntoIterator<Item = u64>) -> (u64, u64) {
    numbers.into_iter().fold((0, 0), |(count, sum), n| (count + 1, sum + n))
}

#[track_caller]
fn ok(answer: dolmen_jepsen::Result<(u16, Value)>) -> Value {
    let (status, body) = answer.unwrap();
    assert_eq!(status, 200, "{body}");
    body
}

#[track_caller]
fn submit(client: &Client, spec: &Value) {
    assert_eq!(ok(client.post(SUPERVISORS, spec)), json!({"id": "t"}));
}

fn post(client: &Client, verb: &str) -> dolmen_jepsen::Result<(u16, Value)> {
    client.post_bytes(&format!("{OWN}/{verb}"), "application/json", b"")
}

fn reset_offsets(client: &Client, offsets: Value) -> dolmen_jepsen::Result<(u16, Value)> {
    let partitions = json!({"type": "end", "partitionOffsetMap": offsets});
    client.post(&format!("{OWN}/resetOffsets"), &json!({"type": "kafka", "partitions": partitions}))
}

#[track_caller]
fn await_status(client: &Client, holds: impl Fn(&Value) -> bool) -> Value {
    let mut last = Value::Null;
    let waited = wait_until("the supervisor's status", || {
        last = client.get(&format!("{OWN}/status")).unwrap().1;
        holds(&last["payload"])
    });
    assert!(waited.is_ok(), "the last status was {last}");
    last["payload"].take()
}

#[track_caller]
fn await_state(client: &Client, state: &str) -> Value {
    await_status(client, |status| status["detailedState"] == state)
}

/// Waits for a halt, and checks its reason.
#[track_caller]
fn await_halt(client: &Client, parts: &[&str]) {
    let status = await_state(client, "UNHEALTHY_SUPERVISOR");
    assert_says(
        status["recentErrors"].as_array().unwrap().last().unwrap()["message"].as_str().unwrap(),
        parts,
    );
    assert_eq!(client.get(&format!("{OWN}/health")).unwrap(), (503, json!({"healthy": false})));
}

/// Waits for as many rows as expected, and checks that they are the right ones.
#[track_caller]
fn await_totals(client: &Client, expected: (u64, u64)) {
    let mut last = (0, 0);
    let _ = wait_until("the events", || {
        last = totals(client, "t");
        last.0 >= expected.0
    });
    assert_eq!(last, expected, "{:?}", client.get(&format!("{OWN}/status")));
}

fn stats(client: &Client) -> Value {
    ok(client.get(&format!("{OWN}/stats")))["0"]["t"].take()
}

fn counter(client: &Client, name: &str) -> u64 {
    ok(client.get("/dolmen/v1/node"))["realtime"][name].as_u64().unwrap()
}
