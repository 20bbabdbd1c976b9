//! Random histories of a cluster, with slow nodes and orders that arrive late.

use dolmen_metadata::{Action, Catalog, Command, FileKey, Health, Leaving, Load, Role, Rule, Span};
use dolmen_model::Interval;
use fastrand::Rng;

use crate::safety::{carry_out_late, check_plan, check_settled};
use crate::world::{AMPLE, DAY, HOUR, World, hour, load};

const TIERS: [&str; 3] = ["hot", "cold", "far"];
const SOURCES: [&str; 2] = ["t", "u"];

struct History {
    world: World,
    random: Rng,
    last_node: u64,
    is_tight: bool,
}

impl History {
    fn start_node(&mut self, node: u64) {
        let roles = if self.random.u8(..5) == 0 { &[Role::Coordinator][..] } else { &Role::ALL };
        let tier = TIERS[self.random.usize(..5) % 3];
        let capacity = if self.is_tight { self.random.u64(..8) * 700 } else { self.random.u64(1..3) * AMPLE };
        self.world.join_as(node, roles, tier, capacity);
    }

    fn join(&mut self) {
        self.last_node += 1;
        self.start_node(self.last_node);
    }

    fn set_rules(&mut self) {
        let (random, now) = (&mut self.random, self.world.now);
        let mut rule = |is_last| {
            let span = match random.u8(..3) {
                _ if is_last => Span::Forever,
                0 => Span::Interval(Interval::new(now - random.i64(50..200) * HOUR, now - 40 * HOUR)),
                1 => Span::BeforePeriod("P7D".into()),
                _ => Span::Period { period: "P3D".into(), include_future: true },
            };
            match random.u8(..10) {
                0 if !is_last => Rule { action: Action::Drop, span },
                1 => Rule { action: Action::Broadcast, span },
                _ => load(&TIERS.map(|tier| (tier, random.u32(..5).saturating_sub(2))), span),
            }
        };
        let rules = vec![rule(false), rule(true)];
        self.world.set_rules(rules);
    }

    fn publish(&mut self) {
        let (source, first) = (SOURCES[self.random.usize(..2)], self.world.now / HOUR);
        let first = first - self.random.i64(0..200);
        let sizes: Vec<_> =
            (0..self.random.i64(1..8)).map(|it| (hour(first + it), self.random.u64(1..200))).collect();
        let mut segments = self.world.upload(source, sizes);
        segments.iter_mut().for_each(|segment| segment.holders.truncate(self.random.usize(1..6)));
        let replaced = Vec::from_iter((self.random.u8(..4) == 0).then(|| hour(first).hull(hour(first + 20))));
        self.world.publish(source, segments, &replaced);
    }

    fn some_keys(&mut self) -> Vec<FileKey> {
        self.world.catalog.files().map(|(key, _)| key.clone()).filter(|_| self.random.u8(..8) == 0).collect()
    }

    fn disturb(&mut self) {
        let nodes: Vec<_> = self.world.catalog.nodes().map(|node| node.id).collect();
        let (node, keys) = (self.random.choice(nodes).unwrap(), self.some_keys());
        match self.random.u8(..40) {
            0..2 => self.join(),
            2 => self.start_node(node),
            3..5 => self.world.set_health(node, Health::Down),
            5..7 => self.world.set_health(node, Health::Lost),
            7..15 => self.world.set_health(node, Health::Up),
            15 => {
                let leaving = if self.random.u8(..3) == 0 { Leaving::Forced } else { Leaving::Draining };
                // The last of a role is refused.
                let _ = self.world.catalog.apply(Command::Retire { node, leaving });
            }
            16 => self.set_rules(),
            17..19 => self.world.announce(node, [&[], &keys, &[], &[]]),
            19 => self.world.announce(node, [&keys, &[], &[], &[]]),
            20 => self.world.offload(node, &keys),
            21 => self.world.apply(Command::MarkUnused { keys }),
            22 => self.world.apply(Command::MarkUsed { keys, at: self.world.now }),
            23 => self.world.now += DAY,
            24..30 => self.publish(),
            _ => drop(self.world.work(|| self.random.bool())),
        }
    }

    /// It returns whether there was anything to do.
    fn round(&mut self, disturbances: usize) -> bool {
        let (planned_on, orders) = (self.world.catalog.clone(), self.world.plan());
        check_plan(&self.world, &orders);
        (0..disturbances).for_each(|_| self.disturb());
        let has_orders = !orders.is_empty();
        carry_out_late(&mut self.world, &planned_on, orders);
        let mut is_slow = false;
        let done = self.world.work(|| {
            let does = self.random.u8(..4) > 0;
            is_slow |= !does;
            does
        });
        has_orders || is_slow || done != (0, 0)
    }

    fn settle(&mut self) {
        assert!((0..1000).any(|_| !self.round(0)), "no fixed point: {:?}", self.world.plan());
    }
}

fn check_books(catalog: &Catalog) {
    for node in catalog.nodes() {
        let files = || catalog.files().filter(|(_, file)| file.replica(node.id).is_some());
        let bytes = files().map(|(_, file)| file.segment.file.bytes).sum();
        assert_eq!(catalog.load(node.id), Load { files: files().count() as u64, bytes });
    }
    assert_eq!(
        &rmp_serde::from_slice::<Catalog>(&rmp_serde::to_vec_named(catalog).unwrap()).unwrap(),
        catalog
    );
}

fn live_through(seed: u64) {
    let mut it =
        History { world: World::of(0), random: Rng::with_seed(seed), last_node: 0, is_tight: seed % 2 == 1 };
    (0..=seed % 7).for_each(|_| it.join());
    it.set_rules();
    for _ in 0..60 {
        it.disturb();
        let disturbances = it.random.usize(..3);
        it.round(disturbances);
    }
    it.settle();
    for node in it.world.catalog.nodes().map(|node| node.id).collect::<Vec<_>>() {
        it.world.set_health(node, Health::Up);
    }
    it.settle();
    check_settled(&it.world);
    check_books(&it.world.catalog);
    assert!(it.is_tight || it.world.catalog.nodes().all(|node| node.leaving.is_none()));
}

/// `DOLMEN_TEST_SEEDS` asks for a longer search.
#[test]
fn every_history_is_safe_and_comes_to_rest() {
    let seeds = std::env::var("DOLMEN_TEST_SEEDS").map_or(300, |seeds| seeds.parse().unwrap());
    let fails = |&seed: &u64| std::panic::catch_unwind(|| live_through(seed)).is_err();
    let failed: Vec<_> = (0..seeds).filter(fails).take(10).collect();
    assert!(failed.is_empty(), "failed with the seeds {failed:?}");
}
