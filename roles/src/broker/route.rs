//! Which node to ask for a segment, given what has failed so far in this query.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::hash::{DefaultHasher, Hash, Hasher};

use dolmen_metadata::{Catalog, File, FileKey, NodeRecord, Replica, Role};

use crate::Error;
use crate::remote::{Blame, Failure};

/// What one query has learnt from its failures.
#[derive(Default)]
pub struct Faults {
    nodes: HashMap<u64, Error>,
    files: HashMap<FileKey, Vec<(u64, Error)>>,
    passed_over: HashSet<u64>,
}

impl Faults {
    /// Returns the error if asking elsewhere would not help.
    pub fn record(&mut self, Failure { error, blame }: Failure) -> Result<(), Error> {
        match blame {
            Blame::Query => return Err(error),
            Blame::Tail => {}
            Blame::Node(node) => drop(self.nodes.insert(node, error)),
            Blame::Files(node, keys) => {
                keys.into_iter()
                    .for_each(|key| self.files.entry(key).or_default().push((node, error.clone())));
            }
        }
        Ok(())
    }

    /// The node was given little time, as there were others. If those fail too, it is asked once more.
    pub fn pass_over(&mut self, node: u64) {
        self.passed_over.insert(node);
    }

    pub fn failed_nodes(&self) -> HashSet<u64> {
        self.nodes.keys().copied().collect()
    }

    /// Gives another chance to the files that have been loaded or repaired between two catalogs.
    pub fn forget_files_changed(&mut self, earlier: &Catalog, current: &Catalog) {
        self.files.retain(|key, _| earlier.file(key) == current.file(key));
    }

    fn of(&self, node: u64, key: &str) -> Option<&Error> {
        let of_file = self.files.get(key).and_then(|faults| faults.iter().find(|(other, _)| *other == node));
        of_file.map(|(_, error)| error).or(self.nodes.get(&node))
    }
}

pub struct Router<'a> {
    pub catalog: &'a Catalog,
    pub faults: &'a Faults,
    pub own_id: u64,
    pub is_own_historical: bool,
    /// The one node that may be asked, if this one answers only for its own data.
    pub only: Option<u64>,
    pub preferred_tiers: &'a [String],
    pub trusts: &'a (dyn Fn(&NodeRecord) -> bool + Sync),
}

/// Where a segment is asked for.
#[derive(Debug, PartialEq, Eq)]
pub struct Route {
    pub node: u64,
    /// Whether another node could be asked at once if this one were slow.
    pub has_spare: bool,
}

impl Router<'_> {
    /// The best of the historicals that have not failed. Any that may have the file will do in the end,
    /// be it only for deep storage, or thought to be down: an answer is better than an error.
    pub fn route(&self, key: &str) -> Option<Route> {
        let file = self.catalog.file(key)?;
        let (mut best, mut sound) = (None, 0);
        for (node, replica) in
            self.historicals(file).filter(|(node, _)| self.faults.of(node.id, key).is_none())
        {
            let is_untried = !self.faults.passed_over.contains(&node.id);
            let is_sound = (self.trusts)(node) && replica.held && is_untried;
            sound += usize::from(is_sound);
            let tier = self.preferred_tiers.iter().position(|tier| *tier == node.info.tier);
            let rank = (
                (is_sound, replica.held, is_untried),
                Reverse(tier.unwrap_or(usize::MAX)),
                replica.duty.serve || node.id == self.own_id && self.can_stand_in(node, replica, file),
                node.info.priority,
                node.id == self.own_id,
                // The same segment goes to the same node, whose caches are warm, and others elsewhere.
                spread(key, node.id),
            );
            best = best.max(Some((rank, node.id)));
        }
        // A node that was upgraded or restored has its files before it has announced them.
        let may_be_here = self.is_own_historical
            && self.catalog.replicas(file).all(|(_, replica)| !replica.held)
            && self.faults.of(self.own_id, key).is_none();
        let node = best.map(|(_, node)| node).or(may_be_here.then_some(self.own_id))?;
        Some(Route { node, has_spare: sound > 1 })
    }

    /// Whether a copy that is kept for deep storage is as good as a served one, as the rules want the segment
    /// in that node's tier. Reading it here costs less than merging the groups that another node would send.
    fn can_stand_in(&self, node: &NodeRecord, replica: Replica, file: &File) -> bool {
        let serves_in_tier =
            |(other, it): (&NodeRecord, Replica)| it.duty.serve && other.info.tier == node.info.tier;
        replica.duty.keep && self.catalog.replicas(file).any(serves_in_tier)
    }

    /// Whether a segment with no route should soon have one: there is a whole copy, and a node to load it.
    pub fn is_on_its_way(&self, key: &str) -> bool {
        let is_sound = |node: &NodeRecord| (self.trusts)(node) && self.faults.of(node.id, key).is_none();
        let has_copy = |file: &File| {
            file.offloaded
                || self.catalog.replicas(file).any(|(node, replica)| replica.held && is_sound(node))
        };
        let can_load = |node: &NodeRecord| {
            node.is(Role::Historical) && (self.trusts)(node) && !self.faults.nodes.contains_key(&node.id)
        };
        self.catalog.file(key).is_some_and(has_copy) && self.catalog.nodes().any(can_load)
    }

    /// Why a segment has no route. It is a fault if no copy is left, or no node that was asked could read one.
    pub fn explain(&self, key: &str) -> Error {
        let nodes = self.catalog.file(key).into_iter().flat_map(|file| self.historicals(file));
        let errors: Vec<&Error> = nodes.filter_map(|(node, _)| self.faults.of(node.id, key)).collect();
        let own = self.faults.of(self.own_id, key).filter(|_| errors.is_empty() && !self.is_on_its_way(key));
        let errors: Vec<&Error> = errors.into_iter().chain(own).collect();
        let causes = errors.iter().map(ToString::to_string).collect::<Vec<_>>().join("; ");
        let has_copy = |file: &File| file.offloaded || self.catalog.replicas(file).any(|(_, it)| it.held);
        match &errors[..] {
            [] if !self.catalog.file(key).is_some_and(has_copy) => {
                Error::Fault("no node has a copy; put one back, or load that time again".into())
            }
            [] => Error::Unavailable(
                "no historical has loaded it; see the rules and `dolmen cluster status`".into(),
            ),
            _ if errors.iter().all(|error| matches!(error, Error::Fault(_))) => Error::Fault(causes),
            _ => Error::Unavailable(causes),
        }
    }

    fn historicals<'a>(&'a self, file: &'a File) -> impl Iterator<Item = (&'a NodeRecord, Replica)> {
        self.catalog
            .replicas(file)
            .filter(|(node, _)| node.is(Role::Historical) && self.only.is_none_or(|only| only == node.id))
    }
}

fn spread(key: &str, node: u64) -> u64 {
    let mut hasher = DefaultHasher::new();
    (key, node).hash(&mut hasher);
    hasher.finish()
}

#[cfg(test)]
mod tests {
    use dolmen_metadata::{Command, Duty, Health, NewSegment, NodeInfo, Order, Report, SegmentFile};
    use dolmen_model::Interval;

    use super::*;

    const KEY: &str = "1-0.seg";

    /// All five hold the file, and all but node 5 serve it.
    fn catalog() -> Catalog {
        let (mut catalog, span) = (Catalog::default(), Interval::new(0, 1));
        let mut apply = |command| catalog.apply(command).unwrap();
        for (node, (tier, priority)) in (1..).zip([("a", 0), ("a", 0), ("a", 7), ("b", 0), ("a", 9)]) {
            let (peer_address, roles) = (format!("{node}:1"), vec![Role::Historical]);
            let info = NodeInfo { peer_address, roles, tier: tier.into(), priority, ..NodeInfo::default() };
            apply(Command::Register { node, info });
        }
        apply(Command::StartTask {
            id: "x".into(),
            kind: "index".into(),
            data_source: "t".into(),
            node: 1,
            at: 0,
        });
        let file = SegmentFile { key: KEY.into(), bytes: 1, checksum: 0, rows: 1, span };
        let segments =
            vec![NewSegment { interval: span, file, holders: (1..=5).collect(), offloaded: false }];
        apply(Command::PublishCopies {
            task: "x".into(),
            segments,
            replaced: vec![],
            report: Report::default(),
            at: 0,
        });
        let serve =
            |node| Order::Assign { key: KEY.into(), node, duty: Duty { keep: true, serve: true }, others: 0 };
        apply(Command::Coordinate { term: 1, edits: 0, orders: (1..=4).map(serve).collect() });
        catalog
    }

    /// The nodes in the order that node 1 asks them, if each fails.
    fn order(catalog: &Catalog, preferred_tiers: &[String]) -> Vec<u64> {
        order_with(catalog, preferred_tiers, 1, false)
    }

    fn order_with(catalog: &Catalog, preferred_tiers: &[String], own_id: u64, is_hasty: bool) -> Vec<u64> {
        let (mut faults, trusts) = (Faults::default(), |node: &NodeRecord| node.health == Health::Up);
        let next = || {
            let router = Router {
                catalog,
                faults: &faults,
                own_id,
                is_own_historical: true,
                only: None,
                preferred_tiers,
                trusts: &trusts,
            };
            let Route { node, has_spare } = router.route(KEY)?;
            match has_spare && is_hasty {
                true => faults.pass_over(node),
                false => {
                    faults.record(Failure { error: Error::stopping(), blame: Blame::Node(node) }).unwrap()
                }
            }
            Some(node)
        };
        std::iter::from_fn(next).collect()
    }

    #[test]
    fn preferred_tiers_come_first_then_servers_by_priority_then_this_node() {
        assert_eq!(order(&catalog(), &["a".into()]), [3, 1, 2, 5, 4]);
        assert_eq!(order(&catalog(), &["b".into(), "a".into()]), [4, 3, 1, 2, 5]);
    }

    #[test]
    fn a_node_reads_the_copy_that_it_keeps_if_its_tier_serves_the_segment() {
        let mut catalog = catalog();
        assert_eq!(order_with(&catalog, &[], 5, false)[..2], [5, 3]);
        let info = NodeInfo { tier: "cold".into(), ..catalog.node(5).unwrap().info.clone() };
        catalog.apply(Command::Register { node: 5, info }).unwrap();
        assert_eq!(order_with(&catalog, &[], 5, false).last(), Some(&5));
    }

    #[test]
    fn nodes_that_were_given_little_time_are_asked_once_more() {
        assert_eq!(order_with(&catalog(), &["a".into()], 1, true), [3, 1, 2, 5, 4, 3, 1, 2, 5]);
    }

    #[test]
    fn a_file_with_no_copy_is_a_fault_before_any_historical_has_looked_for_it() {
        let (mut catalog, faults) = (catalog(), Faults::default());
        let explain = |catalog: &Catalog| {
            let (only, preferred_tiers, trusts) = (None, &[], &|_: &NodeRecord| true);
            Router {
                catalog,
                faults: &faults,
                own_id: 9,
                is_own_historical: false,
                only,
                preferred_tiers,
                trusts,
            }
            .explain(KEY)
        };
        for node in 1..=5 {
            assert!(matches!(explain(&catalog), Error::Unavailable(_)));
            let (held, lost, released, offloaded) = (vec![], vec![KEY.into()], vec![], vec![]);
            catalog.apply(Command::Announce { node, held, lost, released, offloaded }).unwrap();
        }
        assert!(matches!(explain(&catalog), Error::Fault(_)));
    }

    #[test]
    fn a_node_that_is_down_is_asked_last() {
        let (mut catalog, orders) = (catalog(), vec![Order::SetHealth { node: 3, health: Health::Down }]);
        catalog.apply(Command::Coordinate { term: 1, edits: 0, orders }).unwrap();
        assert_eq!(order(&catalog, &["a".into()]), [1, 2, 5, 4, 3]);
    }
}
