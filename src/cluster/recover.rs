//! `dolmen cluster recover`.

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use dolmen_roles::rescue::Survivor;

use crate::print;
use crate::rescue::{Credentials, NEXT, block_on, files, list};
use crate::table::printable;

#[derive(clap::Args)]
pub struct Options {
    /// The data directory of the surviving node, which must be stopped
    #[arg(long, value_name = "DIR")]
    data_dir: PathBuf,
    /// Do not ask for confirmation
    #[arg(long)]
    yes: bool,
    #[command(flatten)]
    credentials: Credentials,
}

pub fn run(Options { data_dir, yes, credentials }: &Options) -> Result<()> {
    let survivor = block_on(Survivor::open(data_dir))?;
    if !yes {
        confirm(&survivor)?;
    }
    let mut recovery = block_on(survivor.recover(credentials.instance_credentials))?;
    let mut report = format!(
        "{} is a new cluster of one, with {}. The old metadata is kept in {}.\n",
        data_dir.display(),
        files(&recovery.summary),
        recovery.old_metadata.display()
    );
    report.extend(recovery.storage.map(|url| format!("It has taken over the deep storage at {url}.\n")));
    recovery.summary.missing.retain(|file| file.is_used);
    let heading = format!(
        "Queries that read the segments below will fail. Copy their files into {} from the segments/ of a \
         backup or of another node, or mark the segments unused:",
        recovery.segments.display()
    );
    print(report + &list(&heading, &recovery.summary.missing) + NEXT)
}

fn confirm(survivor: &Survivor) -> Result<()> {
    let others = match survivor.others().join(", ") {
        others if others.is_empty() => String::new(),
        others => format!(
            " The other nodes ({others}) must be stopped, and can return only with empty data directories."
        ),
    };
    let losses = match survivor.storage() {
        Some(url) => {
            format!("It takes over {url}. Changes that reached neither that nor this node are lost.")
        }
        None => "Changes that never reached this node are lost, and so are segments of which it has no file."
            .into(),
    };
    let warning = printable(&format!("This makes the node a new cluster of one. {losses}{others}"));
    writeln!(io::stderr(), "{warning}")?;
    ensure!(io::stdin().is_terminal(), "nothing was changed; to go on, add --yes");
    write!(io::stderr(), "Go on? [y/N] ")?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    ensure!(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"), "nothing was changed");
    Ok(())
}
