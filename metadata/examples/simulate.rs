//! The catalog and the planner at scale, through real commands: 100 nodes in two tiers, and a million
//! segments unless another number is given. It prints the tables of docs/coordinator.md.

#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../tests/cluster/world.rs"]
mod world;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use dolmen_metadata::{Catalog, FileKey, Health, Span, plan};
use world::{DAY, HOUR, World, hour, load};

const MEGABYTE: u64 = 1_000_000;
/// How many partitions each data source has for an hour.
const PARTITIONS: [usize; 8] = [12, 8, 6, 6, 3, 2, 2, 1];
const HOT_NODES: u64 = 30;
const NODES: u64 = 100;
/// Each task loads this many hours of one data source.
const TASK_HOURS: i64 = 24;
/// While tasks publish, the planner runs after this many have for each data source.
const TASKS_PER_ROUND: usize = 10;

fn timed<T>(times: &mut Vec<Duration>, work: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let result = work();
    times.push(start.elapsed());
    result
}

fn median(times: &[Duration]) -> Duration {
    let mut times = times.to_vec();
    times.sort();
    times.get(times.len() / 2).copied().unwrap_or_default()
}

/// A line of `/proc/self/status`, which only Linux has.
fn memory(name: &str) -> String {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let value =
        status.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok());
    value.map_or("unknown".into(), |kibibytes: u64| format!("{} MiB", kibibytes / 1024))
}

/// What has happened since the last row of the table.
#[derive(Default)]
struct Tally {
    plans: Vec<Duration>,
    orders: usize,
    fetches: usize,
}

#[derive(Default)]
struct Simulation {
    tally: Tally,
    world: World,
    /// For each data source, in the order of time and partition.
    keys: [Vec<FileKey>; PARTITIONS.len()],
    /// How long a command of about 20,000 orders took to apply.
    full_commands: Vec<Duration>,
    figures: Vec<(&'static str, String)>,
}

impl Simulation {
    fn publish(&mut self, segments: usize) {
        let hours = segments.div_ceil(PARTITIONS.iter().sum()) as i64;
        let (world, mut random) = (&mut self.world, fastrand::Rng::with_seed(1));
        world.now = 20_000 * DAY;
        // The nodes come to be 60% full on average.
        let capacity = segments as u64 * 15 * MEGABYTE;
        (1..=NODES)
            .for_each(|node| world.join(node, if node <= HOT_NODES { "hot" } else { "cold" }, capacity));
        let recent = Span::Period { period: format!("PT{}H", hours / 10), include_future: true };
        world.set_rules(vec![load(&[("hot", 2), ("cold", 1)], recent), load(&[("cold", 2)], Span::Forever)]);

        let end = world.now / HOUR;
        let mut times = PARTITIONS.map(|_| (Vec::new(), Vec::new()));
        for (task, first) in (1..).zip((end - hours..end).step_by(TASK_HOURS as usize)) {
            for (source, (uploads, publishes)) in times.iter_mut().enumerate() {
                let (name, hours) = (format!("events{source}"), first..end.min(first + TASK_HOURS));
                let intervals =
                    hours.flat_map(|number| std::iter::repeat_n(hour(number), PARTITIONS[source]));
                let sizes = intervals.map(|interval| (interval, random.u64(100..=500) * MEGABYTE));
                let uploaded = timed(uploads, || self.world.upload(&name, sizes));
                self.keys[source].extend(timed(publishes, || self.world.publish(&name, uploaded, &[])));
            }
            if task % TASKS_PER_ROUND == 0 {
                self.round();
            }
        }
        let (per_task, (uploads, publishes)) = (PARTITIONS[0] as u32 * TASK_HOURS as u32, &times[0]);
        self.figures = vec![
            ("Segments", self.world.catalog.files().len().to_string()),
            ("Resident memory once they are published", memory("VmRSS:")),
            ("Choosing the nodes for one new segment", format!("{:.1?}", median(uploads) / per_task)),
            (
                "Starting a task and publishing its segments",
                format!("{:.1?} for {per_task}", median(publishes)),
            ),
        ];
    }

    /// Plans, and lets the nodes do all their work. It returns whether there was anything to do.
    fn round(&mut self) -> bool {
        let orders = timed(&mut self.tally.plans, || self.world.plan());
        let (count, mut others) = (orders.len(), Vec::new());
        timed(if count >= 20_000 { &mut self.full_commands } else { &mut others }, || {
            self.world.order(orders)
        });
        let (fetched, deleted) = self.world.work(|| true);
        self.tally.orders += count;
        self.tally.fetches += fetched;
        count + fetched + deleted > 0
    }

    /// Goes on until there is nothing to do, and prints a row of the table.
    fn settle(&mut self, event: &str) {
        while self.round() {}
        let shortfall = plan::shortfall(&self.world.catalog, self.world.now);
        assert!(
            shortfall.values().all(|it| it.under_copied + it.missing_replicas.values().sum::<u64>() == 0)
        );
        let Tally { plans, orders, fetches } = std::mem::take(&mut self.tally);
        let (rounds, slowest) = (plans.len() - 1, plans.iter().max().copied().unwrap_or_default());
        let times = format!("{:.2} s, {:.2} s", median(&plans).as_secs_f64(), slowest.as_secs_f64());
        println!("| {event} | {rounds} | {orders} | {fetches} | {times} | {} |", self.balance());
    }

    /// How far the nodes are from their tier's mean, and how often neighbours share a server.
    fn balance(&self) -> String {
        let (catalog, mut served) = (&self.world.catalog, BTreeMap::<u64, u64>::new());
        for (_, file) in catalog.files() {
            for (node, _) in catalog.replicas(file).filter(|(_, replica)| replica.is_serving()) {
                *served.entry(node.id).or_default() += file.segment.file.bytes;
            }
        }
        let spread = |bytes_of: &dyn Fn(u64) -> u64| {
            let (mut least, mut most) = (0.0_f64, 0.0_f64);
            for tier in ["hot", "cold"] {
                let members = catalog.nodes().filter(|node| node.is_active() && node.info.tier == tier);
                let bytes: Vec<_> = members.map(|node| bytes_of(node.id) as f64).collect();
                let mean = bytes.iter().sum::<f64>() / bytes.len() as f64;
                for percent in bytes.iter().map(|bytes| 100.0 * (bytes / mean - 1.0)) {
                    (least, most) = (least.min(percent), most.max(percent));
                }
            }
            format!("{least:+.1}% to {most:+.1}%")
        };
        let together: usize = self.keys.iter().map(|keys| self.world.pairs_together(keys)).sum();
        format!(
            "{} | {} | {:.2}%",
            spread(&|node| served.get(&node).copied().unwrap_or(0)),
            spread(&|node| catalog.load(node).bytes),
            100.0 * together as f64 / catalog.files().len() as f64
        )
    }

    fn measure(&mut self, name: &'static str, runs: usize, mut work: impl FnMut(&mut World)) {
        let mut times = Vec::new();
        (0..runs).for_each(|_| timed(&mut times, || work(&mut self.world)));
        self.figures.push((name, format!("{:.1?}", median(&times))));
    }

    fn measure_catalog(&mut self) {
        self.measure("Planning with nothing to do", 5, |world| assert_eq!(world.plan(), []));
        self.measure("Counting the shortfall", 5, |world| drop(plan::shortfall(&world.catalog, world.now)));
        self.figures.push(("Applying 20,000 orders", format!("{:.1?}", median(&self.full_commands))));
        let (earlier, key) = (self.world.catalog.clone(), self.keys[0][0].clone());
        let mut keys = self.keys[0].clone().into_iter().cycle();
        self.measure("Announcing one file while a reader holds a snapshot", 101, |world| {
            let (_reader, key) = (world.catalog.clone(), keys.next().unwrap());
            world.damage(world.keepers(&key)[0], &key);
        });
        self.world.catalog = earlier.clone();
        self.world.damage(self.world.keepers(&key)[0], &key);
        self.measure("Finding that file by comparing two catalogs", 101, |world| {
            assert_eq!(world.catalog.files_changed_since(&earlier).count(), 1);
        });
        self.figures
            .push(("Most resident memory so far, planner and model nodes included", memory("VmHWM:")));
        let mut bytes = Vec::new();
        self.measure("Writing a snapshot", 1, |world| {
            bytes = rmp_serde::to_vec_named(&world.catalog).unwrap()
        });
        self.figures.push(("Its size, uncompressed", format!("{} MiB", bytes.len() >> 20)));
        let mut read = Catalog::default();
        self.measure("Reading it", 1, |_| read = rmp_serde::from_slice(&bytes).unwrap());
        assert!(read == self.world.catalog);
    }
}

fn main() -> Result<(), &'static str> {
    let segments = std::env::args().nth(1).map_or(Some(1_000_000), |text| text.parse().ok());
    let segments =
        segments.filter(|&count| count >= 20_000).ok_or("give a number of segments, at least 20000")?;
    let mut simulation = Simulation::default();
    simulation.publish(segments);
    println!(
        "| Event | Rounds | Orders | Fetches | Planning: median, most | Bytes served | Bytes held | Neighbours together |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|--:|");
    simulation.settle("All segments are published");
    simulation.world.set_health(NODES, Health::Down);
    assert_eq!(simulation.world.plan(), [], "a restart moves nothing");
    simulation.world.set_health(NODES, Health::Lost);
    simulation.world.drain(NODES);
    simulation.settle("A cold node is lost and removed");
    let capacity = simulation.world.catalog.node(1).map_or(0, |node| node.info.capacity);
    for (node, tier) in (NODES + 1..).zip(["hot", "cold", "cold", "cold"]) {
        simulation.world.join(node, tier, capacity);
    }
    simulation.settle("A hot and three cold nodes join");
    simulation.measure_catalog();
    println!("\n| What | Figure |\n|---|--:|");
    simulation.figures.iter().for_each(|(name, figure)| println!("| {name} | {figure} |"));
    Ok(())
}
