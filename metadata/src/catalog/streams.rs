//! The journal, pushed events, and handoffs.

use std::collections::BTreeSet;
use std::sync::Arc;

use dolmen_model::Timestamp;
use dolmen_sabotage::Bug;

use super::Catalog;
use crate::{Folded, Journal, Move, Origin, Pushed, Refusal, Report, StreamCommand};

impl Catalog {
    /// The journal, once anything has been pushed.
    pub fn journal(&self) -> Option<&Journal> {
        self.journal.as_deref()
    }

    /// Whether anything has ever been pushed, or there is a supervisor.
    pub fn has_streams(&self) -> bool {
        self.journal().is_some() || self.supervisors().next().is_some()
    }

    /// Whether so many of the journal's voters have been removed that it can never have a quorum.
    pub fn is_journal_lost(&self) -> bool {
        self.journal().is_some_and(|Journal { voters, .. }| {
            2 * voters.iter().filter(|&&id| !self.is_removed(id)).count() <= voters.len()
        })
    }

    /// What is known of the events that are pushed to a data source.
    pub fn pushed(&self, data_source: &str) -> Option<&Pushed> {
        self.pushed.get(data_source)
    }

    /// The data sources that may have events outside their segments, perhaps more than once each.
    pub fn streamed(&self) -> impl Iterator<Item = &Arc<str>> {
        let pushed = self.pushed.iter().filter(|(_, pushed)| pushed.published.is_some());
        let read = self.supervisors().filter(|(_, supervisor)| !supervisor.is_drained());
        pushed.map(|(name, _)| name).chain(read.map(|(_, supervisor)| &supervisor.spec.data_source))
    }

    /// The offset before which a partition is in segments, unless its origin is no longer read.
    pub fn published(&self, data_source: &str, origin: &Origin, partition: u32) -> Option<u64> {
        match origin {
            Origin::Journal(epoch) => {
                self.journal().filter(|journal| journal.epoch == *epoch)?;
                self.pushed(data_source)?.published
            }
            Origin::Kafka(run) => Some(self.running(run)?.partitions.get(&partition)?.published),
        }
    }

    pub(super) fn change_streams(&mut self, command: StreamCommand) -> Result<(), Refusal> {
        match command {
            StreamCommand::FoundJournal { founders, replaces } => self.found_journal(founders, replaces)?,
            StreamCommand::JournalMembers { epoch, term, voters, members } => {
                let journal = self.journal.as_mut().filter(|it| it.epoch == epoch && it.term <= term);
                let journal = Arc::make_mut(journal.ok_or(Refusal::Overtaken)?);
                (journal.term, journal.voters, journal.members) = (term, voters, members);
            }
            StreamCommand::Open(data_source) => {
                self.journal().ok_or(Refusal::Overtaken)?;
                self.pushed.entry(data_source).or_default().published.get_or_insert(0);
            }
            StreamCommand::SetSchema(data_source, schema) => {
                self.pushed.entry(data_source.clone()).or_default().schema = schema;
                if self.pushed[&data_source] == Pushed::default() {
                    self.pushed.remove(&data_source);
                }
                self.revision += 1;
            }
            StreamCommand::Supervise(id, change) => self.supervise(id, change)?,
            StreamCommand::Force(run) => self.force(&run)?,
            StreamCommand::Discover(run, topic, starts) => self.discover(&run, topic, starts)?,
            StreamCommand::Assign(run, owners) => self.assign_partitions(&run, owners)?,
            StreamCommand::Advance(run, node, moves) => self.advance(&run, node, &moves)?,
            StreamCommand::Cut(run, partitions) => self.cut(&run, &partitions)?,
            StreamCommand::Skip(run, offsets) => self.skip(run, offsets)?,
            StreamCommand::Halt(run, reason) => _ = self.running_mut(&run)?.halted.get_or_insert(reason),
            StreamCommand::Handoff { task, origin, moves, segments, report, at } => {
                self.hand_off(task, &origin, &moves, segments, report, at)?;
            }
        }
        Ok(())
    }

    fn found_journal(&mut self, founders: BTreeSet<u64>, replaces: Option<u64>) -> Result<(), Refusal> {
        let are_staying = founders.iter().all(|&id| self.node(id).is_some_and(|it| it.leaving.is_none()));
        if self.journal().map(|journal| journal.epoch) != replaces || founders.is_empty() || !are_staying {
            return Err(Refusal::Overtaken);
        }
        let (epoch, voters, members) = (self.next_version(), founders.clone(), founders.clone());
        self.journal = Some(Arc::new(Journal { epoch, founders, voters, members, term: 0 }));
        self.move_published(|_, _| Some(0));
        Ok(())
    }

    fn move_published(&mut self, to: impl Fn(&str, u64) -> Option<u64>) {
        let moved = |(name, pushed): (&Arc<str>, &Pushed)| {
            let published = pushed.published.and_then(|offset| to(name, offset));
            (name.clone(), Pushed { published, schema: pushed.schema.clone() })
        };
        self.pushed = self.pushed.iter().map(moved).collect();
    }

    fn hand_off(
        &mut self,
        task: Arc<str>,
        origin: &Origin,
        moves: &[Move],
        segments: Vec<Folded>,
        report: Report,
        at: Timestamp,
    ) -> Result<(), Refusal> {
        let data_source = self.running_task(&task)?.data_source.clone();
        let fits = |it: &Move| {
            let is_cut = match origin {
                Origin::Journal(_) => moves.len() == 1 && it.from < it.to,
                Origin::Kafka(run) => self.running(run).is_some_and(|supervisor| {
                    supervisor.spec.data_source == data_source
                        && supervisor.partitions.get(&it.partition).is_some_and(|own| own.cut == Some(it.to))
                }),
            };
            is_cut && self.published(&data_source, origin, it.partition) == Some(it.from)
        };
        if moves.is_empty() || !moves.iter().all(fits) && !Bug::PublishWithoutOffsetCheck.is_planted() {
            return Err(Refusal::Overtaken);
        }
        self.publish(task, segments, &[], report.clone(), at)?;
        match origin {
            Origin::Journal(_) => {
                let published = &mut self.pushed.entry(data_source).or_default().published;
                *published = Some(moves[0].to).max(*published);
            }
            Origin::Kafka(run) => self.move_partitions(run, moves, report)?,
        }
        Ok(())
    }

    /// For a [new cluster](Self::for_new_cluster), which has none of the events that were not published.
    pub(super) fn forget_unpublished(&mut self) {
        self.journal = None;
        self.move_published(|_, _| None);
        self.change_supervisors(|supervisor| supervisor.rewind());
    }

    /// Gives a [new cluster](Self::for_new_cluster) the journal of `earlier`, as one node has it. That
    /// node's copy may be ahead of the catalog or behind it, so `held` tells, for each data source, the
    /// offsets between which it has the batches.
    pub fn with_journal_of(mut self, earlier: &Self, node: u64, held: impl Fn(&str) -> (u64, u64)) -> Self {
        let Some(&Journal { epoch, .. }) = earlier.journal() else { return self };
        let alone = || BTreeSet::from([node]);
        let journal = Journal { epoch, founders: alone(), voters: alone(), members: alone(), term: 0 };
        (self.journal, self.pushed) = (Some(journal.into()), earlier.pushed.clone());
        self.move_published(|name, offset| {
            let (start, end) = held(name);
            Some(offset.min(end).max(start))
        });
        self
    }
}
