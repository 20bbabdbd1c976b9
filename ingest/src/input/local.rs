//! Files on the node's own disk, within the directories that tasks may read.

use std::collections::HashSet;
use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use dolmen_model::text::quote;
use walkdir::WalkDir;
use wildmatch::WildMatch;

use super::{Input, Inputs};

/// Touches the disk only once the load asks, on the load's own threads.
pub struct LocalFiles {
    search: Option<(PathBuf, String)>,
    files: Vec<PathBuf>,
    /// Without them, any file may be read.
    allowed: Option<Vec<PathBuf>>,
    /// Each as it was named, and its canonical path.
    listed: Option<std::vec::IntoIter<(PathBuf, PathBuf)>>,
    last: Option<File>,
}

impl LocalFiles {
    pub fn new(search: Option<(PathBuf, String)>, files: Vec<PathBuf>, allowed: Option<&[PathBuf]>) -> Self {
        Self { search, files, allowed: allowed.map(Vec::from), listed: None, last: None }
    }

    /// Finds every file before any is read, so that a missing one fails the load at once.
    /// As in Druid they are a set: a file that is reached in two ways is read once.
    fn list(&mut self) -> io::Result<Vec<(PathBuf, PathBuf)>> {
        if let Some(allowed) = &mut self.allowed {
            *allowed = allowed.iter().filter_map(|directory| directory.canonicalize().ok()).collect();
        }
        let mut paths = match &self.search {
            Some((directory, filter)) => self.search(directory, filter)?,
            None => Vec::new(),
        };
        paths.extend_from_slice(&self.files);
        let (mut distinct, mut seen) = (Vec::new(), HashSet::new());
        for path in paths {
            let canonical = self.resolve(&path)?;
            // Opening a pipe could block for ever, and a device may never end.
            if !canonical.is_file() {
                return Err(naming(&path, &io::Error::other("it is not a regular file")));
            }
            if seen.insert(canonical.clone()) {
                distinct.push((path, canonical));
            }
        }
        Ok(distinct)
    }

    /// Where a path leads, through every link and `..`. Of one that leads outside nothing else is told,
    /// not even whether it exists.
    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        if let Some(allowed) = &self.allowed {
            let nearest = path.ancestors().find(|it| it.symlink_metadata().is_ok()).unwrap_or(Path::new("."));
            let is_inside = |real: PathBuf| allowed.iter().any(|directory| real.starts_with(directory));
            if !nearest.canonicalize().is_ok_and(is_inside) {
                return Err(outside(path));
            }
        }
        let canonical = path.canonicalize().map_err(|error| naming(path, &error))?;
        match &self.allowed {
            Some(allowed) if !allowed.iter().any(|it| canonical.starts_with(it)) => Err(outside(path)),
            _ => Ok(canonical),
        }
    }

    fn search(&self, directory: &Path, filter: &str) -> io::Result<Vec<PathBuf>> {
        let wildcard = WildMatch::new(filter);
        let is_wanted =
            |path: &Path| path.file_name().is_some_and(|name| wildcard.matches(&name.to_string_lossy()));
        let mut paths = Vec::new();
        self.resolve(directory)?;
        for entry in WalkDir::new(directory).follow_links(true).sort_by_file_name() {
            let entry = match entry {
                // A link to nowhere does no harm unless it is asked for.
                Err(error)
                    if error.path().is_some_and(|it| it.is_symlink() && !it.exists() && !is_wanted(it)) =>
                {
                    continue;
                }
                entry => entry?,
            };
            if entry.file_type().is_dir() && entry.path_is_symlink() {
                self.resolve(entry.path())?;
            } else if entry.file_type().is_file() && is_wanted(entry.path()) {
                paths.push(entry.into_path());
            }
        }
        if paths.is_empty() {
            let cause = format!("no file's name matches the filter {}", quote(filter));
            return Err(naming(directory, &io::Error::new(io::ErrorKind::NotFound, cause)));
        }
        Ok(paths)
    }

    /// A link may have been put in the file's way since it was listed.
    fn open(&self, canonical: &Path) -> io::Result<File> {
        let file = File::open(canonical)?;
        if self.allowed.is_some() {
            let (opened, there) = (file.metadata()?, self.resolve(canonical)?.symlink_metadata()?);
            if (opened.dev(), opened.ino()) != (there.dev(), there.ino()) {
                return Err(io::Error::other("it was replaced while it was opened"));
            }
        }
        Ok(file)
    }
}

impl Inputs for LocalFiles {
    fn next_input(&mut self) -> io::Result<Option<Input>> {
        if self.listed.is_none() {
            self.listed = Some(self.list()?.into_iter());
        }
        let Some((path, canonical)) = self.listed.as_mut().and_then(Iterator::next) else { return Ok(None) };
        let file = self.open(&canonical).map_err(|error| naming(&path, &error))?;
        self.last = file.try_clone().ok();
        Ok(Some(Input { name: path.display().to_string(), reader: Box::new(file) }))
    }

    fn last_file(&mut self) -> Option<File> {
        self.last.take()
    }
}

fn outside(path: &Path) -> io::Error {
    let cause = "it is not within the directories that the node's --allow-dirs names";
    naming(path, &io::Error::new(io::ErrorKind::PermissionDenied, cause))
}

fn naming(path: &Path, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}
