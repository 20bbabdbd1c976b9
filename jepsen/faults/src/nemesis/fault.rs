//! The faults, and which may go together.

use serde::Serialize;

/// Something done to the cluster, until the end of its episode.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub enum Fault {
    /// `kill -9` of one node.
    Kill,
    /// The same of all.
    KillAll,
    /// `kill -STOP` of one node.
    Pause,
    /// A node that does not lead is cut off from the majority.
    Isolate,
    /// The leader is cut off.
    IsolateLeader,
    /// Every node is cut off from every other.
    IsolateAll,
    /// Two nodes are cut off from each other, and the rest reach both.
    Bridge,
    /// One node answers the others, and cannot call them.
    NoCallsOut,
    /// One node calls the others, and they cannot call it.
    NoCallsIn,
    /// The same of the leader.
    NoCallsToLeader,
    /// One node's calls arrive, and their answers are lost.
    Mute,
    /// Everything between the nodes is late.
    Delay,
    /// Packets between the nodes are lost.
    Loss,
    /// One node's wall clock jumps, and at the end jumps back.
    ClockJump,
    /// One machine loses all that it has not synced.
    PowerLoss,
    /// All do, at once.
    PowerLossAll,
    /// Every write to one disk fails.
    FullDisk,
    /// Syncs take long on one disk.
    SlowDisk,
    /// A bit flips in some of a running node's segments and persisted events.
    FlipSegment,
    /// Some of those are cut short.
    TruncateSegment,
    /// A node is killed, and a bit flips in its metadata or its journal.
    FlipRaft,
    /// The same, with a file cut short.
    TruncateRaft,
    /// A node comes back with an empty disk.
    Wipe,
    /// A node joins, and any one is removed.
    Replace,
    /// External deep storage cannot be reached.
    StorageOutage,
    /// The first node to reach a step is killed there, and perhaps loses power.
    CrashAt(&'static str),
    /// The first node to reach a step is paused there.
    PauseAt(&'static str),
}

use Fault::*;

impl Fault {
    /// Those that name no step.
    pub const PLAIN: [Self; 25] = [
        Kill,
        KillAll,
        Pause,
        Isolate,
        IsolateLeader,
        IsolateAll,
        Bridge,
        NoCallsOut,
        NoCallsIn,
        NoCallsToLeader,
        Mute,
        Delay,
        Loss,
        ClockJump,
        PowerLoss,
        PowerLossAll,
        FullDisk,
        SlowDisk,
        FlipSegment,
        TruncateSegment,
        FlipRaft,
        TruncateRaft,
        Wipe,
        Replace,
        StorageOutage,
    ];

    /// Whether it takes a copy of something for good. The promise is for one of those at a time.
    pub(super) fn destroys(self) -> bool {
        matches!(self, FlipSegment | TruncateSegment) || self.takes_the_store()
    }

    /// Whether its machine may come back as another node.
    pub(super) fn takes_the_store(self) -> bool {
        matches!(self, FlipRaft | TruncateRaft | Wipe | Replace)
    }

    /// Whether, by itself, it leaves at most one node down, so that the clients must get on.
    pub(super) fn leaves_a_quorum(self) -> bool {
        !matches!(self, KillAll | IsolateAll | PowerLossAll | StorageOutage)
    }

    pub(super) fn step(self) -> Option<&'static str> {
        if let CrashAt(step) | PauseAt(step) = self { Some(step) } else { None }
    }

    pub(crate) fn can_combine(faults: &[Self]) -> bool {
        let count = |is_it: &dyn Fn(Self) -> bool| faults.iter().filter(|&&fault| is_it(fault)).count();
        // After a power loss, damage to the last writes cannot be told from a write that was torn.
        let damages_log = count(&|fault| matches!(fault, FlipRaft | TruncateRaft)) > 0;
        count(&Self::destroys) <= 1
            && !(damages_log && count(&|fault| matches!(fault, PowerLoss | PowerLossAll | CrashAt(_))) > 0)
            && count(&|fault| fault.step().is_some()) <= 1
            && faults.iter().all(|&fault| count(&|other| other == fault) == 1)
    }
}
