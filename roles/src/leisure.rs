//! Making long work give way to events and queries, which are waited for.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A stream that has been silent for this long is not given way to.
const QUIET_AFTER: Duration = Duration::from_secs(1);
/// Going by its own writes makes a copy as quick as the machine can afford.
const REST_PER_WRITE: u32 = 20;
/// So that a slow disk is not made many times slower: rests alone allow about 30 MiB a second.
const REST_PER_BYTE_MAX: Duration = Duration::from_nanos(32);

/// When this node last took events from any stream.
#[derive(Debug, Clone, Default)]
pub struct Arrivals(Arc<Mutex<Option<Instant>>>);

impl Arrivals {
    pub fn note(&self) {
        *self.0.lock() = Some(Instant::now());
    }

    pub fn are_recent(&self) -> bool {
        self.0.lock().is_some_and(|last| last.elapsed() < QUIET_AFTER)
    }
}

/// How long a copy that gives way rests after a write. A low priority would not do, as most of its cost
/// is the kernel's and the disk's.
pub fn rest_after(bytes: usize, took: Duration) -> Duration {
    (took * REST_PER_WRITE).min(REST_PER_BYTE_MAX * u32::try_from(bytes).unwrap_or(u32::MAX))
}

/// Does work on a thread that gives way to pushes and queries. A thread's priority cannot be raised again,
/// so it is a new one.
pub fn at_leisure<T: Send>(niceness: i32, work: impl Fn() -> T + Sync) -> T {
    let politely = || {
        // Elsewhere it would be the whole process's.
        #[cfg(target_os = "linux")]
        let _ = rustix::process::nice(niceness);
        work()
    };
    thread::scope(|scope| match thread::Builder::new().name("leisure".into()).spawn_scoped(scope, politely) {
        Ok(thread) => thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
        Err(_) => work(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rest_follows_the_write_but_not_a_stall() {
        let rests = [100, 2_000_000].map(|micros| rest_after(1 << 20, Duration::from_micros(micros)));
        assert_eq!(rests.map(|rest| rest.as_millis()), [2, 33]);
    }
}
