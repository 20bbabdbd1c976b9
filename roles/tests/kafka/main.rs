//! Supervisor specs, and reading from a real Kafka broker.

mod faults;
mod reading;
mod secrets;
mod security;
mod spec;
mod topics;

use std::time::Duration;

use dolmen_jepsen::{Kafka, wait_until};
use dolmen_model::Invalid;
use dolmen_roles::kafka::{Client, Cursor, KafkaSpec, Trouble};
use serde_json::{Value, json};

const MEMORY_BYTES: usize = 64 << 20;
const GLANCE: Duration = Duration::from_millis(20);

/// Offsets and payloads.
type Messages = Vec<(u64, String)>;

fn spec_json(topic: &str, properties: Value) -> Value {
    json!({"type": "kafka", "spec": {
        "dataSchema": {
            "dataSource": "edits",
            "timestampSpec": {"column": "time"},
            "dimensionsSpec": {"dimensions": ["page"]},
        },
        "ioConfig": {"topic": topic, "inputFormat": {"type": "json"}, "consumerProperties": properties},
    }})
}

fn parse(json: &Value) -> Result<KafkaSpec, Invalid> {
    KafkaSpec::from_json(json, &|_| None)
}

fn client_with(topic: &str, properties: Value) -> Client {
    Client::new(&parse(&spec_json(topic, properties)).unwrap(), MEMORY_BYTES).unwrap()
}

/// Makes a topic on the shared broker, and a client that has seen it.
fn topic(name: &str, partitions: u32) -> (&'static Kafka, Client) {
    let kafka = Kafka::shared().unwrap();
    kafka.create_topic(name, partitions, &[]).unwrap();
    (kafka, connected(client_with(name, json!({"bootstrap.servers": kafka.address()}))))
}

fn connected(client: Client) -> Client {
    patiently(|| client.identity()).unwrap();
    client
}

/// Asks again for as long as a busy machine makes the question time out.
fn patiently<T>(ask: impl Fn() -> Result<T, Trouble>) -> Result<T, Trouble> {
    let mut answer = None;
    wait_until("a broker's answer", || {
        !matches!(answer.insert(ask()), Err(Trouble::Other(text)) if text.contains("no broker answered within"))
    })
    .unwrap();
    answer.unwrap()
}

/// Reads what is ready below `before`.
fn read(cursor: &mut Cursor, before: u64, messages: &mut Messages) -> Result<(), Trouble> {
    cursor.read(before, &mut |message| {
        messages.push((message.offset, String::from_utf8(message.payload.into()).unwrap()));
        true
    })
}

/// Reads until the position is `end`, which must be the partition's end if it is below `before`.
fn read_until(client: &Client, cursor: &mut Cursor, before: u64, end: u64) -> Messages {
    let mut messages = Vec::new();
    wait_until(&format!("the position {end}"), || {
        let _ = client.tend(GLANCE);
        read(cursor, before, &mut messages).unwrap();
        cursor.position() >= end
    })
    .unwrap();
    assert_eq!(cursor.position(), end);
    messages
}

fn read_to(client: &Client, cursor: &mut Cursor, before: u64) -> Messages {
    read_until(client, cursor, before, before)
}

/// Reads until that fails.
fn trouble(client: &Client, cursor: &mut Cursor, messages: &mut Messages) -> Trouble {
    let mut found = None;
    wait_until("trouble", || {
        let _ = client.tend(GLANCE);
        found = read(cursor, u64::MAX, messages).err();
        found.is_some()
    })
    .unwrap();
    found.unwrap()
}

/// Messages that say which offset they are meant for.
fn numbered(offsets: impl IntoIterator<Item = u64>) -> Messages {
    offsets.into_iter().map(|offset| (offset, format!("message {offset}"))).collect()
}

fn payloads(offsets: impl IntoIterator<Item = u64>) -> impl Iterator<Item = String> {
    numbered(offsets).into_iter().map(|(_, payload)| payload)
}
