//! Finds what is impossible in a history. It can be one that is still being made.

mod register;
mod set;
#[cfg(test)]
mod tests;

use std::fmt;

use serde::Serialize;

use crate::history::{Call, Op, Workload};

/// One cause shows in many calls, so only the first few of a kind are told.
const TOLD_OF_A_KIND: usize = 3;

/// A way to break a promise, or to fail as a test.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub enum Kind {
    /// A fresh answer lacks an acknowledged batch (P1, P3).
    Missing,
    /// A fresh answer lacks a batch that an earlier answer had (P3).
    WentBack,
    /// An answer has a batch, and lacks one from before it (P4).
    Gap,
    /// An event counts more than once, or a key was taken as new twice (P2).
    Doubled,
    /// An answer has part of a batch (P2), or not exactly one version (P4).
    Torn,
    /// An answer has what nobody wrote.
    Invented,
    /// An answer has what was said to have failed.
    FailedButSeen,
    /// No order of the calls explains their results (P3).
    NotLinearizable,
    /// A sound request was answered as a bad one.
    Refused,
    /// Calls did not go on with one node down, or did not fail quickly without a quorum (P6).
    Unavailable,
    /// The cluster did not mend itself in time (P7).
    NotConverged,
    /// A node ended, panicked or gave up its store with no good reason.
    Crashed,
    /// Too little happened for the run to prove anything.
    Inconclusive,
}

/// Something that must not happen.
#[derive(Debug, Clone, Serialize)]
pub struct Anomaly {
    /// Which promise it breaks.
    pub kind: Kind,
    /// What was seen, and when.
    pub text: String,
}

impl Anomaly {
    pub(crate) fn new(kind: Kind, text: impl Into<String>) -> Self {
        Self { kind, text: text.into() }
    }

    fn of(kind: Kind, op: &Op, what: impl fmt::Display) -> Self {
        let (name, seconds) = (op.workload.name(), op.start as f64 / 1e6);
        let machine = op.machine.map_or_else(String::new, |machine| format!(" to machine {machine}"));
        Self::new(kind, format!("{name}: the call{machine} at {seconds:.3} s {what}"))
    }
}

impl fmt::Display for Anomaly {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:?}: {}", self.kind, self.text)
    }
}

impl std::error::Error for Anomaly {}

/// The calls must be in the order in which they started.
pub fn check(ops: &[Op]) -> Vec<Anomaly> {
    let of = |workload| ops.iter().filter(|op| op.workload == workload).collect::<Vec<_>>();
    let mut found = set::check(&of(Workload::Set), set::Freshness::OnceAcknowledged);
    found.extend(set::check(&of(Workload::Kafka), set::Freshness::OnceSeen));
    found.extend(register::check(&of(Workload::Register)));
    found.extend(register::check(&of(Workload::Swap)));
    let is_refused = |op: &&Op| {
        !matches!(op.call, Call::Stir(_)) && op.status.is_some_and(|it| (400..500).contains(&it) && it != 429)
    };
    found.extend(
        ops.iter().filter(is_refused).map(|op| Anomaly::of(Kind::Refused, op, format!("got: {}", op.error))),
    );
    found.sort_by_key(|anomaly| anomaly.kind);
    found
        .chunk_by(|a, b| a.kind == b.kind)
        .flat_map(|alike| alike.iter().take(TOLD_OF_A_KIND))
        .cloned()
        .collect()
}

/// A listing's batches that are not whole.
fn broken<'a>(op: &'a Op, broken: &'a [(u64, Vec<u8>)]) -> impl Iterator<Item = Anomaly> + 'a {
    broken.iter().map(|(batch, times)| {
        let kind = if times.iter().any(|&times| times > 1) { Kind::Doubled } else { Kind::Torn };
        Anomaly::of(kind, op, format!("saw the events of batch {batch} {times:?} times"))
    })
}
