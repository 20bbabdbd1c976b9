//! Brokers that fail.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use dolmen_jepsen::Port;

use super::*;

/// Reads to `before`, whatever goes wrong on the way.
fn persevere(client: &Client, cursor: &mut Cursor, before: u64, messages: &mut Messages) {
    wait_until("the cursor to recover", || {
        let _ = client.tend(GLANCE);
        read(cursor, before, messages).is_ok() && cursor.position() == before
    })
    .unwrap();
}

#[test]
fn a_damaged_batch_is_never_skipped() {
    let (kafka, client) = topic("damaged", 1);
    for offsets in [0..3, 3..4, 4..9] {
        kafka.produce("damaged", 0, payloads(offsets)).unwrap();
    }
    let path = kafka.file("data/damaged-0/00000000000000000000.log");
    let place = fs::read(&path).unwrap().windows(9).position(|bytes| bytes == b"message 3").unwrap() as u64;
    let log = File::options().write(true).open(path).unwrap();
    log.write_all_at(b"M", place).unwrap();

    let (mut cursor, mut messages) = (client.open(0, 0).unwrap(), Vec::new());
    let found = trouble(&client, &mut cursor, &mut messages);
    assert!(matches!(&found, Trouble::Other(text) if text.contains("CRC")), "{found:?}");
    wait_until("another try", || read(&mut cursor, 9, &mut messages) != Err(found.clone())).unwrap();
    assert_eq!(trouble(&client, &mut cursor, &mut messages), found);
    assert_eq!((&messages, cursor.position()), (&numbered(0..3), 3));

    log.write_all_at(b"m", place).unwrap();
    persevere(&client, &mut cursor, 9, &mut messages);
    assert_eq!(messages, numbered(0..9));
}

#[test]
fn reading_goes_on_after_the_broker_is_killed() {
    let kafka = Kafka::start().unwrap();
    kafka.create_topic("killed", 1, &[]).unwrap();
    kafka.produce("killed", 0, payloads(0..5)).unwrap();
    let client = connected(client_with("killed", json!({"bootstrap.servers": kafka.address()})));
    let identity = patiently(|| client.identity());
    let mut cursor = client.open(0, 0).unwrap();
    let mut messages = read_to(&client, &mut cursor, 5);

    kafka.stop();
    wait_until("a complaint", || client.tend(GLANCE).is_err()).unwrap();
    kafka.restart().unwrap();
    kafka.produce("killed", 0, payloads(5..9)).unwrap();
    persevere(&client, &mut cursor, 9, &mut messages);
    assert_eq!(messages, numbered(0..9));
    wait_until("the same identity", || client.identity() == identity).unwrap();
}

#[test]
fn an_absent_broker_is_named() {
    let port = Port::reserve().unwrap();
    let client = client_with("absent", json!({"bootstrap.servers": port.to_string()}));
    let found = patiently(|| client.identity()).unwrap_err().to_string();
    assert!(found.contains(&port.to_string()) && found.contains("refused"), "{found}");
}
