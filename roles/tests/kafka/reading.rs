//! What a cursor gives, and where it then stands.

use std::time::Instant;

use super::*;

#[test]
fn every_codec_is_read() {
    let (kafka, client) = topic("codecs", 1);
    for (index, codec) in (0..).zip(["none", "gzip", "snappy", "lz4", "zstd"]) {
        let producer =
            kafka.producer("codecs", &[("compression.codec", codec), ("linger.ms", "50")]).unwrap();
        payloads(index * 500..(index + 1) * 500).for_each(|payload| producer.send(0, payload).unwrap());
        producer.flush().unwrap();
    }
    assert_eq!(patiently(|| client.bounds(0)), Ok(0..2500));
    assert_eq!(read_to(&client, &mut client.open(0, 0).unwrap(), 2500), numbered(0..2500));
    assert_eq!(read_to(&client, &mut client.open(0, 750).unwrap(), 2250), numbered(750..2250));
}

#[test]
fn what_is_not_taken_is_held() {
    let (kafka, client) = topic("held", 1);
    kafka.produce("held", 0, payloads(0..10)).unwrap();
    let mut cursor = client.open(0, 0).unwrap();
    assert_eq!(read_to(&client, &mut cursor, 4), numbered(0..4));
    assert_eq!(read_to(&client, &mut cursor, 4), []);

    let mut taken = Vec::new();
    wait_until("one message", || {
        let mut take_one = |message: dolmen_roles::kafka::Message<'_>| {
            taken.push((message.offset, message.timestamp.is_some()));
            false
        };
        cursor.read(10, &mut take_one).unwrap();
        !taken.is_empty()
    })
    .unwrap();
    assert_eq!((taken, cursor.position()), (vec![(4, true)], 5));
    assert_eq!(read_until(&client, &mut cursor, u64::MAX, 10), numbered(5..10));
}

#[test]
fn a_message_ends_the_wait() {
    const HANG: Duration = Duration::from_secs(120);
    let (kafka, client) = topic("bell", 1);
    let mut cursor = client.open(0, 0).unwrap();
    let producer = kafka.producer("bell", &[]).unwrap();
    let mut messages = Vec::new();
    for offset in 0..20 {
        producer.send(0, format!("message {offset}")).unwrap();
        while cursor.position() <= offset {
            let start = Instant::now();
            let _ = client.tend(HANG);
            assert!(start.elapsed() < HANG, "nothing ended the wait");
            read(&mut cursor, u64::MAX, &mut messages).unwrap();
        }
    }
    assert_eq!(messages, numbered(0..20));
}

#[test]
fn reopening_gives_nothing_stale() {
    let (kafka, client) = topic("reopened", 1);
    kafka.produce("reopened", 0, payloads(0..1000)).unwrap();
    let mut cursor = client.open(0, 0).unwrap();
    assert_eq!(read_to(&client, &mut cursor, 1), numbered([0]));
    for from in [500, 10, 990, 0, 499, 500] {
        cursor = client.open(0, from).unwrap();
        assert_eq!(read_to(&client, &mut cursor, from + 3), numbered(from..from + 3));
    }
    let second = trouble(&client, &mut client.open(0, 0).unwrap(), &mut Vec::new());
    assert!(second.to_string().ends_with("another cursor is reading it"), "{second}");
    assert_eq!(read_to(&client, &mut cursor, 1000), numbered(503..1000));
}

#[test]
fn tombstones_are_passed_and_empty_messages_given() {
    let (kafka, client) = topic("tombstones", 1);
    let producer = kafka.producer("tombstones", &[]).unwrap();
    for payload in [None, Some("kept"), Some(""), None, None] {
        producer.send_keyed(0, "key", payload).unwrap();
    }
    producer.flush().unwrap();
    let messages = read_until(&client, &mut client.open(0, 0).unwrap(), u64::MAX, 5);
    assert_eq!(messages, [(1, "kept".into()), (2, String::new())]);
}

#[test]
fn only_committed_messages_are_given_wherever_the_cuts_fall() {
    let (kafka, client) = topic("transactions", 1);
    let producer = kafka.producer("transactions", &[("transactional.id", "transactions")]).unwrap();
    let send = |offsets| {
        producer.begin().unwrap();
        payloads(offsets).for_each(|payload| producer.send(0, payload).unwrap());
        producer.flush().unwrap();
    };
    // A marker follows each transaction.
    send(0..2);
    producer.commit().unwrap();
    send(3..5);
    producer.abort().unwrap();
    send(6..8);
    producer.commit().unwrap();
    send(9..11);

    let mut cursor = client.open(0, 0).unwrap();
    assert_eq!(read_until(&client, &mut cursor, u64::MAX, 9), numbered([0, 1, 6, 7]));
    assert_eq!(patiently(|| client.bounds(0)), Ok(0..9));
    producer.abort().unwrap();
    assert_eq!(read_until(&client, &mut cursor, u64::MAX, 12), []);

    for cut in 0..=12 {
        cursor = client.open(0, 0).unwrap();
        let mut messages = read_to(&client, &mut cursor, cut);
        cursor = client.open(0, cut).unwrap();
        messages.extend(read_to(&client, &mut cursor, 12));
        assert_eq!(messages, numbered([0, 1, 6, 7]), "cut at {cut}");
    }

    let properties = json!({"bootstrap.servers": kafka.address(), "isolation.level": "read_uncommitted"});
    let dirty = connected(client_with("transactions", properties));
    assert_eq!(read_to(&dirty, &mut dirty.open(0, 0).unwrap(), 12), numbered([0, 1, 3, 4, 6, 7, 9, 10]));
}

#[test]
fn the_gaps_of_compaction_are_passed() {
    let kafka = Kafka::shared().unwrap();
    let settings = [
        ("cleanup.policy", "compact"),
        ("delete.retention.ms", "0"),
        ("max.compaction.lag.ms", "1"),
        ("min.cleanable.dirty.ratio", "0"),
    ];
    kafka.create_topic("compacted", 1, &settings).unwrap();
    let client = connected(client_with("compacted", json!({"bootstrap.servers": kafka.address()})));
    let producer = kafka.producer("compacted", &[]).unwrap();
    for (payload, key) in payloads(0..7).zip(["a", "b", "a", "a", "a", "c", "c"]) {
        producer.send_keyed(0, key, Some(&payload)).unwrap();
    }
    producer.send_keyed(0, "c", None).unwrap();
    producer.flush().unwrap();

    // The cleaner leaves the newest segment alone, so there must be newer ones.
    wait_until("compaction", || {
        producer.send_keyed(0, "filler", None).unwrap();
        producer.flush().unwrap();
        read_to(&client, &mut client.open(0, 0).unwrap(), 8) == numbered([1, 4])
    })
    .unwrap();
    let mut cursor = client.open(0, 2).unwrap();
    assert_eq!(read_to(&client, &mut cursor, 3), []);
    assert_eq!(read_to(&client, &mut cursor, 4), []);
    assert_eq!(read_to(&client, &mut cursor, 6), numbered([4]));
    assert_eq!(read_until(&client, &mut cursor, u64::MAX, patiently(|| client.bounds(0)).unwrap().end), []);
}

#[test]
fn little_memory_reads_large_messages_and_a_held_partition_stops_no_other() {
    let (kafka, _) = topic("tight", 2);
    let large = "x".repeat(300_000);
    for partition in 0..2 {
        kafka.produce("tight", partition, [&large; 8]).unwrap();
    }
    let spec = parse(&spec_json("tight", json!({"bootstrap.servers": kafka.address()}))).unwrap();
    let client = connected(Client::new(&spec, 0).unwrap());
    let (mut held, mut free) = (client.open(0, 0).unwrap(), client.open(1, 0).unwrap());
    assert_eq!(read_to(&client, &mut held, 1).len(), 1);
    assert!(read_to(&client, &mut free, 8).into_iter().eq((0..8).map(|offset| (offset, large.clone()))));
    assert_eq!(read_to(&client, &mut held, 8).len(), 7);
}
