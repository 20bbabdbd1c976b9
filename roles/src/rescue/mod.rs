//! What is done before and after a disaster. `docs/operations.md` is the manual.
//!
//! | Part | Its job |
//! |---|---|
//! | [`Export`] | Gives out a running cluster's catalog and files. |
//! | [`Backup`] | Copies those to external storage, from a client's process. |
//! | [`Restore`] | Makes a new cluster of one from a backup, or from external deep storage. |
//! | [`Survivor`] | Makes a new cluster of one from the last node of an old one. |
//!
//! The last two run offline, and mark the data directory as unfinished until they are done.

mod backup;
mod export;
mod files;
mod restore;
mod survivor;
mod unfinished;

use std::path::Path;

pub use backup::{Backup, Origin};
use dolmen_metadata::Catalog;
pub use dolmen_metadata::SegmentFile;
pub use export::Export;
pub use files::{Missing, Summary};
pub use restore::Restore;
pub use survivor::{Recovery, Survivor};
pub(crate) use unfinished::check_finished;

use crate::store::Replicated;
use crate::{Error, ExternalStorage, Settings};

type Group = dolmen_consensus::Group<Replicated>;

/// For opening a metadata directory offline. The node records its real address when it starts.
pub(crate) fn offline(dir: &Path, node_id: u64) -> dolmen_consensus::Config {
    let snapshot_every = Settings::default().snapshot_every;
    dolmen_consensus::Config { dir: dir.into(), node_id, peer_address: "unknown".into(), snapshot_every }
}

/// Makes `dir` the metadata of a cluster of one, over whatever an interrupted attempt left there.
async fn found(dir: &Path, node_id: u64, catalog: Catalog, cluster_id: u64) -> Result<(), Error> {
    if dir.exists() {
        std::fs::remove_dir_all(dir).map_err(Error::io("delete", dir))?;
    }
    Ok(Group::create_from(offline(dir, node_id), Replicated(catalog), cluster_id).await?)
}

/// The command that rebuilds a cluster from its deep storage, fit to be pasted into a shell.
pub(crate) fn rebuild_command(storage: &ExternalStorage, data_dir: &Path) -> String {
    let url = shell_word(&storage.location().to_string());
    let credentials = if storage.allows_instance_credentials() { " --instance-credentials" } else { "" };
    let data_dir = shell_word(&data_dir.to_string_lossy());
    format!("dolmen restore {url} --deep-storage {url} --data-dir {data_dir}{credentials}")
}

fn shell_word(text: &str) -> String {
    match text.chars().all(|letter| letter.is_alphanumeric() || "/:._-%".contains(letter)) {
        true => text.into(),
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_words_that_a_shell_would_change_are_quoted() {
        assert_eq!(["s3://b/x%20y", "a b", "it's"].map(shell_word), ["s3://b/x%20y", "'a b'", r"'it'\''s'"]);
    }
}
