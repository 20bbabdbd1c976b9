//! The systems that are compared. Each loads the same file, may use every core, and is timed while no other
//! works.

pub mod clickhouse;
pub mod dolmen;
mod driver;
pub mod druid;
pub mod duckdb;

use std::time::Instant;

use anyhow::Result;
use dolmen_jepsen::Client;
use serde::{Deserialize, Serialize};

use crate::answer::{self, Rows};
use crate::measure::{Load, Repeats, Timing};
use crate::queries::Query;

pub const DOLMEN: &str = "Dolmen";
pub const DUCKDB: &str = "DuckDB";
pub const CLICKHOUSE: &str = "ClickHouse";
pub const DRUID: &str = "Druid";

/// Something that answers queries.
pub trait Ask {
    /// The answer, and the seconds from sending the query until all of that was held.
    fn ask(&mut self, query: &Query) -> Result<(f64, Rows)>;

    fn time(&mut self, query: &Query, repeats: Repeats) -> Result<Timing> {
        repeats.time(|| self.ask(query))
    }
}

impl Ask for Client {
    fn ask(&mut self, query: &Query) -> Result<(f64, Rows)> {
        let start = Instant::now();
        let answer = self.query(&query.native)?;
        Ok((start.elapsed().as_secs_f64(), answer::from_native(query, &answer)?))
    }
}

/// What one system made of one suite.
#[derive(Serialize, Deserialize)]
pub struct Run {
    pub system: String,
    pub version: String,
    pub load: Load,
    /// For each query, its times or why it failed.
    pub outcomes: Vec<Result<Timing, String>>,
}

impl Run {
    pub fn new(system: &str, version: &str, load: Load) -> Self {
        progress!("{system} loaded {} MB in {:.1} s.", load.bytes_on_disk / 1_000_000, load.seconds);
        Self { system: system.into(), version: version.into(), load, outcomes: Vec::new() }
    }

    pub fn time(mut self, asked: &mut impl Ask, queries: &[Query], repeats: Repeats) -> Self {
        for query in queries {
            let outcome = asked.time(query, repeats).map_err(|error| format!("{error:#}"));
            match &outcome {
                Ok(it) => progress!("{}, {}: {:.2} ms", self.system, query.name, it.median_seconds() * 1e3),
                Err(error) => progress!("{}, {}: {error}", self.system, query.name),
            }
            self.outcomes.push(outcome);
        }
        self
    }

    /// Marks the answers that differ. Gives a line for each of those that may not, and each failure of
    /// Dolmen's.
    pub fn check(&mut self, queries: &[Query], expected: &[Rows]) -> Vec<String> {
        let (system, mut faults) = (&*self.system, Vec::new());
        for ((query, expected), outcome) in queries.iter().zip(expected).zip(&mut self.outcomes) {
            let fault = match outcome {
                Ok(timing) => {
                    timing.difference = answer::difference(&timing.rows, expected);
                    timing.difference.as_ref().filter(|_| !may_differ(system, query))
                }
                Err(error) => (system == DOLMEN).then_some(&*error),
            };
            faults.extend(fault.map(|fault| format!("{system}, {}: {fault}", query.name)));
        }
        faults
    }

    /// The median time of a query that did not fail.
    pub fn seconds(&self, query: usize) -> Option<f64> {
        self.outcomes.get(query)?.as_ref().ok().map(Timing::median_seconds)
    }
}

/// Druid's topN is approximate as it ships, and a peer's sketch need not be as close as Dolmen's must.
pub fn may_differ(system: &str, query: &Query) -> bool {
    system != DOLMEN && query.bounds.is_some() || system == DRUID && query.native["queryType"] == "topN"
}

#[cfg(test)]
pub mod tests {
    use super::*;
    use crate::queries::tpch;

    /// Each query takes that many milliseconds and gives the number 1, or fails.
    pub fn run(system: &str, millis: &[Option<f64>]) -> Run {
        let timing = |ms| Timing { seconds: vec![ms / 1e3], rows: vec![vec![1.into()]], ..Timing::default() };
        let outcomes = millis.iter().map(|ms| ms.map(timing).ok_or("out of memory".into())).collect();
        Run { outcomes, ..Run::new(system, "1", Load { seconds: 1.0, bytes_on_disk: 1 }) }
    }

    #[test]
    fn only_a_peer_may_fail_and_only_druids_top_n_may_differ() {
        let queries = &tpch::all()[3..6];
        let check = |system| {
            let mut run = run(system, &[None, Some(1.0), Some(1.0)]);
            let faults = run.check(queries, &vec![vec![vec![2.into()]]; 3]);
            assert!(run.outcomes[2].as_ref().unwrap().difference.is_some());
            faults
        };
        assert_eq!(check(DRUID), ["Druid, sum_all_filter: row 1 is [1], not [2]"]);
        assert_eq!([check(CLICKHOUSE).len(), check(DOLMEN).len()], [2, 3]);
    }
}
