//! What `backup`, `restore` and `cluster recover` share.

use anyhow::{Context, Result};
use dolmen_roles::rescue::{Missing, Summary};
use dolmen_roles::{Error, ExternalStorage};

use crate::table::printable;

#[derive(clap::Args)]
pub struct Credentials {
    /// Let credentials for a bucket come from the cloud's instance services
    #[arg(long)]
    pub instance_credentials: bool,
}

impl Credentials {
    /// The URL is not parsed by clap, whose error would repeat a password in it.
    pub fn open(&self, url: &str) -> Result<ExternalStorage> {
        Ok(ExternalStorage::open(&url.parse()?, self.instance_credentials)?)
    }
}

pub fn block_on<T>(work: impl Future<Output = Result<T, Error>>) -> Result<T> {
    let runtime = tokio::runtime::Runtime::new().context("cannot start the runtime")?;
    let outcome = runtime.block_on(work);
    // After a failure, other transfers may still be blocked.
    runtime.shutdown_background();
    Ok(outcome?)
}

/// Such as `2 segments (1.5 MB)`.
pub fn files(summary: &Summary) -> String {
    let plural = if summary.files == 1 { "" } else { "s" };
    format!("{} segment{plural} ({:.1} MB)", summary.files, summary.bytes as f64 / 1e6)
}

/// A line for each file under a heading, or nothing if there are none.
pub fn list(heading: &str, missing: &[Missing]) -> String {
    let lines: String = missing.iter().map(|file| format!("  {}\n", printable(&file.to_string()))).collect();
    if lines.is_empty() { lines } else { format!("{heading}\n{lines}") }
}

/// What to do with a new cluster of one.
pub const NEXT: &str = "Start `dolmen serve` on it with every role. Other hosts join with --peers, each on an empty --data-dir.\n";
