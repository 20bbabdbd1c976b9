//! The durable home of segment files: a directory on this node. Every call blocks.
//!
//! A file's key is made of the version of the task that wrote it and a number, so users' names never
//! reach a path, and a file can be traced to its task.

use std::path::PathBuf;
use std::sync::OnceLock;
use std::{fs, io, thread};

use parking_lot::Mutex;

use crate::Error;
use crate::data_dir::sync;

/// A sync mostly waits, and a file system commits those that wait together in one go.
const SYNC_THREADS_MAX: usize = 16;

#[derive(Debug, Clone)]
pub struct DeepStorage {
    dir: PathBuf,
}

impl DeepStorage {
    pub fn new(dir: PathBuf) -> Self {
        Self { dir }
    }

    /// Takes over a task's finished files, and returns their keys once they would survive a power cut.
    /// It stops when `check_cancelled` fails. After any error, the files that it took are orphans.
    pub fn put(
        &self,
        task_version: u64,
        files: &[PathBuf],
        check_cancelled: impl Fn() -> Result<(), Error> + Sync,
    ) -> Result<Vec<String>, Error> {
        let keys: Vec<_> = (0..files.len()).map(|number| format!("{task_version}-{number}.seg")).collect();
        let (pending, failure) = (Mutex::new(files.iter().zip(&keys)), OnceLock::new());
        let store = |file: &PathBuf, key: &str| {
            check_cancelled()?;
            sync(file).and_then(|()| fs::rename(file, self.path(key))).map_err(Error::io("store", file))
        };
        let work = || {
            while failure.get().is_none() {
                let Some((file, key)) = pending.lock().next() else { break };
                if let Err(error) = store(file, key) {
                    failure.get_or_init(|| error);
                }
            }
        };
        thread::scope(|scope| {
            for _ in 1..SYNC_THREADS_MAX.min(files.len()) {
                // The threads that did start, this one among them, do all the work.
                if thread::Builder::new().name("store".into()).spawn_scoped(scope, work).is_err() {
                    break;
                }
            }
            work();
        });
        failure.into_inner().map_or(Ok(()), Err)?;
        sync(&self.dir).map_err(Error::io("sync", &self.dir))?;
        Ok(keys)
    }

    /// Where a file can be read on this node.
    pub fn path(&self, key: &str) -> PathBuf {
        self.dir.join(key)
    }

    /// Each key, with the version of the task that wrote it.
    pub fn list(&self) -> Result<Vec<(String, u64)>, Error> {
        let entries: Vec<_> =
            fs::read_dir(&self.dir).and_then(Iterator::collect).map_err(Error::io("list", &self.dir))?;
        let parse = |entry: fs::DirEntry| {
            let key = entry.file_name().into_string().ok()?;
            let task_version = key.strip_suffix(".seg")?.split_once('-')?.0.parse().ok()?;
            Some((key, task_version))
        };
        Ok(entries.into_iter().filter_map(parse).collect())
    }

    /// A file that is gone already is no error, as two failed tasks may clear up at once.
    pub fn delete(&self, key: &str) -> Result<(), Error> {
        let path = self.path(key);
        match fs::remove_file(&path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed.map_err(Error::io("delete", &path)),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};

    use super::*;

    fn storage_and_files(dir: &tempfile::TempDir) -> (DeepStorage, Vec<PathBuf>) {
        let write = |number: usize| {
            let path = dir.path().join(number.to_string());
            fs::write(&path, number.to_string()).unwrap();
            path
        };
        (DeepStorage::new(dir.path().into()), (0..40).map(write).collect())
    }

    #[test]
    fn keys_are_in_the_order_of_the_files() {
        let dir = tempfile::tempdir().unwrap();
        let (storage, files) = storage_and_files(&dir);
        let keys = storage.put(7, &files, || Ok(())).unwrap();
        let stored: Vec<_> = keys.iter().map(|key| fs::read_to_string(storage.path(key)).unwrap()).collect();
        assert_eq!(stored, (0..40).map(|number| number.to_string()).collect::<Vec<_>>());
    }

    #[test]
    fn no_file_is_taken_after_a_cancellation() {
        let dir = tempfile::tempdir().unwrap();
        let ((storage, files), checks) = (storage_and_files(&dir), AtomicUsize::new(0));
        let result = storage.put(7, &files, || match checks.fetch_add(1, Ordering::Relaxed) {
            ..5 => Ok(()),
            _ => Err(Error::Cancelled("stop".into())),
        });
        assert!(matches!(result, Err(Error::Cancelled(_))));
        assert_eq!(storage.list().unwrap().len(), 5);
    }
}
