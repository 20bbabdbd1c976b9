//! Whether the catalog's offsets still mean what they did: the topic is the same, and still has them.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use dolmen_metadata::{StreamCommand, Topic};
use dolmen_model::text::quote;

use super::glance::look_at;
use super::reader::{Context, Reader};
use super::scout;
use crate::Error;
use crate::kafka::Trouble;

/// How soon an idle reader finds new partitions, or a broker gone.
const CHECK_EVERY: Duration = Duration::from_secs(2);

impl Reader<'_> {
    /// Tells whether all that has been read came from the topic that the offsets belong to. Fetches go by
    /// the topic's name, so only a question after them can tell.
    pub fn check_topic(&mut self) -> Result<bool, Trouble> {
        if self.checked_at.is_some_and(|at| at.elapsed() < CHECK_EVERY) {
            return Ok(true);
        }
        let Context { of, desk, .. } = self.context;
        let identity = self.client.identity()?;
        desk.calm();
        let found = Topic { name: self.spec.topic.clone(), cluster: identity.cluster, id: identity.topic };
        let known = self.supervisor.topic.clone();
        if let Some(difference) = known.as_ref().and_then(|known| difference(known, &found)) {
            for (&number, lane) in &mut self.lanes {
                (lane.held, lane.cursor) = (None, None);
                desk.set_gone(number, lane.tail.end());
            }
            self.halt(format!(
                "{difference}, so the stored offsets do not apply; reset the supervisor to read it anew"
            ))?;
            return Ok(false);
        }
        let is_known = known.is_some();
        if scout(&of.store.latest()) == Some(of.links.own_id()) && self.supervisor.halted.is_none() {
            // A new partition that has no leader must not stop the others.
            self.discover(known.unwrap_or(found), identity.partitions)
                .unwrap_or_else(|it| desk.complain(&it));
        }
        self.checked_at = is_known.then(Instant::now);
        Ok(is_known)
    }

    /// A partition that was added is read from its start, as all its messages came after the supervisor did.
    fn discover(&self, topic: Topic, partitions: u32) -> Result<(), Trouble> {
        let from_start = self.spec.use_earliest_offset || self.supervisor.topic.is_some();
        let new = (0..partitions).filter(|number| !self.supervisor.partitions.contains_key(number));
        let start = |number| {
            self.client.bounds(number).map(|it| (number, if from_start { it.start } else { it.end }))
        };
        let starts: BTreeMap<u32, u64> = new.map(start).collect::<Result<_, _>>()?;
        if !starts.is_empty() {
            self.context.write(StreamCommand::Discover(self.context.run.clone(), topic, starts))?;
        }
        Ok(())
    }

    /// Acts on partitions whose next offsets Kafka does not have.
    pub fn face_loss(&mut self, missing: BTreeMap<u32, u64>) -> Result<(), Trouble> {
        let Context { run, desk, .. } = self.context;
        // Another topic explains it better, and so may a catalog that was behind.
        self.checked_at = None;
        self.context.wait(|of| async move { Ok(of.store.read().await?) })?;
        if !self.follow() || !self.check_topic()? {
            return Ok(());
        }
        let mut skips = BTreeMap::new();
        for (number, from) in missing {
            let Some(lane) = self.lanes.get(&number).filter(|lane| lane.tail.end() == from) else { continue };
            desk.set_gone(number, from);
            let (bounds, topic) = (self.client.bounds(number)?, quote(&self.spec.topic));
            if from >= bounds.start {
                self.halt(format!(
                    "partition {number} of {topic} ended before offset {from}, and now ends at {}; either Kafka has \
                     lost messages or the offset is wrong, so choose where to go on with resetOffsets",
                    bounds.end
                ))?;
            } else if from < lane.partition.visible && self.is_held_elsewhere(number, bounds.start)? {
                // Its handoff takes this node past them.
                if lane.partition.cut.is_none() {
                    self.context.write(StreamCommand::Cut(run.clone(), vec![number]))?;
                }
            } else if self.spec.reset_offset_automatically {
                skips.insert(number, bounds.start);
            } else {
                self.halt(format!(
                    "Kafka has deleted offsets {from} to {} of partition {number} of {topic} before they were \
                     published; go on from {} with resetOffsets, or set resetOffsetAutomatically",
                    bounds.start - 1,
                    bounds.start
                ))?;
            }
        }
        if !skips.is_empty() && self.supervisor.is_reading() {
            tracing::warn!(supervisor = ?run.id, to = ?skips, "skipping offsets that Kafka has deleted");
            self.context.write(StreamCommand::Skip(run.clone(), skips))?;
        }
        Ok(())
    }

    /// Whether another owner may have what is visible of a partition before the offset `earliest`.
    fn is_held_elsewhere(&self, number: u32, earliest: u64) -> Result<bool, Error> {
        let (run, supervisor) = (self.context.run.clone(), self.supervisor.clone());
        self.context.wait(|of| async move {
            let partition = &supervisor.partitions[&number];
            let others = partition.owners.iter().copied().filter(|&node| node != of.links.own_id());
            let sights = look_at(&of.links, others.collect(), &run, &supervisor, false).await;
            // One that does not answer soon stops being an owner.
            let needed = earliest.min(partition.visible);
            Ok(sights.values().any(|it| it.as_ref().map_or(true, |sight| sight.end(number) >= needed)))
        })
    }

    pub fn halt(&self, reason: String) -> Result<(), Error> {
        if self.supervisor.halted.is_some() {
            return Ok(());
        }
        tracing::error!(supervisor = ?self.context.run.id, reason, "the supervisor has halted");
        self.context.write(StreamCommand::Halt(self.context.run.clone(), reason))
    }
}

/// Brokers of old releases give a topic no id, and it gains one when they are upgraded.
fn difference(known: &Topic, found: &Topic) -> Option<String> {
    let name = quote(&found.name);
    if known.name != found.name {
        Some(format!("the topic is now {name}, and was {}", quote(&known.name)))
    } else if known.cluster != found.cluster {
        Some(format!("the topic {name} is in another Kafka cluster than it was"))
    } else {
        let is_other = known.id != found.id && !known.id.is_empty() && !found.id.is_empty();
        is_other.then(|| format!("the topic {name} has been deleted and created again"))
    }
}
