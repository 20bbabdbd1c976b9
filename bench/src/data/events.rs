//! Four weeks of a made-up shop's web events, the same on every run.
//!
//! Events come in visits, many at a time, and more by day than by night. A user keeps a place and a device.
//! Most strings follow Zipf's law. No two events share a millisecond, so an ordered scan has one right
//! answer.

use std::f64::consts::TAU;
use std::io::{self, Write};

use fastrand::Rng;
use jiff::{SignedDuration, Timestamp};

use super::{LIST_DELIMITER, Table, Type};

pub static EVENTS: Table = Table {
    name: "events",
    columns: &[
        ("ts", Type::Time),
        ("user_id", Type::Text),
        ("country", Type::Label),
        ("city", Type::Label),
        ("device", Type::Label),
        ("browser", Type::Label),
        ("referrer", Type::Label),
        ("campaign", Type::Label),
        ("event_type", Type::Label),
        ("page", Type::Text),
        ("tags", Type::Labels),
        ("status", Type::Long),
        ("bytes", Type::Long),
        ("latency_ms", Type::OptionalDouble),
        ("revenue", Type::Double),
    ],
    time_column: "ts",
    delimiter: "\t",
    // From a Monday, and across the start of summer time in Europe.
    interval: ("2025-03-10", "2025-04-07"),
    is_in_time_order: true,
    looked_up: Some("user_id"),
    write,
};
pub const LAST_WEEK: (&str, &str) = ("2025-03-31", "2025-04-07");

pub const ROWS_AT_SCALE_1: f64 = 1e7;
const SEED: u64 = 2025;
const DAYS: f64 = 28.0;
const OPEN_VISITS: usize = 256;
const COUNTRIES: usize = 200;
const PAGES: usize = 100_000;

const SECTIONS: [&str; 7] = ["shop", "blog", "deals", "help", "brands", "reviews", "gifts"];
#[rustfmt::skip]
const ADJECTIVES: [&str; 23] = [
    "amber", "brass", "classic", "compact", "cotton", "folding", "glass", "green", "heavy", "ivory", "large", "linen",
    "marble", "modern", "oak", "plain", "round", "rustic", "silver", "slim", "soft", "tall", "woven",
];
#[rustfmt::skip]
const NOUNS: [&str; 25] = [
    "basket", "bench", "blanket", "bowl", "candle", "chair", "clock", "curtain", "cushion", "desk", "frame", "jug",
    "kettle", "lamp", "mirror", "mug", "pan", "planter", "rug", "shelf", "sofa", "stool", "table", "tray", "vase",
];
/// Each with its share in a hundred.
const DEVICES: [(&str, u32); 4] = [("phone", 58), ("desktop", 33), ("tablet", 7), ("tv", 2)];
#[rustfmt::skip]
const BROWSERS: [(&str, u32); 8] = [
    ("Chrome", 55), ("Safari", 22), ("Edge", 7), ("Firefox", 6), ("Samsung", 4), ("Opera", 3), ("Brave", 2), ("Other", 1),
];
const EVENT_TYPES: [(&str, u32); 7] =
    [("view", 58), ("click", 22), ("search", 9), ("cart", 5), ("login", 3), ("purchase", 2), ("share", 1)];
const STATUSES: [(u32, u32); 7] = [(200, 82), (304, 9), (302, 3), (404, 3), (403, 1), (500, 1), (503, 1)];

/// Each of these gives the value of a rank, and rank 0 is the most frequent.
pub fn user(rank: usize) -> String {
    // An odd factor gives each rank its own id, in no order.
    format!("u{:08x}", (rank as u32).wrapping_add(1).wrapping_mul(0x9E37_79B1))
}

pub fn country(rank: usize) -> String {
    let code = (rank * 263 + 538) % (26 * 26);
    [code / 26, code % 26].map(|letter| char::from(b'A' + letter as u8)).iter().collect()
}

pub fn page(rank: usize) -> String {
    format!("/{}/{}-{}", SECTIONS[rank % SECTIONS.len()], product(rank), 1000 + rank)
}

pub fn tag(rank: usize) -> String {
    format!("{}-{}", NOUNS[rank % NOUNS.len()], rank / NOUNS.len())
}

/// There are 575, as the lengths of the lists have no common factor.
pub fn product(rank: usize) -> String {
    format!("{}-{}", ADJECTIVES[rank % ADJECTIVES.len()], NOUNS[rank % NOUNS.len()])
}

/// A rank below `bound`, whose chance falls as one over the rank.
pub fn zipf(rng: &mut Rng, bound: usize) -> usize {
    (((bound + 1) as f64).powf(rng.f64()) as usize - 1).min(bound - 1)
}

fn by_share<T: Copy>(rng: &mut Rng, choices: &[(T, u32)]) -> T {
    let (drawn, mut sum) = (rng.u32(..100), 0);
    let chosen = choices.iter().find(|(_, share)| {
        sum += share;
        drawn < sum
    });
    chosen.unwrap_or(&choices[0]).0
}

/// Log-normal, near enough.
fn around(rng: &mut Rng, median: f64, sigma: f64) -> f64 {
    median * ((rng.f64() + rng.f64() + rng.f64() - 1.5) * 2.0 * sigma).exp()
}

/// The fields that a visit's events share, from `user_id` to `campaign`.
fn visit(rng: &mut Rng, users: f64) -> String {
    let rank = (users * rng.f64().powi(2)) as usize;
    let own = &mut Rng::with_seed(SEED ^ rank as u64);
    let country = country(zipf(own, COUNTRIES));
    let city = if own.u32(..50) == 0 { String::new() } else { format!("{country}-{:02}", zipf(own, 40)) };
    let (device, browser) = (by_share(own, &DEVICES), by_share(own, &BROWSERS));
    let referrer =
        if rng.u32(..10) < 3 { String::new() } else { format!("www.site{}.example", zipf(rng, 5000)) };
    let campaign = if rng.u32(..10) < 7 { String::new() } else { product(zipf(rng, 500)) };
    format!("{}\t{country}\t{city}\t{device}\t{browser}\t{referrer}\t{campaign}", user(rank))
}

fn write(out: &mut dyn Write, scale: f64) -> io::Result<()> {
    let (rng, rows) = (&mut Rng::with_seed(SEED), (ROWS_AT_SCALE_1 * scale).round());
    let start: Timestamp = format!("{}T00:00Z", EVENTS.interval.0).parse().map_err(io::Error::other)?;
    let users = rows / 5.0;
    let mut visits: Vec<String> = (0..OPEN_VISITS).map(|_| visit(rng, users)).collect();
    let (pages, tags): (Vec<_>, Vec<_>) = ((0..PAGES).map(page).collect(), (0..200).map(tag).collect());
    let mut millis = -1;
    for row in 0..rows as u64 {
        let even_days = (row as f64 + rng.f64()) / rows * DAYS;
        let days = even_days + 0.6 * (even_days * TAU).sin() / TAU;
        millis = (millis + 1).max((days * 86_400_000.0) as i64);
        let time = start + SignedDuration::from_millis(millis);

        let open = &mut visits[rng.usize(..OPEN_VISITS)];
        if rng.u32(..3) == 0 {
            *open = visit(rng, users);
        }
        let event_type = by_share(rng, &EVENT_TYPES);
        let mut own_tags: Vec<&str> = (0..=zipf(rng, 4)).map(|_| &*tags[zipf(rng, tags.len())]).collect();
        own_tags.sort_unstable();
        own_tags.dedup();
        let (page, own_tags) = (&pages[zipf(rng, PAGES)], own_tags.join(LIST_DELIMITER));
        let (status, bytes) = (by_share(rng, &STATUSES), around(rng, 20_000.0, 1.2) as u64);
        write!(out, "{time:.3}\t{open}\t{event_type}\t{page}\t{own_tags}\t{status}\t{bytes}\t")?;
        if rng.u32(..100) > 0 {
            let tenths = around(rng, 1200.0, 0.9) as u64;
            write!(out, "{}.{}", tenths / 10, tenths % 10)?;
        }
        let cents = if event_type == "purchase" { around(rng, 4500.0, 0.8) as u64 } else { 0 };
        writeln!(out, "\t{}.{:02}", cents / 100, cents % 100)?;
    }
    Ok(())
}

/// That many further events, as lines with all but their time.
pub fn untimed(count: usize) -> io::Result<Vec<String>> {
    let mut text = Vec::new();
    write(&mut text, count as f64 / ROWS_AT_SCALE_1)?;
    let text = String::from_utf8_lossy(&text);
    Ok(text.lines().filter_map(|line| Some(line.split_once(EVENTS.delimiter)?.1.to_owned())).collect())
}

/// The `bytes` of a line, with or without its time.
pub fn bytes_of(line: &str) -> u64 {
    line.rsplit(EVENTS.delimiter).nth(2).and_then(|bytes| bytes.parse().ok()).unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn events_are_seeded_in_order_and_of_many_users() {
        let generate = || {
            let mut text = Vec::new();
            write(&mut text, 0.001).unwrap();
            String::from_utf8(text).unwrap()
        };
        let text = generate();
        assert!(text == generate());
        let rows: Vec<Vec<&str>> = text.lines().map(|line| line.split('\t').collect()).collect();
        assert_eq!(rows.len(), 10_000);
        assert!(rows.iter().all(|row| row.len() == EVENTS.columns.len()));
        assert!(rows.is_sorted_by(|a, b| a[0] < b[0]));
        assert!(rows[0][0] > EVENTS.interval.0 && rows[9_999][0] < EVENTS.interval.1);
        // A tenth as many as there are rows is a million at scale 1.
        assert!(rows.iter().map(|row| row[1]).collect::<HashSet<_>>().len() > 1_000);
    }

    #[test]
    fn a_line_becomes_json_with_its_nulls_and_lists() {
        let line = "2025-03-10T00:00:00.001Z\tu1\tUS\t\ttv\tEdge\t\t\tview\t/a\tjug-0,mug-1\t200\t77\t\t0.50";
        let event: serde_json::Value = serde_json::from_str(&EVENTS.to_json(line)).unwrap();
        let some = ["user_id", "city", "tags", "bytes", "latency_ms", "revenue"].map(|name| &event[name]);
        assert_eq!(serde_json::json!(some).to_string(), r#"["u1",null,["jug-0","mug-1"],77,null,0.5]"#);
        assert_eq!(bytes_of(line), 77);
    }
}
