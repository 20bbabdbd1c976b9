//! The nodes and tiers, numbered from zero, with running totals.

use foldhash::HashMap;

use crate::{Catalog, Health, NodeRecord, Role};

pub struct Node<'a> {
    pub record: &'a NodeRecord,
    pub tier: usize,
    pub is_historical: bool,
    /// Whether its duties count: it is neither lost nor leaving.
    pub counts: bool,
    /// Whether it counts and is up, and so may be given work and be relied on.
    pub is_active: bool,
    pub capacity: u64,
    /// What counts against its capacity.
    pub load: u64,
    /// The bytes that it has a duty for, which leaves out those that it is about to delete.
    pub duty_bytes: u64,
    pub serve_bytes: u64,
    /// How many files it has yet to fetch, of those that can be fetched.
    pub queue: usize,
}

impl Node<'_> {
    pub fn has_room(&self, bytes: u64) -> bool {
        self.capacity > 0 && self.load.saturating_add(bytes) <= self.capacity
    }
}

pub struct Tier<'a> {
    pub name: &'a str,
    /// Its historicals that count and have any capacity.
    pub servers: Vec<usize>,
    /// Of those together.
    pub capacity: f64,
    /// What the rules ask it to serve, with every replica.
    pub wanted_bytes: f64,
}

pub struct Cluster<'a> {
    numbers: HashMap<u64, usize>,
    pub nodes: Vec<Node<'a>>,
    pub tiers: Vec<Tier<'a>>,
    /// See [`copies_wanted`](super::copies_wanted).
    pub copies: usize,
    /// How many nodes count and have any capacity.
    pub keepers: usize,
}

impl<'a> Cluster<'a> {
    pub fn new(catalog: &'a Catalog) -> Self {
        let (mut nodes, mut tiers, mut keepers) = (Vec::new(), Vec::<Tier>::new(), 0);
        for record in catalog.nodes() {
            let (name, capacity) = (&*record.info.tier, record.info.capacity);
            let tier = tiers.iter().position(|tier| tier.name == name).unwrap_or_else(|| {
                tiers.push(Tier { name, servers: Vec::new(), capacity: 0.0, wanted_bytes: 0.0 });
                tiers.len() - 1
            });
            let is_historical = record.is(Role::Historical);
            let counts = record.leaving.is_none() && record.health != Health::Lost;
            if counts && capacity > 0 {
                keepers += 1;
                if is_historical {
                    tiers[tier].servers.push(nodes.len());
                    tiers[tier].capacity += capacity as f64;
                }
            }
            nodes.push(Node {
                record,
                tier,
                is_historical,
                counts,
                is_active: record.is_active(),
                capacity,
                load: catalog.load(record.id).bytes,
                duty_bytes: 0,
                serve_bytes: 0,
                queue: 0,
            });
        }
        let numbers = catalog.nodes().map(|record| record.id).zip(0..).collect();
        Self { numbers, nodes, tiers, copies: super::copies_wanted(catalog), keepers }
    }

    /// `None` for a node that has been removed.
    pub fn number(&self, id: u64) -> Option<usize> {
        self.numbers.get(&id).copied()
    }
}
