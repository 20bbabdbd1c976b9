//! The durable home of segment files: a directory on this node. Every call blocks.
//!
//! A file's key is made of the version of the task that wrote it and a number, so users' names never
//! reach a path, and a file can be traced to its task.

use std::path::PathBuf;
use std::{fs, io};

use crate::Error;
use crate::data_dir::sync;

#[derive(Debug, Clone)]
pub struct DeepStorage {
    dir: PathBuf,
}

impl DeepStorage {
    pub fn new(dir: PathBuf) -> Self {
        Self { dir }
    }

    /// Takes over a task's finished files, and returns their keys once they would survive a power cut.
    pub fn put(&self, task_version: u64, files: &[PathBuf]) -> Result<Vec<String>, Error> {
        let mut keys = Vec::new();
        for (number, file) in files.iter().enumerate() {
            let key = format!("{task_version}-{number}.seg");
            sync(file).and_then(|()| fs::rename(file, self.path(&key))).map_err(Error::io("store", file))?;
            keys.push(key);
        }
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
