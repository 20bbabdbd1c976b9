//! Buckets where the calendar or a zone's clock is irregular.

use serde_json::{Value, json};

use crate::nodes::{ask, items, query, with};
use crate::table::{Row, row, slice, text};

/// Every query type finds these buckets, each with this many rows. Those with none are filled in.
fn assert_buckets(granularity: Value, times: &[&str], expected: &[(&str, u64)]) {
    let rows: Vec<Row> = times.iter().map(|time| row(time, [text("x")])).collect();
    let fields = json!({"granularity": granularity, "aggregations": [{"type": "count", "name": "n"}]});
    let filled: Vec<_> = expected.iter().map(|(time, count)| json!([time, count])).collect();
    let occupied: Vec<_> = filled.iter().filter(|bucket| bucket[1] != 0).cloned().collect();
    let backwards: Vec<_> = filled.iter().rev().cloned().collect();
    for slices in [vec![slice(&["d"], &rows)], rows.iter().map(|row| slice(&["d"], [row])).collect()] {
        for (kind, more, count_at, expected) in [
            ("timeseries", json!({}), "/result/n", &filled),
            ("timeseries", json!({"descending": true}), "/result/n", &backwards),
            ("timeseries", json!({"context": {"skipEmptyBuckets": true}}), "/result/n", &occupied),
            ("topN", json!({"dimension": "d", "metric": "n", "threshold": 1}), "/result/0/n", &filled),
            ("groupBy", json!({"dimensions": ["d"]}), "/event/n", &occupied),
        ] {
            let answer = ask(&slices, &query(kind, with(fields.clone(), more))).unwrap();
            let bucket =
                |entry: &Value| json!([entry["timestamp"], entry.pointer(count_at).unwrap_or(&json!(0))]);
            assert_eq!(&items(&answer).iter().map(bucket).collect::<Vec<_>>(), expected, "{kind}");
        }
    }
}

#[test]
fn a_day_without_a_midnight_starts_when_its_clocks_do() {
    assert_buckets(
        json!({"type": "period", "period": "P1D", "timeZone": "America/Havana"}),
        &["2019-03-10T04:59:59.999Z", "2019-03-10T05:00:00Z", "2019-03-11T03:59:59Z", "2019-03-12T04:00:00Z"],
        &[
            ("2019-03-09T00:00:00.000-05:00", 1),
            ("2019-03-10T01:00:00.000-04:00", 2),
            ("2019-03-11T00:00:00.000-04:00", 0),
            ("2019-03-12T00:00:00.000-04:00", 1),
        ],
    );
}

#[test]
fn an_origin_time_that_one_day_skips_moves_no_other_bucket() {
    let origin = "2021-04-01T02:30:00+02:00";
    assert_buckets(
        json!({"type": "period", "period": "P2D", "timeZone": "Europe/Berlin", "origin": origin}),
        &["2021-03-26T02:45:00+01:00", "2021-03-29T12:00:00+02:00", "2021-04-01T02:30:00+02:00"],
        &[
            ("2021-03-26T02:30:00.000+01:00", 1),
            ("2021-03-28T03:30:00.000+02:00", 1),
            ("2021-03-30T02:30:00.000+02:00", 0),
            ("2021-04-01T02:30:00.000+02:00", 1),
        ],
    );
}

#[test]
fn a_compound_period_in_a_zone_keeps_all_its_parts() {
    let origin = "2020-06-01T00:00:00+09:00";
    assert_buckets(
        json!({"type": "period", "period": "PT1H30M", "timeZone": "Asia/Tokyo", "origin": origin}),
        &["2020-06-01T00:10:00+09:00", "2020-06-01T01:29:59+09:00", "2020-06-01T03:00:00+09:00"],
        &[
            ("2020-06-01T00:00:00.000+09:00", 2),
            ("2020-06-01T01:30:00.000+09:00", 0),
            ("2020-06-01T03:00:00.000+09:00", 1),
        ],
    );
}

#[test]
fn months_from_the_31st_return_to_it_after_a_short_month() {
    assert_buckets(
        json!({"type": "period", "period": "P1M", "origin": "2019-12-31T00:00:00Z"}),
        &["2020-02-28T23:00:00Z", "2020-02-29T00:00:00Z", "2020-03-30T12:00:00Z", "2020-05-30T12:00:00Z"],
        &[
            ("2020-01-31T00:00:00.000Z", 1),
            ("2020-02-29T00:00:00.000Z", 2),
            ("2020-03-31T00:00:00.000Z", 0),
            ("2020-04-30T00:00:00.000Z", 1),
        ],
    );
}
