//! Faults of a node's disk and clock, with no privileges and no change to its binary.
//!
//! Built with the feature `preload`, this is a library for `LD_PRELOAD` that stands between the node and
//! the C library. Without it, it is the harness's side of the directory that the two share.

mod ledger;
#[cfg(any(feature = "preload", clippy))]
#[allow(unsafe_code)]
mod preload;

use std::path::PathBuf;
use std::{fs, io};

pub use ledger::{Entry, Ledger};

/// Names the [`Home`].
pub const HOME_VARIABLE: &str = "DOLMEN_SHIM_HOME";
/// If it is set, outgoing connections come from this IPv4 address, so that a relay can tell whose they are.
pub const SOURCE_VARIABLE: &str = "DOLMEN_SHIM_SOURCE";

/// A fault that lasts for as long as it has a value.
#[derive(Debug, Clone, Copy)]
pub enum Knob {
    /// Every write to the disk fails with `ENOSPC`.
    Full,
    /// A sync takes so many milliseconds.
    Slow,
    /// The wall clock is so many seconds ahead.
    Clock,
}

/// The directory of one machine.
#[derive(Debug, Clone)]
pub struct Home(pub PathBuf);

impl Home {
    /// The files that faults act on.
    pub fn disk(&self) -> PathBuf {
        self.0.join("disk")
    }

    /// What of them has been synced.
    pub fn ledger(&self) -> Ledger {
        Ledger(self.0.join("ledger"))
    }

    /// Turns a fault on.
    pub fn set(&self, knob: Knob, value: i64) -> io::Result<()> {
        let _ = fs::remove_file(self.path(knob, "felt"));
        fs::write(self.path(knob, "new"), value.to_string())?;
        fs::rename(self.path(knob, "new"), self.path(knob, "value"))
    }

    /// Turns a fault off.
    pub fn clear(&self, knob: Knob) {
        let _ = fs::remove_file(self.path(knob, "value"));
    }

    /// The value of a fault that is about to act, which is noted.
    pub fn feel(&self, knob: Knob) -> Option<i64> {
        let value = fs::read_to_string(self.path(knob, "value")).ok()?.parse().ok()?;
        let _ = fs::File::create_new(self.path(knob, "felt"));
        Some(value)
    }

    /// Whether a fault has acted since it was set.
    pub fn was_felt(&self, knob: Knob) -> bool {
        self.path(knob, "felt").exists()
    }

    fn path(&self, knob: Knob, extension: &str) -> PathBuf {
        self.0.join(format!("{knob:?}.{extension}"))
    }
}
