//! Doing each fault.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result};
use dolmen_shim::Knob;
use rustix::process::Signal;

use super::{Fault, Nemesis};
use crate::world::disk::{self, Damage};
use crate::world::{MACHINES, Trouble, World};

const WAIT_FOR_STEP: Duration = Duration::from_secs(20);
const PROBE_TIME: Duration = Duration::from_secs(10);
const JUMP_SECONDS: [i64; 4] = [5, 600, 86_400, 400 * 86_400];
/// Compaction soon deletes most files, so several are damaged.
const FILES_DAMAGED: usize = 4;

/// How to tell, when a fault is healed, whether it took effect.
pub enum Proof {
    Known(bool),
    Knob(usize, Knob),
    /// One of these met some traffic.
    Links(Vec<(usize, usize, Trouble)>),
    /// Deep storage has turned away more connections than this.
    Refusals(usize),
}

/// A fault under way.
pub struct Injected {
    /// The machine that it is aimed at, if there is one.
    pub victim: Option<usize>,
    pub detail: String,
    pub proof: Proof,
}

impl Injected {
    fn at(victim: usize, proof: Proof) -> Self {
        Self { victim: Some(victim), detail: String::new(), proof }
    }

    fn everywhere(proof: Proof) -> Self {
        Self { victim: None, detail: String::new(), proof }
    }

    fn with(self, detail: String) -> Self {
        Self { detail, ..self }
    }
}

impl Nemesis<'_> {
    /// `leader` led when the episode began.
    pub(super) fn inject(&mut self, fault: Fault, leader: usize) -> Result<Injected> {
        let mut members = self.world.api.members();
        self.random.shuffle(&mut members);
        let (victim, second) = (members[0], members[1]);
        let pairs: Vec<_> = members
            .iter()
            .flat_map(|&a| members.iter().map(move |&b| (a, b)))
            .filter(|(a, b)| a != b)
            .collect();
        let mut disturb = |trouble: Trouble, is_hit: &dyn Fn(usize, usize) -> bool| {
            let links: Vec<_> = pairs
                .iter()
                .filter(|(from, to)| is_hit(*from, *to))
                .map(|&(from, to)| (from, to, trouble))
                .collect();
            links
                .iter()
                .try_for_each(|&(from, to, trouble)| self.world.network.disturb(from, to, trouble))?;
            anyhow::Ok(Proof::Links(links))
        };
        Ok(match fault {
            Fault::Isolate | Fault::IsolateLeader => {
                let follower = if victim == leader { second } else { victim };
                let victim = if fault == Fault::Isolate { follower } else { leader };
                Injected::at(victim, disturb(Trouble::Cut, &|from, to| from == victim || to == victim)?)
            }
            Fault::IsolateAll => Injected::everywhere(disturb(Trouble::Cut, &|_, _| true)?),
            Fault::Bridge => {
                let proof =
                    disturb(Trouble::Cut, &|from, to| [from, to].iter().all(|it| members[..2].contains(it)))?;
                Injected::everywhere(proof).with(format!("between machines {victim} and {second}"))
            }
            Fault::NoCallsOut => Injected::at(victim, disturb(Trouble::Cut, &|from, _| from == victim)?),
            Fault::NoCallsIn | Fault::NoCallsToLeader => {
                let victim = if fault == Fault::NoCallsIn { victim } else { leader };
                Injected::at(victim, disturb(Trouble::Cut, &|_, to| to == victim)?)
            }
            Fault::Mute => Injected::at(victim, disturb(Trouble::Mute, &|from, _| from == victim)?),
            Fault::Delay => {
                let most = Duration::from_millis(self.random.u64(10..150));
                Injected::everywhere(disturb(Trouble::Delay(most), &|_, _| true)?)
                    .with(format!("up to {most:?}"))
            }
            Fault::Loss => Injected::everywhere(disturb(Trouble::Lossy, &|_, _| true)?),
            Fault::Kill => Injected::at(victim, Proof::Known(self.world.machines[victim].kill())),
            Fault::KillAll => Injected::everywhere(Proof::Known(self.kill_at_once(&members))),
            Fault::Pause => Injected::at(victim, Proof::Known(self.pause(victim)?)),
            Fault::PowerLoss => Injected { victim: Some(victim), ..self.cut_power(&[victim])? },
            Fault::PowerLossAll => self.cut_power(&members)?,
            Fault::ClockJump => {
                let seconds =
                    JUMP_SECONDS[self.random.usize(..JUMP_SECONDS.len())] * [1, -1][self.random.usize(..2)];
                self.turn(victim, Knob::Clock, seconds)?.with(format!("by {seconds} s"))
            }
            Fault::FullDisk => {
                self.world.machines[victim].may_exit = true;
                self.turn(victim, Knob::Full, 1)?
            }
            Fault::SlowDisk => {
                let millis = self.random.i64(50..500);
                self.turn(victim, Knob::Slow, millis)?.with(format!("{millis} ms"))
            }
            Fault::FlipSegment => self.damage_segments(victim, Damage::Flip),
            Fault::TruncateSegment => self.damage_segments(victim, Damage::Truncate),
            Fault::FlipRaft => self.damage_raft(victim, Damage::Flip),
            Fault::TruncateRaft => self.damage_raft(victim, Damage::Truncate),
            Fault::Wipe => {
                let machine = &mut self.world.machines[victim];
                machine.kill();
                disk::wipe(&machine.home)?;
                machine.should_run = self.random.bool();
                Injected::at(victim, Proof::Known(true))
            }
            Fault::Replace => self.replace(victim)?,
            Fault::StorageOutage => {
                let s3 = self.world.s3.as_ref().context("the plan has no external storage")?;
                s3.cut();
                Injected::everywhere(Proof::Refusals(s3.proxy().refused()))
            }
            Fault::PauseAt(step) | Fault::CrashAt(step) => match self.stop_at(step)? {
                None => Injected::everywhere(Proof::Known(false)),
                Some(victim) if fault == Fault::PauseAt(step) => Injected::at(victim, Proof::Known(true)),
                Some(victim) if self.random.bool() => {
                    Injected::at(victim, Proof::Known(true)).with(self.cut_power(&[victim])?.detail)
                }
                Some(victim) => Injected::at(victim, Proof::Known(self.world.machines[victim].kill())),
            },
        })
    }

    fn turn(&mut self, victim: usize, knob: Knob, value: i64) -> Result<Injected> {
        self.world.machines[victim].home.set(knob, value)?;
        Ok(Injected::at(victim, Proof::Knob(victim, knob)))
    }

    /// Tells whether the kernel shows it as stopped.
    fn pause(&mut self, victim: usize) -> Result<bool> {
        let machine = &self.world.machines[victim];
        let Some(pid) = machine.pid().filter(|_| machine.signal(Signal::STOP)) else { return Ok(false) };
        let is_stopped =
            || fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|it| it.contains(") T "));
        Ok(self.world.wait(PROBE_TIME, |_| is_stopped().then_some(()))?.is_some())
    }

    /// Waiting for one to end would give the next time to sync.
    fn kill_at_once(&mut self, victims: &[usize]) -> bool {
        let running =
            victims.iter().filter(|&&victim| self.world.machines[victim].signal(Signal::KILL)).count();
        victims.iter().for_each(|&victim| _ = self.world.machines[victim].kill());
        running > 0
    }

    fn cut_power(&mut self, victims: &[usize]) -> Result<Injected> {
        self.kill_at_once(victims);
        let (mercy, mut changed) = (if self.random.bool() { 0.0 } else { 0.5 }, 0);
        for &victim in victims {
            changed += disk::lose_power(&self.world.machines[victim].home, mercy, &mut self.random)?;
        }
        Ok(Injected::everywhere(Proof::Known(changed > 0))
            .with(format!("the power loss changed {changed} files")))
    }

    fn damage(&mut self, victim: usize, dirs: [&str; 2], damage: Damage, count: usize) -> Injected {
        let root = self.world.machines[victim].data_dir();
        let mut files = disk::files(&root.join(dirs[0]));
        files.extend(disk::files(&root.join(dirs[1])));
        // A node can do without these.
        files.retain(|path, _| {
            path.file_name().is_some_and(|it| {
                !["LOG", "OPT", "SYNCED", "IDENTITY"]
                    .iter()
                    .any(|start| it.to_string_lossy().starts_with(start))
            })
        });
        let damaged = (0..count).filter_map(|_| disk::damage(files.clone(), damage, &mut self.random));
        let show = |(path, at): (std::path::PathBuf, u64)| {
            format!("{} at {at}", path.strip_prefix(&root).unwrap_or(&path).display())
        };
        let places: Vec<String> = damaged.map(show).collect();
        Injected::at(victim, Proof::Known(!places.is_empty())).with(places.join(", "))
    }

    fn damage_segments(&mut self, victim: usize, damage: Damage) -> Injected {
        // A mapped file that is cut short while it is read ends the process.
        self.world.machines[victim].may_exit |= damage == Damage::Truncate;
        self.damage(victim, ["segments", "realtime"], damage, FILES_DAMAGED)
    }

    fn damage_raft(&mut self, victim: usize, damage: Damage) -> Injected {
        self.world.machines[victim].kill();
        let injected = self.damage(victim, ["metadata", "journal"], damage, 1);
        // It refuses to start for as long as the others have no quorum.
        let machine = &mut self.world.machines[victim];
        (machine.should_run, machine.may_exit) = (true, true);
        injected
    }

    /// The removal is asked for at once, and again after the healing if need be.
    fn replace(&mut self, victim: usize) -> Result<Injected> {
        let members = self.world.api.members();
        let spare = (0..MACHINES).find(|it| !members.contains(it)).context("there is no spare machine")?;
        self.world.api.set_member(spare, true);
        self.world.machines[spare].should_run = true;
        self.world.converge(|world| world.fetch(spare, "/status/health").map(drop))?;
        let id =
            self.world.fetch(victim, "/dolmen/v1/cluster")?["node"].as_u64().context("the node has no id")?;
        self.world.api.set_member(victim, false);
        self.world.machines[victim].may_exit = true;
        self.leaving = Some((victim, id));
        let _ = self.world.remove(id);
        Ok(Injected::at(victim, Proof::Known(true)).with(format!("by machine {spare}")))
    }

    /// Returns the machine that has frozen at a step, if any got there.
    fn stop_at(&mut self, step: &str) -> Result<Option<usize>> {
        let dir = self.world.sabotage().to_owned();
        fs::write(dir.join("stop-at"), step)?;
        let stopped = |world: &mut World| {
            let has_stopped = |pid: u32| fs::remove_file(dir.join(format!("stopped-{pid}"))).is_ok();
            world.machines.iter().position(|machine| machine.pid().is_some_and(has_stopped))
        };
        let found = self.world.wait(WAIT_FOR_STEP, stopped)?;
        let _ = fs::remove_file(dir.join("stop-at"));
        let found = found.or_else(|| stopped(self.world));
        // It may not have frozen itself yet.
        found.map(|victim| self.pause(victim)).transpose()?;
        Ok(found)
    }
}

impl World {
    /// Asks for a node to be drained and removed.
    pub(super) fn remove(&self, id: u64) -> Result<()> {
        let path = format!("/dolmen/v1/cluster/nodes/{id}");
        let answer = self.api.send(self.api.members()[0], "DELETE", &path, None, "")?;
        anyhow::ensure!([200, 404].contains(&answer.status), "the removal is refused: {}", answer.message());
        Ok(())
    }
}
