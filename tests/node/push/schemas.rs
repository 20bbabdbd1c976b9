//! Stored schemas, and columns that come and change.

use std::time::{SystemTime, UNIX_EPOCH};

use super::*;

#[test]
fn a_stored_schema_counts_from_the_next_push_until_it_is_deleted() {
    let mut site = Site::new();
    let schema = json!({
        "timestampSpec": {"column": "ts", "format": "auto"},
        "dimensionsSpec": {"dimensions": ["kind"]},
        "metricsSpec": [{"type": "count", "name": "events"}, {"type": "longSum", "name": "n", "fieldName": "n"}],
        "granularitySpec": {"segmentGranularity": "day", "queryGranularity": "hour", "rollup": true},
    });
    assert_error(site.client.get(SCHEMA).unwrap(), 404, &["no stored schema"]);
    push(&site.client, &rows(0, 2, 1));
    accepted(site.client.put(SCHEMA, &schema).unwrap());
    site.restart();
    assert_eq!(site.client.get(SCHEMA).unwrap().1, schema);
    push(&site.client, &rows(1, 3, 10));
    push(&site.client, &rows(1, 2, 10));
    assert_absent(site.client.push("t", None, br#"{"ts": 0, "n": "ten"}"#).unwrap(), 400, &["line 1", "ten"]);
    accepted(site.client.delete(SCHEMA).unwrap());
    push(&site.client, &rows(2, 1, 100));
    assert_eq!(site.totals().1, 152);

    site.client.hand_off("t").unwrap();
    let expected = json!([["row 0", null, 1], ["row 1", null, 1], [null, 5, 50], ["row 0", null, 100]]);
    assert_eq!(columns(&site, &["name", "events", "n"]), expected);
}

#[test]
fn a_wrong_schema_is_refused_by_name() {
    let site = Site::new();
    let put = |schema| site.client.put(SCHEMA, &schema).unwrap();
    assert_error(put(json!({"dimensionsSpec": {}})), 400, &["timestampSpec"]);
    assert_error(
        put(json!({"dataSource": "u", "timestampSpec": {}, "dimensionsSpec": {}})),
        400,
        &["dataSource", "\"u\""],
    );
    assert_error(site.client.get(SCHEMA).unwrap(), 404, &[]);
}

#[test]
fn rows_outside_the_window_are_thrown_away_and_counted() {
    let site = Site::new();
    let schema = json!({
        "timestampSpec": {"column": "ts", "format": "millis"},
        "dimensionsSpec": {"dimensions": [{"type": "long", "name": "n"}]},
        "lateMessageRejectionPeriod": "P1D",
        "earlyMessageRejectionPeriod": "PT2H",
    });
    accepted(site.client.put(SCHEMA, &schema).unwrap());
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as i64;
    let body =
        [-25, -23, 1, 3].map(|hours| format!("{}\n", json!({"ts": now + hours * 3_600_000, "n": hours})));
    assert_eq!(push(&site.client, &body.concat())["thrownAway"], 2);
    assert_eq!(columns(&site, &["n"]), json!([[-23], [1]]));
}

#[test]
fn new_columns_and_changed_types_keep_their_values_wherever_they_are() {
    let site = Site::new();
    for fields in [r#""v": 1"#, r#""v": 2.5, "new": "x""#, r#""v": "007""#, r#""v": ["a", "b"]"#] {
        push(&site.client, &format!(r#"{{"ts": "2024-01-01T00:00:0{}Z", {fields}}}"#, site.totals().0));
    }
    let before = columns(&site, &["v", "new"]);
    assert_eq!(before[1], json!([2.5, "x"]));
    assert_eq!(
        (before[0][0].as_f64(), &before[2][0], &before[3][0]),
        (Some(1.0), &json!("007"), &json!(["a", "b"]))
    );
    site.client.hand_off("t").unwrap();
    assert_eq!(columns(&site, &["v", "new"]), before);
}
