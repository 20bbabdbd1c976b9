//! Says on standard error what is being done, and how long the run has taken.

use std::sync::LazyLock;
use std::time::Instant;

pub static START: LazyLock<Instant> = LazyLock::new(Instant::now);

macro_rules! progress {
    ($($words:tt)*) => {{
        let seconds = $crate::progress::START.elapsed().as_secs();
        eprintln!("[{:>2}:{:02}] {}", seconds / 60, seconds % 60, format_args!($($words)*));
    }};
}
