//! Topics that shrink, grow, go away and come back.

use super::*;

#[test]
fn an_offset_that_is_gone_or_beyond_the_end_is_never_replaced() {
    let (kafka, client) = topic("trimmed", 1);
    kafka.produce("trimmed", 0, payloads(0..10)).unwrap();
    kafka.delete_records("trimmed", 0, 4).unwrap();
    assert_eq!(patiently(|| client.bounds(0)), Ok(4..10));
    for from in [0, 3, 11, u64::MAX - 1] {
        let (mut cursor, mut messages) = (client.open(0, from).unwrap(), Vec::new());
        let found = trouble(&client, &mut cursor, &mut messages);
        assert!(matches!(found, Trouble::OutOfRange(_)), "{from}: {found:?}");
        assert_eq!(read(&mut cursor, u64::MAX, &mut messages), Err(found));
        assert_eq!((messages, cursor.position()), (vec![], from));
    }
    assert_eq!(read_to(&client, &mut client.open(0, 4).unwrap(), 10), numbered(4..10));
}

#[test]
fn a_missing_topic_is_not_created_and_is_found_once_it_is() {
    let kafka = Kafka::shared().unwrap();
    let properties = json!({"bootstrap.servers": kafka.address(), "allow.auto.create.topics": true});
    let client = client_with("late", properties);
    let missing = Trouble::NoTopic("the Kafka topic \"late\" does not exist".into());
    assert_eq!(patiently(|| client.identity()), Err(missing.clone()));
    assert_eq!(patiently(|| client.open(0, 0)).err(), Some(missing));
    let bounds = patiently(|| client.bounds(0));
    assert!(matches!(bounds, Err(Trouble::NoTopic(_))), "{bounds:?}");

    // This fails if the topic exists.
    kafka.create_topic("late", 1, &[]).unwrap();
    kafka.produce("late", 0, payloads(0..3)).unwrap();
    assert_eq!(patiently(|| client.bounds(0)), Ok(0..3));
    assert_eq!(read_to(&client, &mut patiently(|| client.open(0, 0)).unwrap(), 3), numbered(0..3));
}

#[test]
fn a_topic_that_is_made_again_is_another() {
    let (kafka, client) = topic("again", 1);
    kafka.produce("again", 0, ["old"; 3]).unwrap();
    let old = patiently(|| client.identity()).unwrap();
    assert_eq!(patiently(|| client.bounds(0)), Ok(0..3));
    let mut cursor = client.open(0, 0).unwrap();
    assert_eq!(read_to(&client, &mut cursor, 3).len(), 3);

    kafka.delete_topic("again").unwrap();
    assert!(matches!(patiently(|| client.identity()), Err(Trouble::NoTopic(_))));
    kafka.create_topic("again", 1, &[]).unwrap();
    kafka.produce("again", 0, payloads(0..5)).unwrap();
    let new = patiently(|| client.identity()).unwrap();
    assert!(
        new.cluster == old.cluster && !new.cluster.is_empty() && new.topic != old.topic,
        "{old:?} {new:?}"
    );

    let mut messages = Vec::new();
    let replaced = read(&mut cursor, 5, &mut messages);
    assert!(matches!(&replaced, Err(Trouble::NoTopic(text)) if text.contains("replaced")), "{replaced:?}");
    assert_eq!(messages, []);
    assert_eq!(patiently(|| client.bounds(0)), Ok(0..5));
    assert_eq!(read_to(&client, &mut client.open(0, 0).unwrap(), 5), numbered(0..5));
}

#[test]
fn added_partitions_are_read_and_the_others_go_on() {
    let (kafka, client) = topic("grown", 1);
    kafka.produce("grown", 0, payloads(0..10)).unwrap();
    let mut first = client.open(0, 0).unwrap();
    assert_eq!(read_to(&client, &mut first, 4), numbered(0..4));
    assert!(matches!(patiently(|| client.open(2, 0)), Err(Trouble::NoTopic(_))));
    assert!(matches!(patiently(|| client.bounds(2)), Err(Trouble::NoTopic(_))));

    kafka.add_partitions("grown", 3).unwrap();
    kafka.produce("grown", 2, payloads(0..5)).unwrap();
    assert_eq!(patiently(|| client.identity()).unwrap().partitions, 3);
    assert_eq!(patiently(|| client.bounds(2)), Ok(0..5));
    assert_eq!(read_to(&client, &mut client.open(2, 0).unwrap(), 5), numbered(0..5));
    assert_eq!(read_to(&client, &mut first, 10), numbered(4..10));
}
