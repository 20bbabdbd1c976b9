//! Showing how far a load is, on standard error.

use std::io::{self, IsTerminal, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use anyhow::Result;
use serde_json::Value;

use super::form::Sent;

/// Runs `work`, and meanwhile keeps one line up to date on a terminal, or adds lines now and then
/// to a log.
pub fn show_during<T>(
    sent: Arc<Sent>,
    fetch_report: &(dyn Fn() -> Result<Value> + Sync),
    work: impl FnOnce() -> T,
) -> T {
    const CLEAR_LINE: &str = "\r\x1b[K";
    let (done, is_done) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let (pause, before, after) = match io::stderr().is_terminal() {
                true => (Duration::from_millis(200), CLEAR_LINE, ""),
                false => (Duration::from_secs(5), "", "\n"),
            };
            while is_done.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                let _ = write!(
                    io::stderr(),
                    "{before}{}{after}",
                    describe(&sent, &fetch_report().unwrap_or_default())
                );
            }
            let _ = write!(io::stderr(), "{before}");
        });
        let outcome = work();
        drop(done);
        outcome
    })
}

fn describe(sent: &Sent, report: &Value) -> String {
    let (bytes, megabytes) = (sent.bytes.load(Ordering::Relaxed), |bytes: u64| bytes as f64 / 1e6);
    let rows = rows(report["rowStats"]["buildSegments"]["processed"].as_u64().unwrap_or(0));
    match (report["stage"].as_str(), sent.total) {
        (Some("waiting"), _) => "Waiting for other loads to end".into(),
        (Some("merging" | "ended"), _) => format!("Building segments from {rows}"),
        (_, Some(total)) => {
            let percent = (100 * bytes / total.max(1)).min(100);
            format!("{percent:3}%  {:.1} of {:.1} MB, {rows}", megabytes(bytes), megabytes(total))
        }
        (_, None) => format!("{:.1} MB, {rows}", megabytes(bytes)),
    }
}

/// Such as `1 row` or `6,001,215 rows`.
pub fn rows(count: u64) -> String {
    let mut digits = count.to_string();
    for position in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(position, ',');
    }
    format!("{digits} row{}", if count == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shows_the_share_sent_and_the_rows_read() {
        let report =
            serde_json::json!({"stage": "reading", "rowStats": {"buildSegments": {"processed": 6_001_215}}});
        let sent = Sent { bytes: 1_500_000.into(), total: Some(6_000_000) };
        assert_eq!(describe(&sent, &report), " 25%  1.5 of 6.0 MB, 6,001,215 rows");
        assert_eq!([1, 999, 1000].map(rows), ["1 row", "999 rows", "1,000 rows"]);
    }
}
