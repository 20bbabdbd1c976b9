//! Every call of every client, on the harness's one clock.

use std::time::Instant;

use parking_lot::{Mutex, MutexGuard};
use serde::Serialize;

/// Microseconds since the run began.
pub type Time = u64;

/// A kind of client, with a data source of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Workload {
    /// Pushes batches of events, with retries, and lists them.
    Set,
    /// The same through a Kafka broker.
    Kafka,
    /// Writes and reads a rule.
    Register,
    /// Replaces an interval, compacts it, and lists it.
    Swap,
}

impl Workload {
    /// Every one.
    pub const ALL: [Self; 4] = [Self::Set, Self::Kafka, Self::Register, Self::Swap];

    /// Its name, and that of its data source.
    pub fn name(self) -> &'static str {
        ["set", "kafka", "register", "swap"][self as usize]
    }
}

#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Call {
    /// One attempt to add a batch. Those of one lane are stored in one order.
    Add {
        batch: u64,
        lane: u32,
        is_duplicate: bool,
    },
    /// A query of the batches that are there.
    List(Listing),
    /// Each value is written once, and none is 0.
    Write(u64),
    Read(u64),
    /// A request that should change no answer.
    Stir(String),
}

#[derive(Debug, Clone, Default, PartialEq, Serialize)]
pub struct Listing {
    /// The first and last of each run of batches that have each of their events once.
    pub whole: Vec<(u64, u64)>,
    /// The others, with how often each of their events is there.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub broken: Vec<(u64, Vec<u8>)>,
    pub is_stale: bool,
}

impl Listing {
    /// The batches must come in order.
    pub fn add_whole(&mut self, batch: u64) {
        match self.whole.last_mut() {
            Some((_, last)) if *last + 1 == batch => *last = batch,
            _ => self.whole.push((batch, batch)),
        }
    }

    pub fn batches(&self) -> impl Iterator<Item = u64> {
        self.whole.iter().flat_map(|&(first, last)| first..=last)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    Ok,
    /// It has had no effect, and never will.
    Failed,
    Unknown,
}

#[derive(Debug, Clone, Serialize)]
pub struct Op {
    pub workload: Workload,
    /// The machine that was asked. None is for a message to Kafka.
    pub machine: Option<usize>,
    pub start: Time,
    /// `None` until it returns.
    pub end: Option<Time>,
    pub call: Call,
    pub outcome: Outcome,
    /// Of HTTP.
    pub status: Option<u16>,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub error: String,
}

impl Op {
    /// When it returned, if it succeeded.
    pub fn succeeded(&self) -> Option<Time> {
        self.end.filter(|_| self.outcome == Outcome::Ok)
    }

    pub fn is_write(&self) -> bool {
        matches!(self.call, Call::Add { .. } | Call::Write(_))
    }

    pub fn is_stale(&self) -> bool {
        matches!(self.call, Call::List(Listing { is_stale: true, .. }))
    }

    pub fn is_fresh_read(&self) -> bool {
        matches!(self.call, Call::List(_) | Call::Read(_)) && !self.is_stale()
    }
}

pub struct History {
    began: Instant,
    ops: Mutex<Vec<Op>>,
}

impl History {
    pub fn new() -> Self {
        Self { began: Instant::now(), ops: Mutex::default() }
    }

    pub fn now(&self) -> Time {
        self.began.elapsed().as_micros() as Time
    }

    /// In the order in which they started. Those under way are unknown.
    pub fn ops(&self) -> MutexGuard<'_, Vec<Op>> {
        self.ops.lock()
    }

    /// Records a call before `make` makes it, and then what that has filled in.
    pub fn record(
        &self,
        workload: Workload,
        machine: Option<usize>,
        call: Call,
        make: impl FnOnce(&mut Op),
    ) -> Op {
        let mut ops = self.ops();
        let (place, start, outcome, error) = (ops.len(), self.now(), Outcome::Unknown, String::new());
        let mut op = Op { workload, machine, start, end: None, call, outcome, status: None, error };
        ops.push(op.clone());
        drop(ops);
        make(&mut op);
        op.end = Some(self.now());
        self.ops()[place] = op.clone();
        op
    }

    /// Whether any call that started since a time meets a condition.
    pub fn has_since(&self, time: Time, holds: impl Fn(&Op) -> bool) -> bool {
        let ops = self.ops();
        ops[ops.partition_point(|op| op.start < time)..].iter().any(holds)
    }
}
