//! Changes to topics. Each returns once the broker shows it.

use anyhow::{Result, anyhow};
use futures::executor::block_on;
use rdkafka::admin::{AdminOptions, NewPartitions, NewTopic, TopicReplication, TopicResult};
use rdkafka::{Offset, TopicPartitionList};

use super::Kafka;
use crate::wait::{PATIENCE, poll};

impl Kafka {
    /// Creates a topic with these settings, such as `cleanup.policy`.
    pub fn create_topic(&self, topic: &str, partitions: u32, settings: &[(&str, &str)]) -> Result<()> {
        let new = NewTopic::new(topic, partitions.try_into()?, TopicReplication::Fixed(1));
        let new = settings.iter().fold(new, |new, (name, value)| new.set(name, value));
        check(block_on(self.admin.create_topics([&new], &options()))?)?;
        self.wait_for_partitions(topic, partitions)
    }

    /// Deletes a topic.
    pub fn delete_topic(&self, topic: &str) -> Result<()> {
        check(block_on(self.admin.delete_topics(&[topic], &options()))?)?;
        self.wait_for_partitions(topic, 0)
    }

    /// Adds partitions until the topic has `total`.
    pub fn add_partitions(&self, topic: &str, total: u32) -> Result<()> {
        check(block_on(
            self.admin.create_partitions([&NewPartitions::new(topic, total as usize)], &options()),
        )?)?;
        self.wait_for_partitions(topic, total)
    }

    /// Deletes a partition's messages below the offset `before`, as retention would.
    pub fn delete_records(&self, topic: &str, partition: u32, before: u64) -> Result<()> {
        let mut places = TopicPartitionList::new();
        places.add_partition_offset(topic, partition.try_into()?, Offset::Offset(before.try_into()?))?;
        let places = block_on(self.admin.delete_records(&places, &options()))?;
        Ok(places.elements().iter().try_for_each(|place| place.error())?)
    }

    /// How many partitions a topic has, which is none if it does not exist.
    pub fn partitions(&self, topic: &str) -> Result<u32> {
        let metadata = self.admin.inner().fetch_metadata(Some(topic), PATIENCE)?;
        Ok(metadata.topics().iter().map(|topic| topic.partitions().len() as u32).sum())
    }

    fn wait_for_partitions(&self, topic: &str, count: u32) -> Result<()> {
        // A partition is listed a moment before it is served.
        let is_served =
            |partition| self.admin.inner().fetch_watermarks(topic, partition as i32, PATIENCE).is_ok();
        poll(&format!("{topic} to have {count} partitions"), PATIENCE, || {
            Ok((self.partitions(topic)? == count && (0..count).all(is_served)).then_some(()))
        })
    }
}

fn options() -> AdminOptions {
    AdminOptions::new().request_timeout(Some(PATIENCE)).operation_timeout(Some(PATIENCE))
}

fn check(results: Vec<TopicResult>) -> Result<()> {
    results
        .into_iter()
        .try_for_each(|result| result.map(drop).map_err(|(topic, code)| anyhow!("{topic}: {code}")))
}
