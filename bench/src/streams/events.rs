//! Made-up web requests of 30 dimensions and 19 metrics, the shape of the paper's ingestion figure.
//!
//! The generator shares its cores with the servers, so all bodies are made before anything is timed.
//! They are sent over and over, and only an event's time and batch number are written anew, in place.

use std::io::Write;
use std::ops::AddAssign;

use anyhow::Result;
use fastrand::Rng;
use jiff::{SignedDuration, Timestamp};

pub const TIME_COLUMN: &str = "timestamp";
/// The metric that tells which push an event came in.
pub const BATCH_COLUMN: &str = "batch";
/// The metric whose sum is checked.
pub const SUMMED_COLUMN: &str = "bytes_out";

/// Each with the number of values that it is drawn from.
#[rustfmt::skip]
pub const DIMENSIONS: [(&str, u32); 30] = [
    ("scheme", 2), ("is_bot", 2), ("is_new", 2), ("protocol", 3), ("device", 4), ("plan", 5),
    ("cache", 6), ("continent", 7), ("method", 8), ("os", 12), ("zone", 20), ("browser", 30),
    ("status", 40), ("language", 60), ("mime", 80), ("service", 100), ("country", 200), ("release", 300),
    ("host", 500), ("region", 1_000), ("campaign", 2_000), ("network", 3_000), ("agent", 5_000),
    ("city", 10_000), ("customer", 10_000), ("referrer", 20_000), ("search", 30_000), ("page", 50_000),
    ("user", 100_000), ("session", 100_000),
];

/// The metrics but for [`BATCH_COLUMN`], each with a bound on its digits and how many of those are decimals.
#[rustfmt::skip]
pub const METRICS: [(&str, u32, u32); 18] = [
    (SUMMED_COLUMN, 7, 0), ("bytes_in", 5, 0), ("retries", 1, 0), ("clicks", 1, 0), ("items", 2, 0),
    ("lookups", 2, 0), ("depth", 2, 0), ("rows", 4, 0), ("cpu_us", 6, 0), ("heap_kb", 6, 0),
    ("total_ms", 7, 3), ("dns_ms", 5, 3), ("tls_ms", 5, 3), ("db_ms", 6, 3), ("price", 5, 2),
    ("tax", 4, 2), ("bid", 5, 4), ("score", 6, 6),
];

const SEED: u64 = 2014;
/// A batch's events are spread over this many milliseconds before its send.
const SPREAD_MS: usize = 10;
/// So that all batch numbers have ten digits, as JSON allows no leading zeros.
const FIRST_BATCH_ID: u64 = 1_000_000_000;

/// What the answer to a count and a sum must be.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Totals {
    pub events: u64,
    pub sum: u64,
}

impl AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        *self = Self { events: self.events + other.events, sum: self.sum + other.sum };
    }
}

/// What sets one push of a batch apart from its others.
#[derive(Clone, Copy)]
pub struct Stamp {
    /// The value of [`BATCH_COLUMN`].
    pub id: u64,
    /// None of its events is earlier.
    pub since: Timestamp,
}

pub struct Batch {
    /// JSON lines.
    pub body: Vec<u8>,
    pub totals: Totals,
    line_starts: Vec<usize>,
}

/// The same on every run, but for their stamps.
pub fn generate(batches: usize, events_each: usize) -> Result<Vec<Batch>> {
    let mut rng = Rng::with_seed(SEED);
    let mut words = |count| (0..count).map(|number| word(&mut rng, number)).collect();
    let values: Vec<Vec<String>> = DIMENSIONS.iter().map(|&(_, count)| words(count)).collect();
    (0..batches).map(|_| Batch::generate(&mut rng, &values, events_each)).collect()
}

/// Its number makes it unlike the others.
fn word(rng: &mut Rng, number: u32) -> String {
    let letters: String = (0..rng.u32(3..10)).map(|_| rng.lowercase()).collect();
    format!("{letters}{number}")
}

/// A number below `bound` by Zipf's law: the chance of each falls as one over its rank.
fn skewed(rng: &mut Rng, bound: usize) -> usize {
    (((bound + 1) as f64).powf(rng.f64()) as usize - 1).min(bound - 1)
}

fn line_start(time: Timestamp, id: u64) -> String {
    format!(r#"{{"{TIME_COLUMN}":"{time:.3}","{BATCH_COLUMN}":{id}"#)
}

impl Batch {
    fn generate(rng: &mut Rng, values: &[Vec<String>], events: usize) -> Result<Self> {
        let (mut body, mut line_starts, mut sum) = (Vec::new(), Vec::new(), 0);
        let start = line_start(Timestamp::UNIX_EPOCH, FIRST_BATCH_ID);
        for _ in 0..events {
            line_starts.push(body.len());
            body.extend(start.as_bytes());
            for ((name, _), values) in DIMENSIONS.iter().zip(values) {
                write!(body, r#","{name}":"{}""#, values[skewed(rng, values.len())])?;
            }
            for (name, digits, decimals) in METRICS {
                let (number, unit) = (skewed(rng, 10_usize.pow(digits)), 10_usize.pow(decimals));
                write!(body, r#","{name}":{}"#, number / unit)?;
                if decimals > 0 {
                    write!(body, ".{:01$}", number % unit, decimals as usize)?;
                }
                if name == SUMMED_COLUMN {
                    sum += number as u64;
                }
            }
            body.extend(b"}\n");
        }
        body.shrink_to_fit();
        Ok(Self { body, totals: Totals { events: events as u64, sum }, line_starts })
    }

    /// Makes it the batch of this number, with events that have just happened.
    pub fn stamp(&mut self, number: u64) -> Stamp {
        let millisecond = SignedDuration::from_millis(1);
        let since = Timestamp::now() - millisecond * SPREAD_MS as i32;
        let (id, mut time) = (FIRST_BATCH_ID + number, since);
        for lines in self.line_starts.chunks(self.line_starts.len().div_ceil(SPREAD_MS)) {
            time += millisecond;
            let start = line_start(time, id);
            for &at in lines {
                self.body[at..at + start.len()].copy_from_slice(start.as_bytes());
            }
        }
        Stamp { id, since }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Map, Value};

    use super::*;

    #[test]
    fn a_stamped_batch_has_the_shape_and_the_totals_that_it_claims() {
        let mut batch = generate(1, 25).unwrap().remove(0);
        assert_eq!(batch.body, generate(1, 25).unwrap()[0].body);
        batch.stamp(123_456);
        let stamp = batch.stamp(7);

        let mut totals = Totals::default();
        for line in str::from_utf8(&batch.body).unwrap().lines() {
            let mut event: Map<String, Value> = serde_json::from_str(line).unwrap();
            let time: Timestamp = event.remove(TIME_COLUMN).unwrap().as_str().unwrap().parse().unwrap();
            assert!(time >= stamp.since);
            assert_eq!(event[BATCH_COLUMN], stamp.id);
            let count = |is: fn(&Value) -> bool| event.values().filter(|value| is(value)).count();
            assert_eq!([count(Value::is_string), count(Value::is_u64), count(Value::is_f64)], [30, 11, 8]);
            totals += Totals { events: 1, sum: event[SUMMED_COLUMN].as_u64().unwrap() };
        }
        assert_eq!(totals, batch.totals);
    }
}
