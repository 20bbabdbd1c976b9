//! The clients. Each machine has its own, so that one that hangs holds up no other's.

mod batch;
mod kafka;
mod register;
mod set;
mod swap;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::{Scope, sleep};
use std::time::Duration;

use anyhow::Result;
use dolmen_jepsen::Kafka;
use fastrand::Rng;
pub use kafka::{PARTITIONS, Topic, set_suspended};

use crate::history::{History, Op, Outcome, Workload};
use crate::world::{Answer, Api, MACHINES, NoAnswer};

pub struct Clients<'a> {
    pub api: &'a Api,
    pub history: &'a History,
    pub topic: Option<Topic>,
    next_number: AtomicU64,
    is_stopping: AtomicBool,
}

/// One client's turn, at its machine.
type Turn = fn(&Clients<'_>, usize, &mut Rng);

impl<'a> Clients<'a> {
    pub fn new(api: &'a Api, history: &'a History, workloads: &[Workload], random: &mut Rng) -> Result<Self> {
        let topic = workloads.contains(&Workload::Kafka).then(|| Topic::new(Kafka::shared()?, api, random));
        Ok(Self { api, history, topic: topic.transpose()?, next_number: 1.into(), is_stopping: false.into() })
    }

    /// They run until they are [stopped](Self::stop).
    pub fn start<'scope>(
        &'scope self,
        scope: &'scope Scope<'scope, '_>,
        workloads: &[Workload],
        random: &mut Rng,
    ) {
        for workload in workloads {
            // Each with its mean pause, in milliseconds.
            let turns: &[(Turn, u64)] = match workload {
                Workload::Set => {
                    &[(set::push, 80), (|it, at, _| _ = it.list(Workload::Set, at), 150), (set::stir, 10_000)]
                }
                Workload::Kafka => &[
                    (kafka::produce, 150),
                    (|it, at, _| _ = it.list(Workload::Kafka, at), 200),
                    (kafka::stir, 20_000),
                ],
                Workload::Register => &[(register::write, 200), (register::read, 100)],
                Workload::Swap => &[
                    (swap::replace, 1500),
                    (|it, at, _| _ = it.list(Workload::Swap, at), 150),
                    (swap::compact, 2000),
                ],
            };
            for (machine, &(turn, pause)) in
                (0..MACHINES).flat_map(|it| turns.iter().map(move |turn| (it, turn)))
            {
                let mut random = random.fork();
                scope.spawn(move || {
                    while self.rest(random.u64(..=2 * pause)) {
                        if self.api.members().contains(&machine) {
                            turn(self, machine, &mut random);
                        }
                    }
                });
            }
        }
    }

    pub fn stop(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
    }

    /// Tells whether to go on.
    fn rest(&self, millis: u64) -> bool {
        const NAP_MILLIS: u64 = 100;
        let goes_on = || !self.is_stopping.load(Ordering::Relaxed);
        let naps = (0..millis).step_by(NAP_MILLIS as usize).map(|slept| NAP_MILLIS.min(millis - slept));
        naps.take_while(|_| goes_on()).for_each(|nap| sleep(Duration::from_millis(nap)));
        goes_on()
    }

    /// Reads what a workload has written, once.
    pub fn observe(&self, workload: Workload, machine: usize) -> Op {
        match workload {
            Workload::Register => self.read_rule(machine),
            _ => self.list(workload, machine),
        }
    }

    /// One that has not been given out, and is not 0.
    fn number(&self) -> u64 {
        self.next_number.fetch_add(1, Ordering::Relaxed)
    }

    fn any_member(&self, random: &mut Rng) -> usize {
        random.choice(self.api.members()).unwrap_or_default()
    }
}

impl Op {
    /// Notes how a request ended, and gives back its answer if that is a success. Any other is a failure only
    /// if it `is_certain`.
    fn settle(
        &mut self,
        answer: Result<Answer, NoAnswer>,
        is_certain: impl Fn(&Answer) -> bool,
    ) -> Option<Answer> {
        self.status = answer.as_ref().ok().map(|answer| answer.status);
        let (has_failed, error) = match answer {
            Ok(answer) if answer.status == 200 => {
                self.outcome = Outcome::Ok;
                return Some(answer);
            }
            Ok(answer) => (is_certain(&answer), answer.message()),
            Err(NoAnswer { was_sent, cause }) => (!was_sent || !self.is_write(), cause),
        };
        (self.outcome, self.error) = (if has_failed { Outcome::Failed } else { Outcome::Unknown }, error);
        None
    }
}
