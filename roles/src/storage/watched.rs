//! Noticing that a mapped file has been changed from outside.
//!
//! Its checksums are compared only once, so what is read after such a change would pass for sound. Whoever
//! computes something from mapped files looks at them afterwards, and throws the result away if need be.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};

use dolmen_segment::Error;

pub struct Watched {
    path: PathBuf,
    then: Option<[i64; 4]>,
    /// The file may be deleted once this has been found, while others are still reading it.
    has_changed: AtomicBool,
}

fn state(file: Metadata) -> [i64; 4] {
    [file.ino() as i64, file.len() as i64, file.mtime(), file.mtime_nsec()]
}

impl Watched {
    /// It must be made before the file's checksums are compared.
    pub fn new(path: PathBuf) -> Self {
        Self { then: fs::metadata(&path).ok().map(state), path, has_changed: false.into() }
    }

    /// Deleting a file does its map no harm.
    pub fn check(&self) -> Result<(), Error> {
        let differs = fs::metadata(&self.path).is_ok_and(|now| Some(state(now)) != self.then);
        if self.has_changed.fetch_or(differs, Ordering::Relaxed) || differs {
            let file = self.path.display().to_string().into();
            return Err(Error::Corrupt { file, cause: "it has been changed while it was open".into() });
        }
        Ok(())
    }
}
