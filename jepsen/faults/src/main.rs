//! `make jepsen`: runs of consecutive seeds, for a time.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Parser;
use dolmen_faults::{Plan, Totals, run};

/// Checks Dolmen's promises under random faults.
#[derive(Parser)]
struct Options {
    /// A test build of dolmen
    #[arg(long)]
    binary: PathBuf,
    /// Where each run leaves a directory, named by its seed
    #[arg(long, default_value = "target/jepsen")]
    out: PathBuf,
    /// New runs begin for this long. 0 makes one run
    #[arg(long, default_value_t = 60)]
    minutes: u64,
    /// The seed of the first run [default: a random one]
    #[arg(long)]
    seed: Option<u64>,
    /// How many episodes of faults each run has
    #[arg(long, default_value_t = 16)]
    episodes: usize,
    /// Let runs use network namespaces and nftables. It needs root, and a namespace that has only loopback
    #[arg(long)]
    namespaces: bool,
    /// Go on after a run has failed
    #[arg(long)]
    keep_going: bool,
}

fn main() -> Result<ExitCode> {
    let options = Options::parse();
    let (binary, began) = (options.binary.canonicalize()?, Instant::now());
    let (mut totals, mut runs, mut failures) = (Totals::default(), 0, 0);
    for seed in options.seed.unwrap_or_else(|| fastrand::u64(..1_000_000)).. {
        let (plan, out) =
            (Plan::random(seed, options.episodes, options.namespaces), options.out.join(seed.to_string()));
        let report = run(&binary, &plan, &out)?;
        let verdict = if report.anomalies.is_empty() { "no anomaly" } else { "FAILED" };
        let network = if plan.uses_namespaces { "namespaces" } else { "relays" };
        println!(
            "{:.0?}: seed {seed}, {network}: {verdict}; see {}",
            began.elapsed(),
            out.join("report.html").display()
        );
        report.anomalies.iter().for_each(|anomaly| println!("  {anomaly}"));
        totals.add(&report);
        (runs, failures) = (runs + 1, failures + usize::from(!report.anomalies.is_empty()));
        if failures > 0 && !options.keep_going || began.elapsed() >= Duration::from_secs(60 * options.minutes)
        {
            break;
        }
    }
    println!(
        "{totals}\n{failures} of {runs} runs failed, in {:.1} minutes",
        began.elapsed().as_secs_f64() / 60.0
    );
    Ok(if failures == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
