//! What a shop's dashboards ask of its events. Block statistics can answer none of it.

use super::parts::*;
use super::{Query, Select, Sql};
use crate::data::events::{EVENTS, LAST_WEEK, country, page, product, tag, user};

pub fn all() -> Vec<Query> {
    [filters(), groups(), time_zones(), lists(), expressions(), sketches(), lookups()].concat()
}

fn select(name: &'static str) -> Select {
    Select::new(name, &EVENTS)
}

pub fn bytes() -> Metric {
    of("total_bytes", "longSum", "bytes")
}

pub fn revenue() -> Metric {
    of("total_revenue", "doubleSum", "revenue")
}

pub fn latency() -> Metric {
    of("total_latency", "doubleSum", "latency_ms")
}

pub fn slowest() -> Metric {
    of("slowest", "doubleMax", "latency_ms")
}

fn filters() -> Vec<Query> {
    let slice = and(&[is("country", &country(4)), is("device", "tablet"), is("event_type", "purchase")]);
    let served = and(&[is_in("device", &["phone", "desktop"]), not(at_least("status", 400))]);
    let trouble = or(&[at_least("latency_ms", 800.0), at_least("status", 500)]);
    vec![
        select("one_user").filter(is("user_id", &user(20))).timeseries(&[count(), bytes(), revenue()]),
        select("one_page_hourly").filter(is("page", &page(50))).by(hours()).timeseries(&[count(), slowest()]),
        select("narrow_filter").filter(slice).by(days()).timeseries(&[count(), revenue()]),
        select("wide_filter").filter(served).timeseries(&[count(), bytes(), latency(), revenue()]),
        select("numeric_filter").filter(trouble).top_n(20, key("city"), &[count(), slowest()]),
        select("like_filter").filter(like("page", "%lamp%")).top_n(
            20,
            key("referrer"),
            &[count(), revenue()],
        ),
    ]
}

fn groups() -> Vec<Query> {
    let three = [key("country"), key("browser"), key("event_type")];
    let last_week = |name| select(name).during(LAST_WEEK);
    vec![
        select("top_pages").top_n(50, key("page"), &[count(), latency()]),
        select("two_columns").top_groups(100, &[key("country"), key("device")], &[count(), revenue()]),
        select("three_columns").top_groups(100, &three, &[bytes(), count(), slowest()]),
        select("campaign_status").filter(is_set("campaign")).top_groups(
            100,
            &[key("campaign"), long_key("status")],
            &[count(), revenue()],
        ),
        select("million_users").top_groups(100, &[key("user_id")], &[bytes(), count()]),
        last_week("million_pairs").top_groups(100, &[key("page"), key("city")], &[count(), bytes()]),
    ]
}

fn time_zones() -> Vec<Query> {
    let traffic = [count(), count_if("errors", &at_least("status", 500)), bytes()];
    vec![
        select("hourly_in_zone").by(hours_in_india()).timeseries(&traffic),
        select("daily_in_zone")
            .by(days_in("Europe/Berlin"))
            .group_by(&[key("device")], &[count(), revenue()]),
    ]
}

fn lists() -> Vec<Query> {
    vec![
        select("top_tags").top_n(25, each_of("tags"), &[count(), revenue()]),
        select("tag_filter").filter(has("tags", &tag(7))).top_n(20, key("country"), &[count(), bytes()]),
    ]
}

fn expressions() -> Vec<Query> {
    let band = long_key("band").computed(
        "cast(floor(latency_ms / 50), 'LONG')",
        Sql::new("floor(latency_ms / 50)::BIGINT", "toInt64(floor(latency_ms / 50))"),
    );
    let section = key("section").computed("upper(substring(page, 1, 4))", "upper(substring(page, 2, 4))");
    let speed = sum_of_expression("speed", "bytes * 8 / (latency_ms + 1)");
    vec![
        select("expression_sum").by(days()).timeseries(&[speed, count()]),
        select("expression_histogram").group_by(&[band], &[count()]),
        select("expression_string").group_by(&[section], &[count(), bytes()]),
    ]
}

fn sketches() -> Vec<Query> {
    let users = || distinct("users", "user_id");
    let p95 = || quantile("p95", "latency_ms", 0.95);
    vec![
        select("distinct_daily").by(days()).timeseries(&[users()]),
        select("distinct_by_country").during(LAST_WEEK).top_groups(
            20,
            &[key("country")],
            &[count(), users()],
        ),
        select("quantiles_daily").by(days()).timeseries(&[quantile("p50", "latency_ms", 0.5), p95()]),
        select("quantile_by_browser").during(LAST_WEEK).group_by(&[key("browser")], &[p95()]),
    ]
}

fn lookups() -> Vec<Query> {
    let shown = ["user_id", "page", "city", "status", "latency_ms"];
    let errors = and(&[at_least("status", 500), is("country", &country(9))]);
    vec![
        select("search").search(&["page", "campaign"], &product(13)),
        select("latest_errors").filter(errors).latest(100, &shown),
        select("latest_of_user").filter(is("user_id", &user(3))).latest(100, &shown),
    ]
}
