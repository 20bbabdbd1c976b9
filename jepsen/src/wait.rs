//! Waiting for a condition.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

/// Long enough for a machine that is busy with other work.
pub(crate) const PATIENCE: Duration = Duration::from_secs(120);

/// Polls until `condition` holds. `what` completes "waiting for …" in the error after two minutes.
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) -> Result<()> {
    poll(what, PATIENCE, || Ok(condition().then_some(())))
}

/// Polls until `attempt` gives a value or an error.
pub(crate) fn poll<T>(
    what: &str,
    limit: Duration,
    mut attempt: impl FnMut() -> Result<Option<T>>,
) -> Result<T> {
    let start = Instant::now();
    loop {
        if let Some(value) = attempt()? {
            return Ok(value);
        }
        ensure!(start.elapsed() < limit, "gave up waiting for {what} after {limit:?}");
        // A short wait ends promptly, and a long one takes little CPU from what it waits for.
        sleep((start.elapsed() / 20).clamp(Duration::from_millis(1), Duration::from_millis(50)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_condition_that_never_holds_is_named() {
        let error = poll::<()>("a leader", Duration::ZERO, || Ok(None)).unwrap_err();
        assert!(error.to_string().starts_with("gave up waiting for a leader"));
    }
}
