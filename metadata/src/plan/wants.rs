//! The rules, as numbers of replicas for the tiers that there are.

use std::collections::BTreeMap;

use dolmen_model::Timestamp;
use foldhash::HashMap;

use super::cluster::{Cluster, Tier};
use crate::{Action, Catalog, File, RuleBook};

/// What one rule asks of this cluster.
pub struct Want {
    /// Replicas by the number of the tier, and no more than it has nodes.
    pub by_tier: Vec<usize>,
    /// Their sum.
    pub total: usize,
    /// Whether it asks for any replica, be there a node for it or not.
    pub is_served: bool,
    pub is_drop: bool,
}

impl Want {
    pub fn new(action: &Action, cluster: &Cluster) -> Self {
        let replicas = |tier: &Tier| match action {
            Action::Load(tiers) => tier.servers.len().min(tiers.get(tier.name).map_or(0, |&it| it as usize)),
            Action::Broadcast => tier.servers.len(),
            Action::Drop => 0,
        };
        let by_tier: Vec<_> = cluster.tiers.iter().map(replicas).collect();
        let is_served = action.is_served();
        Self { total: by_tier.iter().sum(), by_tier, is_served, is_drop: *action == Action::Drop }
    }

    /// No replica is given up that would leave fewer than this in all tiers together.
    pub fn floor(&self) -> usize {
        self.total.max(usize::from(self.is_served))
    }
}

/// Every rule of every data source, worked out once.
pub struct Wants<'a> {
    /// The first is for the segments that are not used.
    pub all: Vec<Want>,
    /// Each data source's rules, and where they begin in `all`.
    books: HashMap<&'a str, (RuleBook, usize)>,
}

impl<'a> Wants<'a> {
    pub fn new(catalog: &'a Catalog, cluster: &Cluster, now: Timestamp) -> Self {
        let (mut all, mut books) =
            (vec![Want::new(&Action::Load(BTreeMap::new()), cluster)], HashMap::default());
        for (name, _) in catalog.timelines() {
            let (book, first) = (catalog.rule_book(name, now), all.len());
            all.extend(book.actions().map(|action| Want::new(action, cluster)));
            books.insert(&**name, (book, first));
        }
        Self { all, books }
    }

    /// A number for the file's data source, and its place in `all`. Both are zero unless it is used.
    pub fn of(&self, file: &File) -> (usize, usize) {
        let id = &file.segment.id;
        match self.books.get(&*id.data_source) {
            Some((book, first)) if file.is_used() => (*first, first + book.position(id.interval)),
            _ => (0, 0),
        }
    }
}
