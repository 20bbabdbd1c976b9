//! Runs the conformance cases on three nodes: loaded, with each node killed in turn; and pushed, both
//! before and after their handoff.

use std::env;
use std::ffi::OsString;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use dolmen_jepsen::{Cluster, Host};

const NODES: usize = 3;
/// A cache would answer for the node that is down. Pushed events are partly in memory, and partly persisted.
const FLAGS: &[&str] = &["--cache-size=0", "--persist-rows=3000", "--handoff-every=1d"];

struct Runner<'a> {
    program: &'a OsString,
    arguments: &'a [OsString],
}

impl Runner<'_> {
    fn run(&self, title: &str, host: &mut Host, flags: &[&str]) -> Result<()> {
        println!("{title}:");
        let status =
            Command::new(self.program).args(["--url", &host.url()]).args(flags).args(self.arguments).status();
        let status = status.with_context(|| format!("cannot run {}", self.program.display()))?;
        ensure!(
            status.success(),
            "the cases above failed; the log of the node that was asked:\n{}",
            host.node()?.log()
        );
        Ok(())
    }
}

fn main() -> Result<()> {
    let arguments: Vec<OsString> = env::args_os().skip(1).collect();
    let [dolmen, program, arguments @ ..] = &arguments[..] else {
        bail!("usage: cluster-conformance DOLMEN RUNNER [RUNNER'S ARGUMENTS]");
    };
    let (runner, start) = (Runner { program, arguments }, || Cluster::start(Path::new(dolmen), NODES, FLAGS));
    loaded(&runner, start()?)?;
    pushed(&runner, start()?)
}

fn loaded(runner: &Runner<'_>, mut cluster: Cluster) -> Result<()> {
    runner.run("On three nodes", &mut cluster[0], &[])?;
    // The others read their own copies. This one has none, so its results cross the network.
    let broker = cluster.add(&["--roles=broker", "--capacity=0"])?;
    cluster[broker].start()?;
    for (killed, asked) in [(0, 1), (1, broker), (2, broker)] {
        cluster.await_healthy()?;
        cluster[killed].kill();
        // Some cases submit a task even with --no-load.
        cluster.leader()?;
        let through = if asked == broker { "a broker with no data" } else { "another" };
        let title = format!("With node {} of three killed, through {through}", killed + 1);
        runner.run(&title, &mut cluster[asked], &["--no-load"])?;
        cluster[killed].start()?;
    }
    Ok(())
}

fn pushed(runner: &Runner<'_>, mut cluster: Cluster) -> Result<()> {
    let client = cluster[0].client();
    let unpublished =
        || Ok::<_, anyhow::Error>(client.get("/dolmen/v1/node")?.1["realtime"]["unpublishedRows"].take());
    runner.run("Pushed, before handoff", &mut cluster[0], &["--push"])?;
    ensure!(unpublished()?.as_u64() > Some(0), "the events were not waiting for their handoff");
    let names = client.get("/druid/v2/datasources")?.1;
    names
        .as_array()
        .into_iter()
        .flatten()
        .try_for_each(|name| client.hand_off(name.as_str().unwrap_or_default()))?;
    ensure!(unpublished()? == 0, "some events were not handed off");
    runner.run("Pushed, after handoff", &mut cluster[1], &["--no-load"])
}
