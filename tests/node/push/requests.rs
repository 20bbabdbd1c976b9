//! Bodies, receipts, refusals and keys.

use std::thread;

use super::*;

fn send(site: &Site, options: &str, headers: &[(&str, &str)], body: impl AsRef<[u8]>) -> (u16, Value) {
    let (status, answer, _) =
        site.client.post_with(&format!("{EVENTS}{options}"), headers, body.as_ref()).unwrap();
    (status, answer)
}

#[test]
fn every_kind_of_body_is_seen_by_the_next_query() {
    let site = Site::new();
    let line = r#"{"time": "2024-01-01T00:00:00Z", "name": "é, \"x\"", "n": 2}"#;
    let bodies = [
        (None, format!("{line}\r\n\r\n").into_bytes()),
        (None, format!("\u{FEFF}[\n{line}\n]").into_bytes()),
        (Some(("Content-Type", "text/csv")), "Timestamp,name,n\n2024-01-01,\"é, \"\"x\"\"\",2\n".into()),
        (Some(("Content-Encoding", "gzip")), gzip(line)),
        (None, [gzip(&line[..9]), gzip(&line[9..])].concat()),
    ];
    for (count, (header, body)) in (1..).zip(bodies) {
        let receipt = accepted(send(&site, "", header.as_slice(), body));
        let new = if count == 1 { json!({"name": "STRING", "n": "LONG"}) } else { json!({}) };
        let expected = json!({"accepted": 1, "thrownAway": 0, "skipped": 0, "skippedLines": [], "badRows": [], "newColumns": new, "duplicate": false});
        assert_eq!(receipt, expected);
        let row = json!([1_704_067_200_000_u64, "é, \"x\"", 2]);
        assert_eq!(columns(&site, &["__time", "name", "n"]), json!(vec![row; count]));
    }
    assert_eq!(push(&site.client, "")["accepted"], 0);
    assert_eq!(site.client.get("/druid/v2/datasources").unwrap().1, json!(["t"]));
    let notes = &push(&site.client, "ts;price\n2024-01-01;1,5")["notes"];
    assert_eq!(*notes, json!([r#"the decimal mark is a comma in "price""#]));
}

#[test]
fn a_bad_row_refuses_its_batch_unless_the_sender_skips_it() {
    let site = Site::new();
    let body = rows(0, 2, 1) + "{\"ts\": \"soon\"}\n" + &rows(1, 1, 1) + &"{nonsense\n".repeat(150);
    assert_absent(send(&site, "", &[], &body), 400, &["line 3", "soon", "skipBadRows=true"]);
    assert_eq!(site.client.get("/druid/v2/datasources").unwrap().1, json!([]));

    let receipt = accepted(send(&site, "?skipBadRows=true", &[], &body));
    assert_eq!((&receipt["accepted"], &receipt["skipped"]), (&json!(3), &json!(151)));
    assert_eq!(receipt["skippedLines"], json!([3].into_iter().chain(5..155).collect::<Vec<_>>()));
    assert_says(receipt["badRows"][0]["cause"].as_str().unwrap(), &["soon"]);
    assert_eq!(site.totals(), (3, 3));
}

#[test]
fn a_wrong_request_is_named_and_stores_nothing() {
    let (site, row) = (Site::new(), rows(0, 1, 1));
    assert_absent(send(&site, "?skip=true", &[], &row), 400, &["skip", "skipBadRows"]);
    assert_absent(send(&site, "", &[("Content-Encoding", "br")], &row), 415, &["br", "gzip"]);
    assert_absent(send(&site, "", &[], &gzip(&row)[..30]), 400, &["gzip"]);
    assert_absent(send(&site, "", &[], "{\"n\": 1}"), 400, &["line 1", "timeColumn="]);
    assert_absent(send(&site, "", &[("Idempotency-Key", "")], &row), 400, &["Idempotency-Key"]);
    assert_absent(
        send(&site, "", &[("Idempotency-Key", "a"), ("Idempotency-Key", "b")], &row),
        400,
        &["twice"],
    );
    assert_absent(site.client.push("../t", None, row.as_bytes()).unwrap(), 400, &[]);
    let huge = "\n".repeat((32 << 20) + 1);
    assert_absent(send(&site, "", &[], gzip(&huge)), 413, &["32 MiB"]);
    assert_absent(send(&site, "", &[], huge), 413, &["32 MiB"]);
    assert_eq!(site.totals(), (0, 0));
}

#[test]
fn a_key_counts_once_through_handoffs_and_restarts() {
    let mut site = Site::new();
    let keyed = |site: &Site, body: &[u8]| site.client.push("t", Some("k"), body).unwrap();
    let body = rows(0, 5, 1);
    let receipts = thread::scope(|scope| {
        [(); 4].map(|()| scope.spawn(|| accepted(keyed(&site, body.as_bytes())))).map(|it| it.join().unwrap())
    });
    assert_eq!(receipts.iter().filter(|receipt| receipt["duplicate"] == false).count(), 1);
    for step in 0..3 {
        let receipt = accepted(keyed(&site, &gzip(&body)));
        assert_eq!((&receipt["accepted"], &receipt["duplicate"]), (&json!(5), &json!(true)));
        for other in [rows(0, 5, 2), "nonsense".into(), String::new()] {
            assert_absent(keyed(&site, other.as_bytes()), 409, &["another body"]);
        }
        assert_eq!(site.totals(), (5, 5));
        if step == 0 { site.client.hand_off("t").unwrap() } else { site.restart() }
    }

    // A retry is not refused by a schema that came after its first attempt.
    accepted(
        site.client
            .put(SCHEMA, &json!({"timestampSpec": {"column": "other"}, "dimensionsSpec": {}}))
            .unwrap(),
    );
    assert_eq!(accepted(keyed(&site, body.as_bytes()))["duplicate"], true);
    assert_eq!(accepted(site.client.push("u", Some("k"), body.as_bytes()).unwrap())["duplicate"], false);
}

#[test]
fn a_key_is_forgotten_after_its_time() {
    let site = Site::with(&["--keep-keys", "100ms"]);
    for count in 1..=2 {
        assert_eq!(
            accepted(site.client.push("t", Some("k"), rows(0, 1, 1).as_bytes()).unwrap())["duplicate"],
            false
        );
        assert_eq!(site.totals(), (count, count));
        await_figure(&site.client, "/journal/keys", |keys| keys == 0);
    }
}

#[test]
fn concurrent_pushes_share_syncs() {
    const SENDERS: u64 = 32;
    let site = Site::new();
    push(&site.client, &rows(0, 1, 1));
    let before = figure(&site.client, "/journal/syncs");
    thread::scope(|scope| {
        for client in (0..SENDERS).map(|_| site.node.client()) {
            scope.spawn(move || (0..20).for_each(|_| drop(push(&client, &rows(0, 1, 1)))));
        }
    });
    assert_eq!(site.totals().0, 1 + 20 * SENDERS);
    assert!((1..20 * SENDERS).contains(&(figure(&site.client, "/journal/syncs") - before)));
}
