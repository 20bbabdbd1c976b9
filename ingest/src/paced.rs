//! Writing a large file without holding up the syncs of others.

use std::fs::File;
use std::io::{self, Write};

const STEP_BYTES: usize = 2 << 20;

/// Sends a file to the disk in small steps. Left to itself the kernel writes hundreds of megabytes at once,
/// and a push's sync waits behind them. The last step is not synced.
pub struct Paced {
    file: File,
    bytes_left: usize,
}

impl Paced {
    /// Writes on from where `file` stands.
    pub fn new(file: File) -> Self {
        Self { file, bytes_left: STEP_BYTES }
    }
}

impl Write for Paced {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.bytes_left == 0 {
            self.file.sync_data()?;
            self.bytes_left = STEP_BYTES;
        }
        let written = self.file.write(&bytes[..bytes.len().min(self.bytes_left)])?;
        self.bytes_left -= written;
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}
