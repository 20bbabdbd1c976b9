//! `dolmen restore`.

use std::path::PathBuf;

use anyhow::Result;
use dolmen_roles::rescue::Restore;

use crate::print;
use crate::rescue::{Credentials, NEXT, block_on, files, list};

#[derive(clap::Args)]
pub struct Options {
    /// A backup, or a cluster's external deep storage
    source: String,
    /// An empty directory, for the first node of the new cluster
    #[arg(long, value_name = "DIR")]
    data_dir: PathBuf,
    /// The new cluster's deep storage. If it is SOURCE, that is taken over [default: copies on the nodes]
    #[arg(long, value_name = "URL")]
    deep_storage: Option<String>,
    /// Go on without files that are missing or damaged, and mark their segments unused
    #[arg(long)]
    skip_missing: bool,
    #[command(flatten)]
    credentials: Credentials,
}

pub fn run(Options { source, data_dir, deep_storage, skip_missing, credentials }: Options) -> Result<()> {
    let source = credentials.open(&source)?;
    let mut restore = Restore::new(source.clone(), data_dir.clone());
    restore.deep_storage = deep_storage.map(|url| credentials.open(&url)).transpose()?;
    restore.skip_missing = skip_missing;
    let summary = block_on(restore.run())?;
    let storage =
        restore.deep_storage.map(|storage| format!(" whose deep storage is {}", storage.location()));
    print(format!(
        "Restored {} from {}: {} copied.\n{}{} is a new cluster of one{}.\n{NEXT}",
        files(&summary),
        source.location(),
        summary.copied,
        list("These files are left out, and their segments are marked unused:", &summary.missing),
        data_dir.display(),
        storage.unwrap_or_default(),
    ))
}
