//! Buckets across daylight-saving changes, month ends and odd periods.

use dolmen_model::{Granularity, Interval, Zone, time};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn granularity(period: &str, zone: &str, origin: Option<&str>) -> Granularity {
    Granularity::period(period, origin.map(|text| time::parse(text).unwrap()), Zone::parse(zone).unwrap())
        .unwrap()
}

fn start(granularity: &Granularity, at: &str) -> String {
    time::format_in(granularity.bucket(time::parse(at).unwrap()).start, granularity.zone())
}

#[test]
fn a_day_without_a_midnight_starts_at_its_first_instant() {
    let days = granularity("P1D", "America/Sao_Paulo", None);
    assert_eq!(start(&days, "2017-10-15T02:59:59Z"), "2017-10-14T00:00:00.000-03:00");
    assert_eq!(start(&days, "2017-10-15T03:00:00Z"), "2017-10-15T01:00:00.000-02:00");
    assert_eq!(start(&days, "2017-10-16T02:00:00Z"), "2017-10-16T00:00:00.000-02:00");
}

#[test]
fn a_day_with_two_midnights_starts_at_the_first() {
    let days = granularity("P1D", "America/Havana", None);
    assert_eq!(start(&days, "2018-11-04T05:30:00Z"), "2018-11-04T00:00:00.000-04:00");
}

#[test]
fn a_skipped_origin_time_does_not_shift_other_buckets() {
    let weeks = granularity("P7D", "America/Denver", Some("2022-03-27T02:35:00-06:00"));
    assert_eq!(start(&weeks, "2022-03-06T02:40:00-07:00"), "2022-03-06T02:35:00.000-07:00");
    assert_eq!(start(&weeks, "2022-03-14T00:00:00Z"), "2022-03-13T03:35:00.000-06:00");
}

#[test]
fn an_origin_on_the_31st_returns_to_the_31st() {
    let months = granularity("P1M", "UTC", Some("2017-07-31"));
    assert_eq!(start(&months, "2017-10-30T12:00Z"), "2017-09-30T00:00:00.000Z");
    assert_eq!(start(&months, "2017-10-31T12:00Z"), "2017-10-31T00:00:00.000Z");
    assert_eq!(start(&months, "2017-03-30T12:00Z"), "2017-02-28T00:00:00.000Z");
    let years = granularity("P1Y", "UTC", Some("2016-02-29"));
    assert_eq!(start(&years, "2020-02-28T12:00Z"), "2019-02-28T00:00:00.000Z");
}

#[test]
fn compound_periods_work_in_any_zone() {
    let odd = granularity("PT1M1S", "America/New_York", Some("2021-01-10T00:00:00-05:00"));
    assert_eq!(start(&odd, "2021-01-10T05:01:00Z"), "2021-01-10T00:00:00.000-05:00");
    assert_eq!(start(&odd, "2021-01-10T05:01:01Z"), "2021-01-10T00:01:01.000-05:00");
}

#[test]
fn hours_follow_the_local_clock_after_a_zone_moved_by_a_quarter_hour() {
    let hours = granularity("PT1H", "Asia/Kathmandu", None);
    assert_eq!(start(&hours, "2020-01-01T00:00Z"), "2020-01-01T05:00:00.000+05:45");
    for (period, zone, expected) in [
        ("PT2H", "Asia/Kathmandu", "2021-02-14T04:00:00.000+05:45"),
        ("PT24H", "Asia/Singapore", "2021-02-14T00:00:00.000+08:00"),
        ("PT30M", "Asia/Kathmandu", "2021-02-14T05:45:00.000+05:45"),
    ] {
        assert_eq!(start(&granularity(period, zone, None), "2021-02-14T00:00Z"), expected);
    }
}

#[test]
fn single_weeks_start_on_monday_and_longer_ones_at_the_epoch() {
    assert_eq!(start(&Granularity::named("WEEK").unwrap(), "1969-12-31"), "1969-12-29T00:00:00.000Z");
    assert_eq!(start(&granularity("P2W", "UTC", None), "2017-01-01"), "2016-12-29T00:00:00.000Z");
}

const PERIODS: [&str; 12] =
    ["PT1S", "PT1M", "PT1H", "PT90M", "P1D", "P1DT12H", "P1W", "P10D", "P1M", "P1M1D", "P1Y", "P1000000Y"];
const ZONES: [&str; 7] = [
    "UTC",
    "-03:30",
    "America/Sao_Paulo",
    "America/Havana",
    "Australia/Lord_Howe",
    "Pacific/Apia",
    "Europe/Dublin",
];
/// Instants at which one of the zones changes its offset, and the ends of time.
const EDGES: [&str; 8] = [
    "2017-10-15T03:00Z",
    "2018-11-04T05:00Z",
    "2019-04-06T15:00Z",
    "2019-10-05T15:30Z",
    "2011-12-30T10:00Z",
    "1916-10-01T02:25:21Z",
    "-146136543-09-12",
    "146140482-04-20",
];

proptest! {
    #![proptest_config(ProptestConfig { cases: 20_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn buckets_partition_time(
        period in prop::sample::select(&PERIODS[..]),
        zone in prop::sample::select(&ZONES[..]),
        origin in prop::option::of(prop::sample::select(&EDGES[..])),
        edge in prop::sample::select(&EDGES[..]),
        distance in prop_oneof![-2..2_i64, -4_000_000..4_000_000_i64, -200_000_000..200_000_000_i64],
    ) {
        let granularity = granularity(period, zone, origin);
        let at = time::parse(edge).unwrap() + distance;
        let bucket = granularity.bucket(at);
        prop_assert!(bucket.contains(at));
        prop_assert_eq!(granularity.bucket(bucket.start), bucket);
        prop_assert_eq!(granularity.bucket(bucket.end - 1), bucket);
        if bucket.end < Interval::ETERNITY.end {
            prop_assert_eq!(granularity.bucket(bucket.end).start, bucket.end);
        }
    }
}
