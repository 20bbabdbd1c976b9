//! Reading one partition in order.
//!
//! Offsets have holes: transaction markers, aborted messages and what compaction removed. A hole is
//! known for one only when a later message, or the partition's end, arrives with no error before it.
//! After an error librdkafka goes on past the batch that it could not read, so the cursor throws
//! away all that follows and fetches again from the last offset that it is sure of.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::types::RDKafkaErrorCode;

use super::client::{Fetcher, Shared};
use super::native::{Fetch, Fetched};
use super::{Message, Trouble};

const RETRY_PAUSE: Duration = Duration::from_millis(500);

/// A place in a partition.
pub struct Cursor {
    state: State,
    fetcher: Fetcher,
    shared: Arc<Shared>,
    partition: u32,
    /// Nothing below this is left to give. It may be past the reader's limit, which `position` is not.
    cleared: u64,
    position: u64,
}

enum State {
    Idle,
    Fetching(Fetch),
    Failed { trouble: Trouble, retry_at: Option<Instant> },
}

impl Cursor {
    pub(super) fn new(shared: Arc<Shared>, fetcher: Fetcher, partition: u32, from: u64) -> Self {
        Self { state: State::Idle, fetcher, shared, partition, cleared: from, position: from }
    }

    /// Gives `take` the committed messages that have a payload and an offset below `before`, in order,
    /// until it returns false or none is ready. The message to which it says false has been given.
    ///
    /// It never waits for a broker. A call that fails has given nothing and has not moved. Later calls
    /// try again, unless the offset is out of range or the topic has been replaced.
    pub fn read(&mut self, before: u64, take: &mut dyn FnMut(Message<'_>) -> bool) -> Result<(), Trouble> {
        self.follow_the_client();
        self.start_if_due();
        let from = self.position;
        self.drain(before, take);
        self.position = from.max(self.cleared.min(before));
        match &self.state {
            State::Failed { trouble, .. } if self.position == from => return Err(trouble.clone()),
            State::Failed { .. } => self.shared.bell.ring(),
            _ => {}
        }
        Ok(())
    }

    /// Every message below this has been given, or is a gap, a marker, a tombstone or aborted. It never
    /// falls, never moves past `before`, and reaches `before` once nothing below that is left.
    pub fn position(&self) -> u64 {
        self.position
    }

    fn follow_the_client(&mut self) {
        let is_new = |latest: &&Fetcher| !Arc::ptr_eq(&latest.handle, &self.fetcher.handle);
        let Some(latest) = self.shared.fetcher.lock().as_ref().filter(is_new).cloned() else { return };
        let (old, new) = (&self.fetcher.identity, &latest.identity);
        if old.cluster != new.cluster || (old.topic != new.topic && !old.topic.is_empty()) {
            let text =
                format!("the Kafka topic {:?} has been replaced by another of its name", self.shared.topic);
            self.state = State::Failed { trouble: Trouble::NoTopic(text), retry_at: None };
        } else if matches!(self.state, State::Fetching(_)) {
            self.state = State::Idle;
        }
        self.fetcher = latest;
    }

    fn start_if_due(&mut self) {
        match self.state {
            State::Idle => {}
            State::Failed { retry_at: Some(time), .. } if time <= Instant::now() => {}
            _ => return,
        }
        // librdkafka takes negative numbers for commands.
        let started = match (self.partition.try_into(), self.cleared.try_into()) {
            (Ok(partition), Ok(offset)) => {
                Fetch::start(&self.fetcher.handle, &self.shared.topic, partition, offset, &self.shared.bell)
            }
            _ => Err(RDKafkaErrorCode::OffsetOutOfRange.into()),
        };
        match started {
            Ok(fetch) => self.state = State::Fetching(fetch),
            Err(failure) => self.fail(self.shared.trouble(Some(self.partition), failure)),
        }
    }

    fn drain(&mut self, before: u64, take: &mut dyn FnMut(Message<'_>) -> bool) {
        let State::Fetching(fetch) = &mut self.state else { return };
        while self.cleared < before {
            let mut wants_more = true;
            let next = match fetch.peek() {
                None => return,
                Some(Fetched::Message(message)) if message.offset >= before => {
                    self.cleared = message.offset;
                    return;
                }
                Some(Fetched::Message(message)) => {
                    wants_more = message.offset < self.cleared || take(message);
                    message.offset + 1
                }
                Some(Fetched::Tombstone(offset)) => offset + 1,
                Some(Fetched::End(offset)) => offset,
                Some(Fetched::Failure(failure)) => {
                    return self.fail(self.shared.trouble(Some(self.partition), failure));
                }
            };
            fetch.pop();
            self.cleared = self.cleared.max(next);
            if !wants_more {
                // The queue rings only as it stops being empty.
                return self.shared.bell.ring();
            }
        }
    }

    fn fail(&mut self, trouble: Trouble) {
        // A log that was cut short may grow past the offset again, with other messages.
        let is_final = matches!(trouble, Trouble::OutOfRange(_));
        self.state = State::Failed { trouble, retry_at: (!is_final).then(|| Instant::now() + RETRY_PAUSE) };
    }
}
