//! Three nodes beside one, and what a fault costs their clients.
//!
//! All the nodes share this machine's cores and disk, so the figures show what being a cluster costs,
//! not what more machines would gain. Every answer is checked against the single node's.

mod faults;

use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result};
use dolmen_jepsen::{Client, Cluster};

use crate::answer::{self, Rows};
use crate::args::Args;
use crate::measure::{Repeats, Timing, cores, median, percentile};
use crate::queries::Query;
use crate::report::{Report, Section};
use crate::suite::Suite;
use crate::systems::Ask;

/// A query, and its right answer.
#[derive(Clone)]
struct Probe {
    query: Query,
    expected: Rows,
}

impl Probe {
    /// The seconds of each timed run. A wrong answer is an error.
    fn time(&self, client: &Client, repeats: Repeats) -> Result<Vec<f64>> {
        let Timing { seconds, rows, .. } =
            client.clone().time(&self.query, repeats).context(self.query.name)?;
        answer::ensure_equal(&self.query, &rows, &self.expected).context("beside one node's answer")?;
        Ok(seconds)
    }

    fn cached(&self) -> Self {
        let mut probe = self.clone();
        for key in ["useCache", "populateCache"] {
            probe.query.native["context"][key] = true.into();
        }
        probe
    }
}

pub fn run(args: &Args, dir: &Path, report: &mut Report) -> Result<()> {
    args.query_suites().into_iter().try_for_each(|suite| compare(args, dir, suite, report))
}

fn compare(args: &Args, dir: &Path, suite: Suite, report: &mut Report) -> Result<()> {
    let task = suite.table().task(&[args.file(suite)?], args.segment_granularity(suite))?;
    let load = |nodes| -> Result<_> {
        progress!("Loading {} into a cluster of {nodes}, and querying it.", suite.table().name);
        let mut cluster = Cluster::lay_out_in(dir, &args.dolmen, &[], &vec![&[][..]; nodes])?;
        cluster.start_all()?;
        let start = Instant::now();
        cluster[0].client().run_task(&task)?;
        let seconds = start.elapsed().as_secs_f64();
        cluster.await_settled().map(|_| (cluster, seconds))
    };
    let (single, load_on_one) = load(1)?;
    let (mut client, mut probes, mut times) = (single[0].client(), Vec::new(), Vec::new());
    for query in suite.queries() {
        let timing = client.time(&query, args.repeats).context(query.name)?;
        times.push((query.name, vec![timing.median_seconds() * 1e3]));
        probes.push(Probe { expected: answer::repeated(&query, &timing.rows), query });
    }
    drop(single);

    let (mut cluster, load_on_three) = load(3)?;
    let (client, filling) =
        (cluster[0].client(), Repeats { warmups: args.repeats.warmups.max(1), ..args.repeats });
    for (probe, (_, millis)) in probes.iter().zip(&mut times) {
        millis.push(median(&probe.time(&client, args.repeats)?) * 1e3);
        millis.push(median(&probe.cached().time(&client, filling)?) * 1e3);
    }
    let title = format!("{}: three nodes on one machine of {} cores", suite.title(args.scale), cores());
    let mut section =
        Section::new(title, &["Query, ms", "One node", "Three nodes", "Ratio", "Three, cached"]);
    section.slowdowns(&times, 1.5);
    section.note(format!("The load took {load_on_one:.2} s on one node, and {load_on_three:.2} s on three."));
    report.add(Ok(section))?;

    if suite == Suite::Tpch && !args.no_faults {
        progress!("Freezing and killing nodes.");
        let header = ["Case", "Median, ms", "Worst, ms"];
        let mut section = Section::new(format!("Faults, over {} trials", args.trials), &header);
        let measured = faults::measure(&mut cluster, &probes, args.trials.get(), |name, seconds| {
            section.row(name, [median(seconds) * 1e3, percentile(seconds, 100) * 1e3]);
        });
        report.add(measured.map(|()| section))?;
    }
    Ok(())
}
