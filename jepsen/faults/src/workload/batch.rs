//! A batch of events that spans several segments, and the query that tells how often each is there.

use serde_json::{Value, json};

use super::Clients;
use crate::history::{Call, Listing, Op, Workload};

/// Each event has one byte of a sum to itself.
const EVENTS: usize = 6;
pub const DAYS: &str = "2024-01-01/2024-01-04";

pub fn lines(batch: u64) -> String {
    let event = |item: usize| {
        let time = format!("2024-01-0{}T{:02}:00Z", 1 + item % 3, batch % 24);
        format!("{}\n", json!({"ts": time, "batch": batch, "tally": 1_u64 << (8 * item)}))
    };
    (0..EVENTS).map(event).collect()
}

pub fn schema(workload: Workload) -> Value {
    json!({
        "dataSource": workload.name(),
        "timestampSpec": {"column": "ts", "format": "iso"},
        "dimensionsSpec": {"dimensions": [{"type": "long", "name": "batch"}, {"type": "long", "name": "tally"}]},
        "granularitySpec": {"segmentGranularity": "day", "rollup": false, "intervals": [DAYS]},
    })
}

impl Clients<'_> {
    pub(super) fn list(&self, workload: Workload, machine: usize) -> Op {
        let query = json!({
            "queryType": "groupBy", "dataSource": workload.name(), "intervals": DAYS, "granularity": "all",
            "dimensions": [{"type": "default", "dimension": "batch", "outputType": "LONG"}],
            "aggregations": [{"type": "longSum", "name": "tally", "fieldName": "tally"}],
            // A cached result would hide a segment that cannot be read.
            "context": {"useCache": machine.is_multiple_of(2)},
        });
        self.history.record(workload, Some(machine), Call::List(Listing::default()), |op| {
            if let Some(answer) = op.settle(self.api.post(machine, "/druid/v2", &query), |_| true) {
                op.call = Call::List(Listing { is_stale: answer.is_stale, ..read(&answer.body) });
            }
        })
    }
}

/// What cannot be read shows as a broken batch 0.
fn read(rows: &Value) -> Listing {
    let field = |row: &Value, name| row["event"][name].as_u64().unwrap_or_default();
    let rows = rows.as_array().map_or(std::slice::from_ref(rows), Vec::as_slice);
    let mut tallies: Vec<_> = rows.iter().map(|row| (field(row, "batch"), field(row, "tally"))).collect();
    tallies.sort_unstable();
    let mut listing = Listing::default();
    for (batch, tally) in tallies {
        let times = tally.to_le_bytes();
        match times[..EVENTS] == [1; EVENTS] && tally >> (8 * EVENTS) == 0 {
            true => listing.add_whole(batch),
            false => listing.broken.push((batch, times[..EVENTS].into())),
        }
    }
    listing
}
