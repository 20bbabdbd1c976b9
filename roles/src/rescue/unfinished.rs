//! The mark that keeps a node from starting on a directory that is half restored or half recovered.
//!
//! It is a file that holds the new cluster's id, so a second attempt knows the storage that the first claimed.

use std::fs;
use std::path::{Path, PathBuf};

use dolmen_consensus::new_cluster_id;

use crate::Error;
use crate::data_dir::sync;

/// Work on a data directory that takes several steps.
#[derive(Clone, Copy)]
pub enum Work {
    Restore,
    Recovery,
}

impl Work {
    fn mark(self, root: &Path) -> PathBuf {
        root.join(match self {
            Self::Restore => "unfinished-restore",
            Self::Recovery => "unfinished-recovery",
        })
    }

    pub fn is_begun(self, root: &Path) -> bool {
        self.mark(root).exists()
    }

    /// The id that an earlier attempt chose, if it got as far as using one.
    pub fn cluster_id(self, root: &Path) -> Option<u64> {
        fs::read_to_string(self.mark(root)).ok()?.strip_suffix('\n')?.parse().ok()
    }

    /// Marks the directory, and returns the id of the new cluster.
    pub fn begin(self, root: &Path) -> Result<u64, Error> {
        let (mark, earlier) = (self.mark(root), self.cluster_id(root));
        let id = earlier.unwrap_or_else(new_cluster_id);
        if earlier.is_none() {
            fs::write(&mark, format!("{id}\n")).map_err(Error::io("write", &mark))?;
        }
        sync(&mark).and_then(|()| sync(root)).map(|()| id).map_err(Error::io("write", &mark))
    }

    pub fn finish(self, root: &Path) -> Result<(), Error> {
        let mark = self.mark(root);
        sync(root)
            .and_then(|()| fs::remove_file(&mark))
            .and_then(|()| sync(root))
            .map_err(Error::io("delete", &mark))
    }

    pub fn check_not_begun(self, root: &Path) -> Result<(), Error> {
        let command = match self {
            _ if !self.is_begun(root) => return Ok(()),
            Self::Restore => "dolmen restore",
            Self::Recovery => "dolmen cluster recover",
        };
        Err(Error::Fault(format!("`{command}` did not finish in {}; run it again", root.display())))
    }
}

/// Fails if a restore or a recovery of the data directory has stopped halfway.
pub fn check_finished(root: &Path) -> Result<(), Error> {
    [Work::Restore, Work::Recovery].into_iter().try_for_each(|work| work.check_not_begun(root))
}
