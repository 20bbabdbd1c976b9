//! Keeping the emitter's data source from growing for ever.
//!
//! A rule only hides old segments, so their files are deleted here. Both follow the data source's own rules
//! and not the flag, so that what an operator sets there holds for every node that emits.

use std::time::Duration;

use dolmen_metadata::{Action, Rule, Span};
use dolmen_model::{Interval, Period, Timestamp, Zone};
use tokio::time::sleep;

use super::EmitSettings;
use super::claim::is_claimed;
use super::sink::{Fault, Sink};
use crate::store::now;

const DAY_SECONDS: u64 = 24 * 3600;
/// Old segments are looked for once in so many periods.
const PERIODS_PER_CHECK: u32 = 10;

/// Gives a data source its rule, and then makes the `first_push`.
///
/// One that has rows or rules is left alone, as that may be an operator's choice.
pub async fn set_rule_before(
    sink: &Sink,
    keep: Duration,
    first_push: impl Future<Output = Result<(), Fault>>,
) -> Result<(), Fault> {
    let set_rule = async {
        if keep.is_zero() || !sink.rules().await?.is_empty() || sink.has_rows().await? {
            return Ok(());
        }
        sink.set_rule(Rule { action: Action::Drop, span: Span::BeforePeriod(period(keep)) }).await
    };
    match set_rule.await {
        Ok(()) => first_push.await,
        Err(error @ Fault::Passing(_)) => Err(error),
        Err(error) => first_push.await.inspect(|()| {
            tracing::warn!(%error, "emitted metrics are kept for ever, until their data source is given a rule");
        }),
    }
}

fn period(keep: Duration) -> String {
    match keep.as_secs().max(1) {
        seconds if seconds.is_multiple_of(DAY_SECONDS) => format!("P{}D", seconds / DAY_SECONDS),
        seconds => format!("PT{seconds}S"),
    }
}

/// Runs until it is dropped.
pub async fn run(sink: &Sink, settings: &EmitSettings) {
    if settings.keep.is_zero() {
        return std::future::pending().await;
    }
    let mut has_warned = false;
    loop {
        match delete_old(sink).await {
            // Pushes meet the same trouble, and tell of it.
            Err(Fault::Passing(_)) => {}
            Err(error) if !has_warned => {
                tracing::warn!(%error, "cannot delete old emitted metrics");
                has_warned = true;
            }
            outcome => has_warned = outcome.is_err(),
        }
        sleep(settings.every.saturating_mul(PERIODS_PER_CHECK).min(Duration::from_secs(3600))).await;
    }
}

async fn delete_old(sink: &Sink) -> Result<(), Fault> {
    match expired(&sink.rules().await?, now()) {
        Some(old) if sink.has_unused(old).await? && is_claimed(sink).await? => sink.kill(old).await,
        _ => Ok(()),
    }
}

/// The time that the rules drop, if that is all that they do. Others may be meant to keep an archive.
fn expired(rules: &[Rule], now: Timestamp) -> Option<Interval> {
    let [Rule { action: Action::Drop, span: Span::BeforePeriod(period) }] = rules else { return None };
    let end = Period::parse(period).ok()?.add_to(now, -1, &Zone::UTC);
    // No event of the emitter's is from before 1970.
    (end > 0).then(|| Interval::new(0, end))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_lone_rule_that_drops_the_past_has_files_deleted() {
        let rule = |action, span| Rule { action, span };
        let before = || Span::BeforePeriod("PT1S".into());
        assert_eq!(expired(&[rule(Action::Drop, before())], 5000), Some(Interval::new(0, 4000)));
        assert_eq!(expired(&[rule(Action::Broadcast, before())], 5000), None);
        assert_eq!(expired(&[rule(Action::Drop, before()), rule(Action::Drop, Span::Forever)], 5000), None);
    }
}
