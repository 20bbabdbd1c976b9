//! Loads the conformance cases on three nodes, and then runs them with each node killed in turn.

use std::env;
use std::ffi::OsString;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use dolmen_jepsen::{Cluster, Host};

const NODES: usize = 3;

fn main() -> Result<()> {
    let arguments: Vec<OsString> = env::args_os().skip(1).collect();
    let [dolmen, runner, runner_arguments @ ..] = &arguments[..] else {
        bail!("usage: cluster-conformance DOLMEN RUNNER [RUNNER'S ARGUMENTS]");
    };
    let run = |host: &mut Host, flags: &[&str]| {
        let status =
            Command::new(runner).args(["--url", &host.url()]).args(flags).args(runner_arguments).status();
        let status = status.with_context(|| format!("cannot run {}", runner.display()))?;
        ensure!(
            status.success(),
            "the cases above failed; the log of the node that was asked:\n{}",
            host.node()?.log()
        );
        Ok(())
    };
    // A cache would answer for the node that is down.
    let mut cluster = Cluster::start(Path::new(dolmen), NODES, &["--cache-size", "0"])?;
    println!("On three nodes:");
    run(&mut cluster[0], &[])?;
    for killed in 0..NODES {
        cluster.await_healthy()?;
        cluster[killed].kill();
        // Some cases submit a task even with --no-load.
        cluster.leader()?;
        println!("With node {} of three killed:", killed + 1);
        run(&mut cluster[(killed + 1) % NODES], &["--no-load"])?;
        cluster[killed].start()?;
    }
    Ok(())
}
