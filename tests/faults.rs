//! Short runs of the fault harness: some that must find nothing, and one for each bug that it must catch.

use std::path::Path;
use std::sync::{Mutex, PoisonError};

use dolmen_faults::Fault::*;
use dolmen_faults::{Anomaly, Fault, Kind, Plan, Workload};

/// A bug may need luck to show, so its run goes on for up to this many episodes.
const CHANCES: usize = 20;

/// Each keeps two cores busy, so they take turns.
fn run(name: &str, plan: &Plan) -> Vec<Anomaly> {
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    let out = Path::new(env!("CARGO_TARGET_TMPDIR")).join("faults").join(name);
    println!("see {}", out.join("report.html").display());
    dolmen_faults::run(env!("CARGO_BIN_EXE_dolmen").as_ref(), plan, &out).unwrap().anomalies
}

#[track_caller]
fn assert_sound(name: &str, plan: Plan) {
    let anomalies = run(name, &plan);
    assert!(anomalies.is_empty(), "{anomalies:#?}");
}

#[track_caller]
fn assert_caught(bug: &'static str, faults: &[Fault], workload: Workload, kinds: &[Kind]) {
    let plan =
        Plan { planted: Some(bug), workloads: vec![workload], ..Plan::new(1, vec![faults.into(); CHANCES]) };
    let anomalies = run(bug, &plan);
    let is_it = |anomaly: &Anomaly| kinds.contains(&anomaly.kind) && !anomaly.text.contains("panicked");
    assert!(anomalies.iter().any(is_it), "{anomalies:#?}");
}

#[test]
fn crashes_and_power_losses_break_no_promise() {
    let episodes =
        vec![vec![PowerLossAll], vec![CrashAt("handoff:stored"), ClockJump], vec![TruncateRaft, Pause]];
    assert_sound("crashes", Plan::new(1, episodes));
}

#[test]
fn partitions_and_lost_disks_break_no_promise() {
    let episodes = vec![
        vec![NoCallsOut],
        vec![NoCallsToLeader],
        vec![Wipe, IsolateLeader],
        vec![FlipSegment, FullDisk, Delay],
    ];
    assert_sound("partitions", Plan { gives_up_soon: true, ..Plan::new(2, episodes) });
}

#[test]
fn acknowledging_before_a_sync_is_caught() {
    // If a snapshot has recorded the entries that are gone, the node notices, and refuses to start.
    assert_caught(
        "AcknowledgeBeforeSync",
        &[PowerLossAll],
        Workload::Set,
        &[Kind::Missing, Kind::WentBack, Kind::Crashed],
    );
}

#[test]
fn publishing_without_the_offset_check_is_caught() {
    assert_caught("PublishWithoutOffsetCheck", &[PauseAt("handoff:stored")], Workload::Set, &[Kind::Doubled]);
}

#[test]
fn reading_without_the_read_index_is_caught() {
    assert_caught("ReadWithoutReadIndex", &[Isolate], Workload::Register, &[Kind::NotLinearizable]);
}

#[test]
fn dropping_before_the_load_is_caught() {
    assert_caught("DropBeforeLoad", &[SlowDisk], Workload::Set, &[Kind::Missing]);
}
