//! Runs a load on every core, within a memory budget.
//!
//! ```text
//!            one at a time    each thread            on disk              each thread
//! inputs ──► cut a chunk ──► parse into a buffer ──► parts by interval ──► merge ──► segments
//! ```
//!
//! The threads are all alike. Each takes its turn at the [`reader`], then parses its chunk while the
//! next one reads. A buffer that fills its share of the memory is [`spill`]ed. When the input ends
//! the columns' types are settled, and the same threads [`merge`] each interval's parts, after dividing
//! them anew if the task asks for a [`partition`].
//!
//! Nothing in memory grows with the input: [`limits`] divides the budget. Which thread reads which
//! chunk decides how the rows are divided among an interval's segments, and nothing else.

mod limits;
mod merge;
mod opener;
mod partition;
mod preview;
mod progress;
mod reader;
mod spill;
#[cfg(test)]
mod tests;
mod worker;

use std::path::{Path, PathBuf};
use std::thread;

use dolmen_model::{Interval, Invalid, Shard, invalid};
pub(crate) use limits::Limits;
pub(crate) use merge::write_file;
use parking_lot::Mutex;
pub use preview::{Preview, preview};
pub use progress::{BadRow, Phase, Progress, Report};
use reader::Reader;
use spill::{Ledger, Scratch};

use crate::rows::Catalog;
use crate::spec::{Mode, Rules};
use crate::{Inputs, LoadError, LoadSpec};

/// What a load may use.
#[derive(Debug, Clone)]
pub struct Resources {
    /// An empty directory, which the caller deletes once it has taken the segments out.
    pub scratch_dir: PathBuf,
    /// The most heap memory to hold at once.
    pub memory_bytes: u64,
    /// The most threads to run. A small budget is shared among fewer.
    pub threads: usize,
}

/// The result of a load, ready to be published.
#[derive(Debug, Clone)]
pub struct Loaded {
    /// In order of interval. There is at least one.
    pub segments: Vec<BuiltSegment>,
    /// Where earlier rows are to be hidden, condensed. It is empty when appending.
    pub replaced: Vec<Interval>,
    /// For each of the segments, what is known of its values if it was partitioned by them.
    pub shards: Vec<Option<Shard>>,
}

/// A complete segment file that has not been synced.
#[derive(Debug, Clone)]
pub struct BuiltSegment {
    /// Where it is, in the scratch directory.
    pub path: PathBuf,
    /// The bucket of the segment granularity that its rows are in.
    pub interval: Interval,
    /// How many rows it has, after rollup.
    pub rows: u32,
    /// The length of the file.
    pub bytes: u64,
}

/// Reads all of `inputs` into segment files, blocking until it is done.
pub fn load(
    spec: &LoadSpec,
    inputs: Box<dyn Inputs>,
    resources: &Resources,
    progress: &Progress,
) -> Result<Loaded, LoadError> {
    load_within(spec, inputs, &resources.scratch_dir, Limits::of(resources), progress)
}

/// What the threads of a load share.
struct Job<'a> {
    spec: &'a LoadSpec,
    scratch: Scratch<'a>,
    limits: Limits,
    progress: &'a Progress,
    catalog: Mutex<Catalog>,
    ledger: Mutex<Ledger>,
    /// The failure that is earliest in the input, with its position.
    failure: Mutex<Option<(u64, LoadError)>>,
}

fn load_within(
    spec: &LoadSpec,
    inputs: Box<dyn Inputs>,
    scratch_dir: &Path,
    limits: Limits,
    progress: &Progress,
) -> Result<Loaded, LoadError> {
    let scratch = Scratch::create(scratch_dir, limits.threads)?;
    let (catalog, ledger, failure) = Default::default();
    let job = Job { spec, scratch, limits, progress, catalog, ledger, failure };

    let reader = Mutex::new(Reader::new(inputs, &job));
    job.on_every_thread(|thread| worker::run(&job, &reader, thread));
    drop(reader);
    job.check_reading()?;

    progress.enter(Phase::Merging);
    let replaced = match spec.mode {
        Mode::Append => Vec::new(),
        Mode::ReplaceChunks => Interval::condense(job.ledger.lock().intervals().collect()),
        Mode::ReplaceDays => job.ledger.lock().take_days(),
        Mode::ReplaceIntervals => spec.schema.intervals.clone(),
    };
    if let Some(partitioning) = &spec.partitioning {
        partition::run(&job, partitioning)?;
    }
    let (segments, shards) = merge::run(&job)?.into_iter().unzip();
    job.scratch.remove()?;
    Ok(Loaded { segments, replaced, shards })
}

impl Job<'_> {
    /// Runs `work` once with the number of each thread, and waits for all.
    fn on_every_thread(&self, work: impl Fn(usize) + Sync) {
        thread::scope(|scope| {
            for number in 0..self.limits.threads {
                let (builder, work) = (thread::Builder::new().name(format!("load-{number}")), &work);
                if let Err(error) = builder.spawn_scoped(scope, move || work(number)) {
                    self.fail(0, LoadError::Thread(error));
                }
            }
        });
    }

    /// Ends the load. Threads still finish the chunks that they hold, so that the failure which is
    /// reported is the first in the input, whichever thread was quicker.
    fn fail(&self, position: u64, error: LoadError) {
        let mut failure = self.failure.lock();
        if failure.as_ref().is_none_or(|(earliest, _)| position < *earliest) {
            *failure = Some((position, error));
        }
    }

    fn should_stop(&self) -> bool {
        self.progress.is_cancelled() || self.has_too_many_bad_rows() || self.failure.lock().is_some()
    }

    fn has_too_many_bad_rows(&self) -> bool {
        self.progress.bad_row_count() > self.spec.tuning.bad_rows_max
    }

    fn take_failure(&self) -> Result<(), LoadError> {
        self.progress.check_cancelled()?;
        self.failure.lock().take().map_or(Ok(()), |(_, error)| Err(error))
    }

    /// Decides whether what was read is worth merging.
    fn check_reading(&self) -> Result<(), LoadError> {
        self.progress.check_cancelled()?;
        let (report, rules) = (self.progress.report(), self.spec.schema.rules);
        if let Some(first) = report.bad_rows.first().filter(|_| self.has_too_many_bad_rows()) {
            let limit = self.spec.tuning.bad_rows_max;
            return Err(LoadError::BadInput(match rules {
                Rules::Exact => invalid!("{first} (--skip-bad-rows leaves out such rows)"),
                Rules::Druid => {
                    invalid!("more rows are bad than the {limit} of maxParseExceptions; the first is {first}")
                }
            }));
        }
        self.take_failure()?;
        if report.processed + report.processed_with_error == 0 {
            return Err(explain_no_rows(&report).into());
        }
        Ok(self.catalog.lock().check_overrides(&self.spec.schema)?)
    }
}

fn explain_no_rows(report: &Report) -> Invalid {
    let rows = |count| if count == 1 { "1 row is".into() } else { format!("{count} rows are") };
    let mut causes = Vec::new();
    if report.thrown_away > 0 {
        causes.push(format!(
            "{} outside granularitySpec.intervals or transformSpec.filter",
            rows(report.thrown_away)
        ));
    }
    if let Some(first) = report.bad_rows.first() {
        causes.push(format!("{} bad, starting with {first}", rows(report.unparseable)));
    }
    if causes.is_empty() {
        causes.push("the input has none".into());
    }
    invalid!("no row was loaded: {}", causes.join(", and "))
}
