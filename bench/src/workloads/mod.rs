//! What is measured besides the suites of queries. Each gives one section of the report, or fails on a wrong
//! answer.

pub mod credentials;
pub mod memory;
pub mod mix;
pub mod realtime;
pub mod scan;
pub mod segments;

use anyhow::Result;
use dolmen_jepsen::Client;

use crate::answer::{self, Rows};
use crate::measure::Repeats;
use crate::queries::dashboard::bytes;
use crate::queries::parts::count;
use crate::queries::{Query, Select};
use crate::systems::Ask;

/// The median milliseconds of a query, whose answer must be the expected one.
pub fn checked_millis(client: &mut Client, query: &Query, expected: &Rows, repeats: Repeats) -> Result<f64> {
    let timing = client.time(query, repeats)?;
    answer::ensure_equal(query, &timing.rows, expected).map(|()| timing.median_seconds() * 1e3)
}

/// The count and the sum of `bytes` of some web events.
fn totals(select: &Select) -> Query {
    select.timeseries(&[count(), bytes()])
}
