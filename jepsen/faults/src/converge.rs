//! Whether the cluster has mended itself (P7). Each test gives what is still wrong.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::check::{Anomaly, Kind};
use crate::world::{FOUNDERS, S3_PREFIX, World, disk};

/// From the end of the last fault.
pub const CONVERGES_WITHIN: Duration = Duration::from_secs(60);
const METADATA: &str = "/druid/coordinator/v1/metadata";

impl World {
    /// Waits until nothing is wrong, and tells how long that took.
    pub fn converge(&mut self, mut test: impl FnMut(&Self) -> Result<()>) -> Result<Duration> {
        let (began, mut wrong) = (Instant::now(), String::new());
        let found =
            self.wait(CONVERGES_WITHIN, |world| test(world).map_err(|it| wrong = format!("{it:#}")).ok())?;
        let late = || Anomaly::new(Kind::NotConverged, format!("after {CONVERGES_WITHIN:?}, {wrong}")).into();
        found.map(|()| began.elapsed()).ok_or_else(late)
    }

    pub fn fetch(&self, machine: usize, path: &str) -> Result<Value> {
        let answer =
            self.api.get(machine, path).with_context(|| format!("machine {machine} does not answer"))?;
        ensure!(answer.status == 200, "machine {machine} answers {path} with: {}", answer.message());
        Ok(answer.body)
    }

    /// Every member is in the cluster and no other node is, all have one leader, and nothing lacks a copy.
    pub fn is_healthy(&self) -> Result<()> {
        let (members, mut leaders) = (self.api.members(), BTreeSet::new());
        for &machine in &members {
            let status = self.fetch(machine, "/dolmen/v1/cluster")?;
            let nodes = status["nodes"].as_array().context("the status has no nodes")?;
            let voters = nodes.iter().filter(|node| node["voter"] == true).count();
            let is_whole = status["healthy"] == true && (nodes.len(), voters) == (members.len(), FOUNDERS);
            ensure!(is_whole, "machine {machine} is not healthy: {status}");
            leaders.insert(status["leaderId"].as_u64());
        }
        ensure!(leaders.len() == 1 && !leaders.contains(&None), "the leaders are {leaders:?}");
        Ok(())
    }

    /// It is healthy, and all the copies of a file are the same. It could then lose any one disk.
    pub fn is_mended(&self) -> Result<()> {
        self.is_healthy()?;
        let mut contents = BTreeMap::new();
        for machine in self.api.members() {
            for (key, bytes) in self.segment_files(machine) {
                ensure!(
                    *contents.entry(key.clone()).or_insert_with(|| bytes.clone()) == bytes,
                    "the copies of {key} differ"
                );
            }
        }
        Ok(())
    }

    /// With no clients: it is mended, has no work left, and has exactly the files that it knows of.
    pub fn is_at_rest(&self) -> Result<()> {
        self.is_mended()?;
        let members = self.api.members();
        let tasks = self.fetch(members[0], "/druid/indexer/v1/tasks")?;
        let running = tasks.as_array().into_iter().flatten().find(|task| task["statusCode"] == "RUNNING");
        ensure!(running.is_none(), "a task is still running: {}", running.unwrap_or_default());

        let used = keys(&self.fetch(members[0], &format!("{METADATA}/segments"))?);
        let mut known = used.clone();
        for name in self
            .fetch(members[0], &format!("{METADATA}/datasources?includeUnused"))?
            .as_array()
            .into_iter()
            .flatten()
        {
            let path = format!("{METADATA}/datasources/{}/unusedSegments", name.as_str().unwrap_or_default());
            known.extend(keys(&self.fetch(members[0], &path)?));
        }
        let compare = |place: &str, found: BTreeSet<String>, has_all: bool| {
            let (orphan, lacking) =
                (found.difference(&known).next(), used.difference(&found).next().filter(|_| has_all));
            ensure!(orphan.or(lacking).is_none(), "{place} has the orphan {orphan:?}, or lacks {lacking:?}");
            Ok(())
        };
        for machine in members {
            compare(
                &format!("machine {machine}"),
                self.segment_files(machine).into_keys().collect(),
                self.s3.is_none(),
            )?;
            for dir in ["scratch", "realtime"] {
                let left = disk::files(&self.machines[machine].data_dir().join(dir)).pop_first();
                ensure!(left.is_none(), "machine {machine} still has {left:?}");
            }
        }
        let Some(s3) = &self.s3 else { return Ok(()) };
        let prefix = format!("{S3_PREFIX}/segments/");
        compare(
            "deep storage",
            s3.keys(&prefix)?.iter().map(|key| key[prefix.len()..].into()).collect(),
            true,
        )
    }

    fn segment_files(&self, machine: usize) -> BTreeMap<String, Vec<u8>> {
        let paths = disk::files(&self.machines[machine].data_dir().join("segments")).into_keys();
        paths
            .filter_map(|path| Some((path.file_name()?.to_string_lossy().into(), fs::read(&path).ok()?)))
            .collect()
    }
}

/// The files of a list of segments.
fn keys(segments: &Value) -> BTreeSet<String> {
    let key = |it: &Value| it.get("dataSegment").unwrap_or(it)["loadSpec"]["key"].as_str().map(Into::into);
    segments.as_array().into_iter().flatten().filter_map(key).collect()
}
