//! The thread that reads one supervisor's partitions on this node.
//!
//! Each round starts from the catalog and the tails alone. So a move, a restart, a command whose outcome is
//! unknown and a tail that was thrown away are all caught up with in the same way.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use dolmen_ingest::stream::Sizing;
use dolmen_metadata::{Command, Move, Run, StreamCommand, Supervisor};
use tokio::runtime::Handle;

use super::Supervisors;
use super::glance::Desk;
use super::lane::{Batch, Lane, Types};
use crate::Error;
use crate::kafka::{Client, KafkaSpec, Trouble};
use crate::realtime::{PARTS_MAX, Pace};
use crate::store::RETRY_AFTER;

/// Unless a batch is full, rounds are this far apart. Each costs a question to Kafka and a catalog write.
const ROUND_EVERY: Duration = Duration::from_millis(50);
/// Room and tails can change with nothing to wake the thread.
const IDLE_WAIT: Duration = Duration::from_millis(100);
const WAIT_FOR_ROOM: Duration = Duration::from_millis(5);
const BATCH_BYTES: std::ops::RangeInclusive<usize> = 64 << 10..=4 << 20;

/// What a thread is started with.
pub struct Context {
    pub of: Arc<Supervisors>,
    pub run: Run,
    pub desk: Arc<Desk>,
    pub runtime: Handle,
}

pub struct Reader<'a> {
    pub context: &'a Context,
    pub spec: &'a KafkaSpec,
    pub client: &'a Client,
    /// As the lanes last followed it.
    pub supervisor: Arc<Supervisor>,
    /// The partitions that this node owns.
    pub lanes: BTreeMap<u32, Lane>,
    /// When the topic was last found to be the right one. `None` if anything has been read since.
    pub checked_at: Option<Instant>,
    memory_bytes: usize,
    types: Types,
    next_round_at: Instant,
}

impl From<Error> for Trouble {
    fn from(error: Error) -> Self {
        Self::Other(error.to_string())
    }
}

impl Context {
    /// Returns once this node has no work in the run.
    pub fn work(self) {
        while let Some(supervisor) = self.supervisor() {
            if let Err(trouble) = self.connect_and_read(supervisor) {
                self.desk.complain(&trouble);
                sleep(RETRY_AFTER);
            }
            self.desk.set_client(None);
        }
    }

    fn supervisor(&self) -> Option<Arc<Supervisor>> {
        let catalog = self.of.store.latest();
        catalog.running(&self.run).filter(|supervisor| self.of.has_work(&catalog, supervisor)).cloned()
    }

    /// A client's memory is fixed, so the share changes in few and large steps.
    fn memory_bytes(&self) -> usize {
        self.of.memory_bytes / self.of.store.latest().supervisors().count().next_power_of_two()
    }

    fn connect_and_read(&self, supervisor: Arc<Supervisor>) -> Result<(), Trouble> {
        let spec =
            KafkaSpec::from_stored(&supervisor.spec.json, &supervisor.spec.secrets.0).map_err(Error::from)?;
        let memory_bytes = self.memory_bytes();
        let client = Arc::new(Client::new(&spec, memory_bytes / 2)?);
        self.desk.set_client(Some(client.clone()));
        let (lanes, checked_at, types) = Default::default();
        let (spec, client, next_round_at) = (&spec, &*client, Instant::now());
        let mut reader = Reader {
            context: self,
            spec,
            client,
            supervisor,
            lanes,
            checked_at,
            memory_bytes,
            types,
            next_round_at,
        };
        while reader.follow() && self.memory_bytes() == memory_bytes {
            if let Err(trouble) = reader.round() {
                self.desk.complain(&trouble);
                sleep(RETRY_AFTER);
            }
        }
        Ok(())
    }

    /// Waits for work that needs the runtime. It runs there, as this thread may outlast that.
    pub fn wait<T: Send + 'static, Work>(
        &self,
        work: impl FnOnce(Arc<Supervisors>) -> Work,
    ) -> Result<T, Error>
    where
        Work: Future<Output = Result<T, Error>> + Send + 'static,
    {
        futures::executor::block_on(self.runtime.spawn(work(self.of.clone())))?
    }

    /// A refusal means that the catalog has moved on, which the next round sees.
    pub fn write(&self, command: StreamCommand) -> Result<(), Error> {
        self.wait(|of| async move { of.store.write(Command::Stream(command)).await.map(drop) })
    }
}

impl Reader<'_> {
    /// Brings the lanes up to the catalog, and tells whether there is still work.
    pub fn follow(&mut self) -> bool {
        let Context { of, run, .. } = self.context;
        let Some(supervisor) = self.context.supervisor() else {
            self.lanes.clear();
            return false;
        };
        let (mut earlier, pace) = (std::mem::take(&mut self.lanes), self.pace());
        for (&number, partition) in
            supervisor.partitions.iter().filter(|(_, it)| it.owners.contains(&of.links.own_id()))
        {
            let (tail, partition) = (of.tail(run, &supervisor, number), partition.clone());
            tail.set_pace(pace);
            tail.resume(partition.published);
            let lane = match earlier.remove(&number) {
                Some(lane) => Lane { tail, partition, ..lane },
                None => Lane::new(tail, partition),
            };
            self.lanes.insert(number, lane);
        }
        self.supervisor = supervisor;
        true
    }

    fn pace(&self) -> Pace {
        let (spec, own) = (self.spec, self.context.of.realtime.pace);
        Pace {
            persist_rows: spec.persist_rows.unwrap_or(own.persist_rows),
            persist_bytes: spec.persist_bytes.map_or(own.persist_bytes, |bytes| bytes as usize),
            persist_every: spec.persist_period.unwrap_or(own.persist_every),
            handoff_rows: spec.handoff_rows.unwrap_or(own.handoff_rows),
            handoff_every: spec.handoff_period.unwrap_or(own.handoff_every),
            sizing: spec.segment_rows_max.map_or(own.sizing, |segment_rows_max| Sizing { segment_rows_max }),
        }
    }

    fn round(&mut self) -> Result<(), Trouble> {
        if !self.check_topic()? {
            sleep(RETRY_AFTER);
            return Ok(());
        }
        self.release();
        let advanced = self.advance();
        self.release();
        // With no quorum there may still be visible messages to catch up with.
        self.gather()?;
        Ok(advanced?)
    }

    fn release(&mut self) {
        self.follow();
        let (own_id, is_reading) = (self.context.of.links.own_id(), self.supervisor.is_reading());
        for lane in self.lanes.values_mut() {
            lane.release(is_reading && lane.partition.owners.first() == Some(&own_id));
        }
    }

    /// Makes all that is held visible, in one command.
    fn advance(&mut self) -> Result<(), Error> {
        let refusal = self.hold_to_bad_row_limit();
        let Context { of, run, .. } = self.context;
        let to_move = |(&partition, lane): (&u32, &Lane)| {
            lane.held
                .as_ref()
                .map(|held| (Move { partition, from: held.from, to: held.to }, held.report.records()))
        };
        let moves: Vec<_> = self.lanes.iter().filter_map(to_move).collect();
        if !moves.is_empty() {
            self.context.write(StreamCommand::Advance(run.clone(), of.links.own_id(), moves))?;
        }
        refusal.map_or(Ok(()), |reason| self.halt(reason))
    }

    /// Drops what would pass `maxParseExceptions`, to be read again up to the message that passes it.
    /// Once that message is all there is, it gives the reason to halt. So a mended spec still gets it.
    fn hold_to_bad_row_limit(&mut self) -> Option<String> {
        let count = |lane: &Lane| lane.held.as_ref().map_or(0, |held| held.report.bad_row_count());
        let limit = self.spec.bad_rows_max.filter(|_| self.lanes.values().any(|lane| count(lane) > 0))?;
        let published = self.supervisor.report.bad_row_count() - self.supervisor.earlier_bad_rows;
        let unpublished =
            self.lanes.values().map(|it| it.tail.report(it.partition.published).bad_row_count());
        let (mut allowed, mut reason) = (limit.saturating_sub(published + unpublished.sum::<u64>()), None);
        for (number, lane) in &mut self.lanes {
            let Some(held) = lane.held.take_if(|held| held.report.bad_row_count() > allowed) else {
                allowed -= count(lane);
                continue;
            };
            // Only the first bad rows are listed, so this may take several rounds.
            let row = held.report.bad_rows.iter().take(allowed as usize + 1).next_back();
            let (offset, cause) = row.map_or((held.from, ""), |row| (row.line, row.cause.as_str()));
            lane.fence = Some(offset.max(held.from + 1));
            if held.to == held.from + 1 {
                reason = Some(format!(
                    "the message at offset {offset} of partition {number} passes maxParseExceptions, which is \
                     {limit}: {cause}; post a spec that can read it or has a higher limit, or pass it with resetOffsets"
                ));
            }
        }
        reason
    }

    /// Why nothing more should be made visible, though the supervisor reads.
    fn obstacle(&self) -> Option<&'static str> {
        let is_piled = |lane: &Lane| lane.tail.backlog(lane.partition.published).parts >= 2 * PARTS_MAX;
        if self.lanes.is_empty() || !self.supervisor.is_reading() {
            None
        } else if self.context.of.realtime.is_disk_full() {
            Some("reading is paused, as the disk is nearly full; free some of it, or lower --disk-reserve")
        } else {
            self.lanes.values().any(is_piled).then_some("reading is paused until a handoff succeeds")
        }
    }

    /// Reads until a batch is full or the next round is due. With nothing to read, it waits a while.
    fn gather(&mut self) -> Result<(), Trouble> {
        let Context { of, desk, .. } = self.context;
        // Persisting soon makes room, so even catching up waits for it.
        if !of.realtime.has_room() {
            sleep(WAIT_FOR_ROOM);
            return Ok(());
        }
        let obstacle = self.obstacle();
        desk.set_obstacle(obstacle);
        let is_reading = self.supervisor.is_reading();
        let may_read_ahead = is_reading
            && obstacle.is_none()
            && !of.is_leaving(&of.store.latest())
            && self.lanes.values().all(|lane| lane.held.is_none());
        let mut batches = Vec::new();
        for (&number, lane) in &mut self.lanes {
            match lane.next(may_read_ahead && lane.partition.owners.first() == Some(&of.links.own_id())) {
                Some(offsets) => batches.push(Batch::new(number, lane, self.spec, offsets)),
                None if is_reading => {}
                None => lane.cursor = None,
            }
        }

        // A batch is held as it is built, and again as it is stored.
        let bytes_max = (self.memory_bytes / 4).clamp(*BATCH_BYTES.start(), *BATCH_BYTES.end());
        let turn_bytes = bytes_max / 4 / batches.len().max(1);
        loop {
            batches.iter_mut().for_each(|batch| batch.fill(self.client, turn_bytes, bytes_max));
            let is_idle = batches.iter().all(Batch::is_empty);
            let is_full = batches.iter().any(|it| it.is_full)
                || batches.iter().map(Batch::bytes).sum::<usize>() >= bytes_max;
            let wait = if is_idle {
                IDLE_WAIT
            } else {
                self.next_round_at.saturating_duration_since(Instant::now())
            };
            if !is_idle && (is_full || wait.is_zero()) {
                (self.checked_at, self.next_round_at) = (None, Instant::now() + ROUND_EVERY);
                break;
            }
            if let Err(trouble) = self.client.tend(wait) {
                // One broker's failure may not matter. If it does, a check of the topic fails too.
                desk.note(&trouble.to_string());
            }
            if is_idle {
                break;
            }
        }

        let mut missing = BTreeMap::new();
        for batch in batches {
            let (number, from) = (batch.number, batch.from);
            match batch.finish(&mut self.types) {
                Ok(()) => {}
                Err(Trouble::OutOfRange(_)) => _ = missing.insert(number, from),
                Err(trouble) => desk.complain(&trouble),
            }
        }
        if missing.is_empty() { Ok(()) } else { self.face_loss(missing) }
    }
}
