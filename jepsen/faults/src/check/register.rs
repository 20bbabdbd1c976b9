//! One value that is written and read: a rule, or the version of an interval.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use porcupine_rs::{CheckResult, Model, Operation, check_operations_timeout};

use super::{Anomaly, Kind, broken};
use crate::history::{Call, Op, Outcome};

const SEARCH_TIME_MAX: Duration = Duration::from_secs(60);

#[derive(Clone)]
struct Register;

#[derive(Debug, Clone, Copy)]
enum Access {
    Write(u64),
    Read(u64),
}

impl Model for Register {
    type State = u64;
    type Op = Access;
    type Metadata = ();

    fn init() -> u64 {
        0
    }

    fn step(state: &u64, access: &Access) -> (bool, u64) {
        match *access {
            Access::Write(value) => (true, value),
            Access::Read(value) => (value == *state, *state),
        }
    }
}

pub fn check(ops: &[&Op]) -> Vec<Anomaly> {
    let written = |op: &Op| if let Call::Write(value) = op.call { Some(value) } else { None };
    let writes: HashMap<u64, &Op> = ops.iter().filter_map(|op| Some((written(op)?, *op))).collect();
    let (mut found, mut accesses, mut seen) = (Vec::new(), Vec::new(), HashSet::new());
    for op in ops.iter().filter(|op| op.outcome == Outcome::Ok) {
        let value = match &op.call {
            Call::Read(value) => *value,
            Call::List(listing) => match (&listing.batches().collect::<Vec<_>>()[..], &listing.broken[..]) {
                ([], []) => 0,
                (&[version], []) => version,
                (versions, others) => {
                    found.extend(broken(op, others));
                    found.push(Anomaly::of(Kind::Torn, op, format!("saw the versions {versions:?} whole")));
                    continue;
                }
            },
            _ => continue,
        };
        match writes.get(&value).filter(|write| Some(write.start) <= op.end).map(|write| write.outcome) {
            None if value != 0 => found.push(Anomaly::of(Kind::Invented, op, format!("saw {value}"))),
            Some(Outcome::Failed) => found.push(Anomaly::of(Kind::FailedButSeen, op, format!("saw {value}"))),
            _ if op.is_stale() => {}
            _ => {
                seen.insert(value);
                accesses.push((*op, Access::Read(value)));
            }
        }
    }
    // A write that is in doubt and was never read may as well not have happened, which keeps the search small.
    let certain =
        writes.iter().filter(|(value, write)| write.outcome == Outcome::Ok || seen.contains(*value));
    accesses.extend(certain.map(|(&value, &write)| (write, Access::Write(value))));
    found.extend(search(&accesses));
    found
}

fn search(accesses: &[(&Op, Access)]) -> Option<Anomaly> {
    // With every write, and the reads that had returned by a time.
    let verdict = |time: u64| {
        let known =
            accesses.iter().filter(|(op, access)| matches!(access, Access::Write(_)) || op.end <= Some(time));
        let operation = |&(op, access): &(&Op, Access)| Operation::<Register> {
            client_id: None,
            call_time: op.start as i64,
            return_time: op.succeeded().map_or(i64::MAX, |end| end as i64),
            op: access,
            metadata: None,
        };
        check_operations_timeout(&known.map(operation).collect::<Vec<_>>(), SEARCH_TIME_MAX)
    };
    let mut reads: Vec<_> = accesses.iter().filter(|(_, access)| matches!(access, Access::Read(_))).collect();
    reads.sort_by_key(|(op, _)| op.end);
    let is_explained = |(op, _): &&(&Op, Access)| verdict(op.end.unwrap_or_default()) == CheckResult::Ok;
    match verdict(u64::MAX) {
        CheckResult::Ok => None,
        CheckResult::Illegal => {
            let (op, access) = reads[reads.partition_point(is_explained).min(reads.len() - 1)];
            Some(Anomaly::of(
                Kind::NotLinearizable,
                op,
                format!("is the first that no order explains: {access:?}"),
            ))
        }
        CheckResult::Unknown => {
            Some(Anomaly::new(Kind::Inconclusive, "the search for an order took too long"))
        }
    }
}
