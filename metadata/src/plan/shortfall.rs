//! How far the cluster is from what its rules ask for.

use std::collections::BTreeMap;
use std::sync::Arc;

use dolmen_model::Timestamp;

use super::cluster::Cluster;
use crate::{Action, Catalog, File, Health, Role, RuleBook};

/// What one data source lacks, in segments or replicas. Only nodes that are up count.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Shortfall {
    /// Its used segments.
    pub used: u64,
    /// Those of which the rules want at least one replica.
    pub wanted_served: u64,
    /// Those of the wanted that no node serves.
    pub unserved: u64,
    /// The used segments that no historical holds.
    pub unreadable: u64,
    /// For each tier that the rules want a replica in, how many are lacking, which may be none.
    pub missing_replicas: BTreeMap<String, u64>,
    /// The same, if no segment is to have more replicas in a tier than it has historicals that are up.
    pub missing_possible_replicas: BTreeMap<String, u64>,
    /// Its files, used or not, that are not offloaded and have too few [copies](super::copies_wanted).
    pub under_copied: u64,
}

/// What falls short, for each data source that has any file.
pub fn shortfall(catalog: &Catalog, now: Timestamp) -> BTreeMap<Arc<str>, Shortfall> {
    let cluster = Cluster::new(catalog);
    let is_up = |node: &&usize| cluster.nodes[**node].is_active;
    let sizes =
        cluster.tiers.iter().map(|tier| (tier.name, tier.servers.iter().filter(is_up).count() as u64));
    let sizes: BTreeMap<&str, u64> = sizes.filter(|&(_, size)| size > 0).collect();
    let mut found = BTreeMap::<&Arc<str>, (RuleBook, Shortfall)>::new();
    for (_, file) in catalog.files() {
        let id = &file.segment.id;
        let new = || (catalog.rule_book(&id.data_source, now), Shortfall::default());
        let (book, shortfall) = found.entry(&id.data_source).or_insert_with(new);
        shortfall.add(&cluster, &sizes, file, book.action(id.interval));
    }
    found.into_iter().map(|(name, (_, shortfall))| (name.clone(), shortfall)).collect()
}

impl Shortfall {
    fn add(&mut self, cluster: &Cluster, sizes: &BTreeMap<&str, u64>, file: &File, action: &Action) {
        let holders = file.replicas.iter().filter(|replica| replica.held);
        let holders = holders
            .filter_map(|replica| Some((cluster.nodes[cluster.number(replica.node)?].record, replica)));
        let holders: Vec<_> = holders.filter(|(node, _)| node.health == Health::Up).collect();
        // A restore that skips a file leaves it unused and on no node, and then nothing could copy it.
        let is_given_up = !file.is_used() && file.replicas.is_empty();
        self.under_copied += u64::from(!file.offloaded && !is_given_up && holders.len() < cluster.copies);
        if !file.is_used() {
            return;
        }
        let readers = || holders.iter().filter(|(node, _)| node.is(Role::Historical));
        let servers = || readers().filter(|(_, replica)| replica.duty.serve);
        let mut is_wanted = *action == Action::Broadcast;
        let mut want = |tier: &str, wanted: u64| {
            is_wanted = true;
            let serving = servers().filter(|(node, _)| node.info.tier == tier).count() as u64;
            let possible = wanted.min(sizes.get(tier).copied().unwrap_or(0));
            add_to(&mut self.missing_replicas, tier, wanted.saturating_sub(serving));
            add_to(&mut self.missing_possible_replicas, tier, possible.saturating_sub(serving));
        };
        match action {
            Action::Load(tiers) => tiers
                .iter()
                .filter(|(_, wanted)| **wanted > 0)
                .for_each(|(tier, &wanted)| want(tier, wanted.into())),
            Action::Broadcast => sizes.iter().for_each(|(tier, &size)| want(tier, size)),
            Action::Drop => {}
        }
        self.used += 1;
        self.unreadable += u64::from(readers().next().is_none());
        self.wanted_served += u64::from(is_wanted);
        self.unserved += u64::from(is_wanted && servers().next().is_none());
    }
}

fn add_to(counts: &mut BTreeMap<String, u64>, tier: &str, count: u64) {
    match counts.get_mut(tier) {
        Some(sum) => *sum += count,
        None => drop(counts.insert(tier.into(), count)),
    }
}
