//! Kafka supervisors, and their offsets.
//!
//! A change waits until all that queries have seen is in segments. So no event is shown under one
//! spec and then read again under another, and none vanishes when a supervisor stops.

use std::collections::BTreeMap;
use std::sync::Arc;

use dolmen_model::text::quote;

use super::Catalog;
use crate::{Change, Move, Partition, Refusal, Report, Run, Supervisor, SupervisorSpec, Topic};

/// Each takes about seven threads on a node that reads for it.
const SUPERVISORS_MAX: usize = 128;
const PENDING_MAX: usize = 16;
const SKIPS_KEPT: usize = 20;

impl Supervisor {
    fn new(spec: SupervisorSpec) -> Self {
        let (pending, partitions, report, skipped) = Default::default();
        Self {
            spec,
            generation: 0,
            terminated: false,
            pending,
            halted: None,
            topic: None,
            partitions,
            report,
            earlier_bad_rows: 0,
            skipped,
            vanished: 0,
        }
    }

    /// What it will be once its pending changes are made, but for its offsets.
    pub fn as_asked(&self) -> Self {
        let mut changed = self.clone();
        changed.carry_out_pending();
        changed
    }

    fn carry_out_pending(&mut self) {
        for change in std::mem::take(&mut self.pending) {
            self.carry_out(change);
            (self.halted, self.earlier_bad_rows) = (None, self.report.bad_row_count());
        }
    }

    /// Takes back all that is visible and not published.
    pub(super) fn rewind(&mut self) {
        let at = |(&number, it): (&u32, &Partition)| (number, Partition::at(it.published));
        self.partitions = self.partitions.iter().map(at).collect();
    }

    fn carry_out(&mut self, change: Change) {
        match change {
            Change::Spec(spec) => (self.spec, self.terminated) = (spec, false),
            Change::Suspend(suspended) => self.spec.suspended = suspended,
            Change::Reset => (self.topic, self.partitions) = Default::default(),
            Change::Offsets(offsets) => {
                self.partitions.extend(offsets.into_iter().map(|(number, it)| (number, Partition::at(it))));
            }
            Change::Skip(offsets) => {
                for (partition, to) in offsets {
                    if let Some(own) = self.partitions.get_mut(&partition).filter(|own| own.published < to) {
                        self.skipped.push(Move { partition, from: own.published, to });
                        *own = Partition::at(to);
                    }
                }
                self.skipped.drain(..self.skipped.len().saturating_sub(SKIPS_KEPT));
            }
            Change::Terminate => (self.terminated, self.spec.secrets) = (true, Default::default()),
        }
    }
}

impl Partition {
    fn at(offset: u64) -> Self {
        Self { published: offset, visible: offset, ..Self::default() }
    }
}

impl Catalog {
    /// A supervisor, unless it has been terminated.
    pub fn supervisor(&self, id: &str) -> Option<&Arc<Supervisor>> {
        self.supervisors.get(id).filter(|supervisor| !supervisor.terminated)
    }

    /// The supervisors that have not been terminated, by id.
    pub fn supervisors(&self) -> impl Iterator<Item = (Run, &Arc<Supervisor>)> {
        let living = self.supervisors.iter().filter(|(_, supervisor)| !supervisor.terminated);
        living.map(|(id, it)| (Run { id: id.clone(), generation: it.generation }, it))
    }

    /// A supervisor, unless it has been changed since `run` began.
    pub fn running(&self, run: &Run) -> Option<&Arc<Supervisor>> {
        self.supervisor(&run.id).filter(|supervisor| supervisor.generation == run.generation)
    }

    /// The catalog without its passwords and keys, for a copy that leaves the nodes.
    pub fn without_secrets(mut self) -> Self {
        self.change_supervisors(|supervisor| {
            let pending = supervisor.pending.iter_mut().filter_map(|change| match change {
                Change::Spec(spec) => Some(spec),
                _ => None,
            });
            pending.chain([&mut supervisor.spec]).for_each(|spec| spec.secrets.0.clear());
        });
        self
    }

    pub(super) fn change_supervisors(&mut self, change: impl Fn(&mut Supervisor)) {
        for id in self.supervisors.keys().cloned().collect::<Vec<_>>() {
            change(Arc::make_mut(&mut self.supervisors[&id]));
        }
    }

    pub(super) fn running_mut(&mut self, run: &Run) -> Result<&mut Supervisor, Refusal> {
        self.running(run).ok_or(Refusal::Overtaken)?;
        Ok(Arc::make_mut(&mut self.supervisors[&run.id]))
    }

    pub(super) fn supervise(&mut self, id: Arc<str>, change: Change) -> Result<(), Refusal> {
        match (&change, self.supervisors.get(&id).map(|supervisor| supervisor.as_asked())) {
            // Even if it has ended, as its offsets tell what the data source has already.
            (Change::Spec(spec), Some(own)) if own.spec.data_source != spec.data_source => {
                return Err(Refusal::OtherDataSource(id, own.spec.data_source));
            }
            (Change::Spec(_), _)
                if self.supervisor(&id).is_none() && self.supervisors().count() >= SUPERVISORS_MAX =>
            {
                return Err(Refusal::TooManySupervisors(SUPERVISORS_MAX));
            }
            (Change::Spec(_), _) => {}
            (_, Some(own)) if own.terminated => return Err(Refusal::UnknownSupervisor(id)),
            (Change::Offsets(offsets), Some(own)) => {
                if let Some(&number) = offsets.keys().find(|&number| !own.partitions.contains_key(number)) {
                    return Err(Refusal::UnknownPartition(id, number));
                }
            }
            (_, Some(_)) => {}
            (_, None) => return Err(Refusal::UnknownSupervisor(id)),
        }
        if self.supervisors.get(&id).is_some_and(|own| own.pending.len() >= PENDING_MAX) {
            return Err(Refusal::TooManyChanges(id));
        }
        if let Change::Spec(spec) = &change {
            self.supervisors.entry(id.clone()).or_insert_with(|| Supervisor::new(spec.clone()).into());
        }
        Arc::make_mut(&mut self.supervisors[&id]).pending.push(change);
        self.revision += 1;
        self.settle(&id);
        Ok(())
    }

    pub(super) fn skip(&mut self, run: Run, offsets: BTreeMap<u32, u64>) -> Result<(), Refusal> {
        self.running(&run).filter(|supervisor| supervisor.is_reading()).ok_or(Refusal::Overtaken)?;
        self.supervise(run.id, Change::Skip(offsets))
    }

    pub(super) fn force(&mut self, run: &Run) -> Result<(), Refusal> {
        let supervisor = self.running_mut(run)?;
        if !supervisor.pending.is_empty() {
            supervisor.rewind();
            self.settle(&run.id);
        }
        Ok(())
    }

    fn settle(&mut self, id: &str) {
        if self.supervisors.get(id).is_some_and(|it| !it.pending.is_empty() && it.is_drained()) {
            let generation = self.next_version();
            let supervisor = Arc::make_mut(&mut self.supervisors[id]);
            supervisor.carry_out_pending();
            supervisor.generation = generation;
            self.revision += 1;
        }
    }

    pub(super) fn discover(
        &mut self,
        run: &Run,
        topic: Topic,
        starts: BTreeMap<u32, u64>,
    ) -> Result<(), Refusal> {
        let data_source = &self.running(run).ok_or(Refusal::Overtaken)?.spec.data_source;
        let twin = self.supervisors.iter().find(|&(id, other)| {
            *id != run.id && other.spec.data_source == *data_source && other.topic.as_ref() == Some(&topic)
        });
        let twin = twin.map(|(id, _)| id.clone());
        let supervisor = self.running_mut(run)?;
        if let Some(id) = twin {
            supervisor.halted = Some(format!(
                "the supervisor {} has offsets in this topic for this data source, so its events would count twice; \
                 terminate this one, and post the spec with that id",
                quote(&id)
            ));
            return Ok(());
        }
        if *supervisor.topic.get_or_insert(topic.clone()) != topic {
            return Err(Refusal::Overtaken);
        }
        for (number, start) in starts {
            supervisor.partitions.entry(number).or_insert(Partition::at(start));
        }
        self.revision += 1;
        Ok(())
    }

    pub(super) fn assign_partitions(
        &mut self,
        run: &Run,
        owners: BTreeMap<u32, Vec<u64>>,
    ) -> Result<(), Refusal> {
        let partitions = &mut self.running_mut(run)?.partitions;
        for (number, owners) in owners {
            if let Some(partition) = partitions.get_mut(&number) {
                partition.owners = owners;
            }
        }
        Ok(())
    }

    pub(super) fn advance(&mut self, run: &Run, node: u64, moves: &[(Move, u64)]) -> Result<(), Refusal> {
        let supervisor = self.running_mut(run)?;
        let fits = |(it, _): &(Move, u64)| {
            let partition = supervisor.partitions.get(&it.partition);
            it.from < it.to
                && partition.is_some_and(|own| own.visible == it.from && own.owners.first() == Some(&node))
        };
        if !supervisor.is_reading() || !moves.iter().all(fits) {
            return Err(Refusal::Overtaken);
        }
        for (it, records) in moves {
            let own = &mut supervisor.partitions[&it.partition];
            (own.visible, own.records) = (it.to, own.records + records);
        }
        Ok(())
    }

    pub(super) fn cut(&mut self, run: &Run, numbers: &[u32]) -> Result<(), Refusal> {
        let partitions = &mut self.running_mut(run)?.partitions;
        for number in numbers {
            if let Some(own) =
                partitions.get_mut(number).filter(|it| it.published < it.visible && it.cut.is_none())
            {
                (own.cut, own.records_cut) = (Some(own.visible), own.records);
            }
        }
        Ok(())
    }

    pub(super) fn move_partitions(&mut self, run: &Run, moves: &[Move], read: Report) -> Result<(), Refusal> {
        let supervisor = self.running_mut(run)?;
        let mut seen = 0;
        for it in moves {
            if let Some(own) = supervisor.partitions.get_mut(&it.partition) {
                seen += own.records_cut;
                (own.published, own.cut, own.records, own.records_cut) =
                    (it.to, None, own.records - own.records_cut, 0);
            }
        }
        supervisor.vanished += seen.saturating_sub(read.records());
        supervisor.report.add(read);
        self.settle(&run.id);
        Ok(())
    }
}
