//! What a run does. The seed fixes every choice of the harness's, though not the timing of the processes.

use fastrand::Rng;

use crate::history::Workload;
use crate::nemesis::Fault;

/// The steps at which a test build can be stopped. `store` is part of every task.
pub const STEPS: [&str; 23] = [
    "persist:written",
    "persist:listed",
    "persist:renamed",
    "journal:cut",
    "journal:trimming",
    "store:shelved",
    "store:copied",
    "handoff:started",
    "handoff:built",
    "handoff:stored",
    "handoff:published",
    "index_parallel:started",
    "index_parallel:built",
    "index_parallel:stored",
    "index_parallel:published",
    "compact:started",
    "compact:built",
    "compact:stored",
    "compact:published",
    "auto_compact:started",
    "auto_compact:built",
    "auto_compact:stored",
    "auto_compact:published",
];

/// Low, so that snapshots, persists, handoffs, compactions and deletions meet every fault.
const THRESHOLDS: &str = "--threads=2 --memory=256M --snapshot-every=60 --persist-rows=48 --persist-every=1s \
    --handoff-rows=200 --handoff-every=2s --compact-after=2s --keep-replaced=2s --scrub-every=2s";

/// One cluster's life.
#[derive(Debug, Clone)]
pub struct Plan {
    /// Of every random choice.
    pub seed: u64,
    /// They all run at once.
    pub workloads: Vec<Workload>,
    /// One after another. The faults of each are combined, and then healed.
    pub episodes: Vec<Vec<Fault>>,
    /// Whether deep storage is external.
    pub uses_s3: bool,
    /// Whether the network is namespaces and nftables, which need root, rather than relays.
    pub uses_namespaces: bool,
    /// Whether a node that is down is given up within an episode, so that its copies are made again.
    pub gives_up_soon: bool,
    /// The name of a bug for a test build to have.
    pub planted: Option<&'static str>,
}

impl Plan {
    /// These episodes with all workloads, built-in deep storage and relays.
    pub fn new(seed: u64, episodes: Vec<Vec<Fault>>) -> Self {
        let workloads = Workload::ALL.into();
        Self {
            seed,
            workloads,
            episodes,
            uses_s3: false,
            uses_namespaces: false,
            gives_up_soon: false,
            planted: None,
        }
    }

    /// Of so many episodes, half have one fault and half have several. Consecutive seeds go through all the
    /// faults in turn, so a long series has each alone and each combined.
    pub fn random(seed: u64, episodes: usize, may_use_namespaces: bool) -> Self {
        let mut random = Rng::with_seed(seed);
        let mut plan = Self::new(seed, Vec::new());
        (plan.uses_s3, plan.gives_up_soon) = (seed % 4 == 1, random.bool());
        let mut deck: Vec<Fault> = Fault::PLAIN.into_iter().chain(STEPS.map(Fault::CrashAt)).collect();
        deck.retain(|&fault| fault != Fault::StorageOutage);
        Rng::with_seed(0).shuffle(&mut deck);
        let first = (seed % deck.len() as u64) as usize * episodes.div_ceil(2);
        let alone = deck.iter().cycle().skip(first).take(episodes.div_ceil(2));
        plan.episodes.extend(alone.map(|&fault| vec![fault]));
        plan.episodes.extend(plan.uses_s3.then(|| vec![Fault::StorageOutage]));
        let has_delay = plan.episodes.contains(&vec![Fault::Delay]);
        plan.uses_namespaces = may_use_namespaces && !has_delay && random.u8(..3) > 0;
        while plan.episodes.len() < episodes {
            let faults: Vec<Fault> = (0..random.u8(2..=3)).map(|_| plan.pick(&mut random)).collect();
            if Fault::can_combine(&faults) {
                plan.episodes.push(faults);
            }
        }
        random.shuffle(&mut plan.episodes);
        plan
    }

    fn pick(&self, random: &mut Rng) -> Fault {
        let step = STEPS[random.usize(..STEPS.len())];
        match Fault::PLAIN[random.usize(..Fault::PLAIN.len())] {
            _ if random.u8(..6) == 0 => [Fault::CrashAt, Fault::PauseAt][random.usize(..2)](step),
            Fault::StorageOutage if !self.uses_s3 => self.pick(random),
            Fault::Delay if self.uses_namespaces => self.pick(random),
            fault => fault,
        }
    }

    pub(crate) fn flags(&self) -> Vec<String> {
        let replace_after = if self.gives_up_soon { "--replace-after=3s" } else { "--replace-after=60s" };
        THRESHOLDS.split_whitespace().chain([replace_after]).map(Into::into).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_series_has_every_fault_alone_and_combined_and_a_seed_always_gives_the_same() {
        let episodes = |seed| Plan::random(seed, 16, true).episodes;
        let all: Vec<_> = (100..130).flat_map(episodes).collect();
        for fault in Fault::PLAIN {
            assert!(all.iter().any(|faults| faults.len() > 1 && faults.contains(&fault)), "{fault:?}");
        }
        for fault in Fault::PLAIN.into_iter().chain(STEPS.map(Fault::CrashAt)) {
            assert!(all.contains(&vec![fault]), "{fault:?}");
        }
        assert_eq!(episodes(7), episodes(7));
    }
}
