//! Pushed events: how many a second are made durable, how soon they can be queried, and in what memory.
//!
//! Servers have their default settings and no stored schema, and every push has an idempotency key. The
//! senders share the machine with them. A figure counts only if every node's count and sum equal what was
//! acknowledged, so a difference makes the run fail.

mod events;
mod feed;
mod freshness;
mod memory;
mod rate;

use std::collections::VecDeque;
use std::num::{NonZeroU64, NonZeroUsize};
use std::path::Path;
use std::thread::ScopedJoinHandle;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use parking_lot::Mutex;

use crate::Args;
use crate::measure::cores;
use events::{Batch, DIMENSIONS, METRICS};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Phase {
    /// The rate of one node
    One,
    /// The rate of DuckDB, for the same batches
    Duckdb,
    /// The rate of three nodes, and the time from a send to a query at half of it
    Three,
    /// The memory of one node that is pushed many times as much
    Memory,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Streams")]
pub struct Options {
    /// What to measure
    #[arg(long, value_delimiter = ',', default_value = "one,duckdb,three,memory", requires = "streams")]
    phases: Vec<Phase>,

    /// How long each rate is measured for. The latency is for twice that, so that it meets a handoff
    #[arg(long, default_value = "60", requires = "streams")]
    seconds: NonZeroU64,

    /// The events in one push
    #[arg(long, default_value = "1000", requires = "streams")]
    batch: NonZeroUsize,

    /// How many pushes are under way at once while a rate or the memory is measured
    #[arg(long, default_value = "6", requires = "streams")]
    senders: NonZeroUsize,

    /// How many events are made beforehand, to be sent over and over with new times
    #[arg(long, default_value_t = 500_000, requires = "streams")]
    distinct_events: usize,

    /// The node's --memory in the memory phase
    #[arg(long, default_value = "256", requires = "streams")]
    memory_mib: NonZeroU64,

    /// How many times that much JSON it is pushed
    #[arg(long, default_value = "40", requires = "streams")]
    memory_times: NonZeroU64,
}

/// What the phases share.
struct Bench<'a> {
    options: &'a Options,
    binary: &'a Path,
    dir: &'a Path,
    batches: Mutex<VecDeque<Batch>>,
}

impl Options {
    fn duration(&self) -> Duration {
        Duration::from_secs(self.seconds.get())
    }
}

pub fn run(args: &Args, dir: &Path) -> Result<()> {
    let options = &args.stream_options;
    let (has, batch) = (|phase| options.phases.contains(&phase), options.batch.get());
    eprintln!("Generating events.");
    let count = (options.distinct_events / batch).max(options.senders.get()).max(freshness::SENDERS);
    let batches = events::generate(count, batch)?;
    println!(
        "Events of {} dimensions and {} metrics, {} bytes each as JSON, in batches of {batch} from {} senders.\n\
         {} events are sent over and over with new times. Servers and senders share {} cores.",
        DIMENSIONS.len(),
        METRICS.len() + 1,
        batches.iter().map(|batch| batch.body.len()).sum::<usize>() / (count * batch),
        options.senders,
        count * batch,
        cores()
    );
    let bench = Bench { options, binary: &args.dolmen, dir, batches: Mutex::new(batches.into()) };

    let mut on_one = None;
    if has(Phase::One) {
        println!("\n## One node\n");
        on_one = Some(feed::with_nodes(&bench, 1, &[], |feed| rate::of_dolmen(feed, options))?.0);
    }
    if has(Phase::Duckdb) {
        println!("\n## DuckDB\n");
        let of_duckdb = rate::of_duckdb(&bench, args.python.as_ref().context("DuckDB needs --python")?)?;
        if let Some(on_one) = on_one {
            println!("One node of Dolmen has {:.2} times this rate.", on_one / of_duckdb);
        }
    }
    if has(Phase::Three) {
        println!("\n## Three nodes\n");
        // Their files are kept meanwhile, as freeing gigabytes stalls the disk.
        let (rate, _stopped) = feed::with_nodes(&bench, 3, &[], |feed| rate::of_dolmen(feed, options))?;
        // On new nodes, as the first are still clearing up after a load of twice this.
        feed::with_nodes(&bench, 3, &[], |feed| freshness::measure(feed, options, rate / 2.0))?;
    }
    if has(Phase::Memory) {
        println!("\n## Memory\n");
        let flag = format!("--memory={}M", options.memory_mib);
        feed::with_nodes(&bench, 1, &[&flag], |feed| memory::measure(feed, options))?;
    }
    println!("\nAll counts and sums equal what was acknowledged.");
    Ok(())
}

fn join<T>(thread: ScopedJoinHandle<'_, Result<T>>) -> Result<T> {
    thread.join().map_err(|_| anyhow!("a client panicked"))?
}
