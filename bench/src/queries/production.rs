//! The paper's production mix: 30% aggregates, 60% ordered groupBys, and 10% searches and metadata.
//!
//! The queries are drawn from a seed. Most ask about the recent past, and all reach into the day that is
//! being ingested.

use fastrand::Rng;
use serde_json::{Value, json};

use super::dashboard::{bytes, latency, revenue, slowest};
use super::parts::*;
use super::{Query, Select};
use crate::data::events::{EVENTS, LAST_WEEK, country, product, tag, zipf};

/// The day after the loaded events.
pub const LIVE_DAY: (&str, &str) = (EVENTS.interval.1, "2025-04-08");
const SEED: u64 = 2014;
const FEW_VALUES: [&str; 4] = ["country", "device", "browser", "event_type"];
const MANY_VALUES: [&str; 4] = ["city", "referrer", "campaign", "page"];

pub struct Mix {
    pub queries: Vec<Query>,
    /// These have no SQL, and each system answers them in its own way.
    pub metadata: Vec<Value>,
}

pub fn mix() -> Mix {
    let rng = &mut Rng::with_seed(SEED);
    let mut queries = Vec::new();
    for _ in 0..18 {
        let select = select(rng, "aggregate");
        let select = if rng.bool() { select.by(hours()) } else { select };
        queries.push(select.timeseries(&metrics(rng)));
    }
    for _ in 0..18 {
        let (few, many) = (key(FEW_VALUES[rng.usize(..4)]), key(MANY_VALUES[rng.usize(..4)]));
        let one = if rng.bool() { few.clone() } else { many };
        queries.push(select(rng, "top_n").top_n(20, one, &metrics(rng)));
        let other = FEW_VALUES.into_iter().filter(|&name| name != few.name).nth(rng.usize(..3)).map(key);
        let keys: Vec<Key> = [few].into_iter().chain(other.filter(|_| rng.bool())).collect();
        queries.push(select(rng, "group_by").top_groups(20, &keys, &metrics(rng)));
    }
    for _ in 0..3 {
        queries.push(recent(rng, "search").search(&["page", "campaign"], &product(rng.usize(..500))));
    }
    let mut columns = recent(rng, "metadata").native("segmentMetadata");
    columns["merge"] = true.into();
    let times =
        json!({"queryType": "timeBoundary", "dataSource": EVENTS.name, "context": columns["context"]});
    Mix { queries, metadata: vec![columns.clone(), columns, times] }
}

fn recent(rng: &mut Rng, name: &'static str) -> Select {
    let starts = ["2025-04-06", "2025-04-06", LAST_WEEK.0, LAST_WEEK.0, EVENTS.interval.0];
    Select::new(name, &EVENTS).during((starts[rng.usize(..starts.len())], LIVE_DAY.1))
}

fn select(rng: &mut Rng, name: &'static str) -> Select {
    let (select, in_country) = (recent(rng, name), is("country", &country(zipf(rng, 10))));
    match rng.u32(..6) {
        0 => select,
        1 => select.filter(in_country),
        2 => select.filter(and(&[in_country, is("device", "phone")])),
        3 => select.filter(is_in("event_type", &["cart", "purchase"])),
        4 => select.filter(has("tags", &tag(zipf(rng, 20)))),
        _ => select.filter(at_least("status", 400)),
    }
}

/// As in the paper, few columns are common and many are rare.
fn metrics(rng: &mut Rng) -> Vec<Metric> {
    let all = [count(), bytes(), revenue(), latency(), slowest()];
    all[..=zipf(rng, all.len())].to_vec()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mix_has_the_papers_shares() {
        let Mix { queries, metadata } = mix();
        let count = |types: &[&str]| {
            queries.iter().filter(|query| types.iter().any(|it| query.native["queryType"] == *it)).count()
        };
        let shares =
            [count(&["timeseries"]), count(&["topN", "groupBy"]), count(&["search"]) + metadata.len()];
        assert_eq!(shares.map(|count| count * 100 / (queries.len() + metadata.len())), [30, 60, 10]);
    }
}
